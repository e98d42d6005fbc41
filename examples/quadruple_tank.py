"""Can a hidden attack on the level sensors drive a tank past its limit, and what would stop it?

The plant is Johansson's quadruple-tank process (2000) in its minimum-phase setting. The noise,
the LQR weights and the limits are this example's own. Levels are in cm, and time in seconds.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis, LuenbergerObserver, Plant

AREAS = np.array([28, 32, 28, 32])  # cm²
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
PUMPS = np.array([3.33, 3.35])  # cm³ / (V s)
VALVES = np.array([0.70, 0.60])  # the share of each pump's flow that goes to its lower tank
GRAVITY = 981  # cm / s²
SENSOR = 0.5  # V / cm
VOLTAGES = [3.0, 3.0]


def flows(t, levels, voltages, params):
    drained, pumped = OUTLETS * np.sqrt(2 * GRAVITY * levels), PUMPS * voltages
    filled = np.r_[VALVES * pumped + drained[2:], ((1 - VALVES) * pumped)[::-1]]
    return (filled - drained) / AREAS


def save(plot, name, title):
    path = Path("figures", name).resolve()
    path.parent.mkdir(exist_ok=True)
    plot.figure.suptitle(title)
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


tanks = ct.nlsys(
    flows,
    lambda t, levels, voltages, params: SENSOR * levels[:2],
    inputs=["pump1", "pump2"],
    outputs=["sensor1", "sensor2"],
    states=["h1", "h2", "h3", "h4"],
)
levels, _ = ct.find_eqpt(tanks, [12.4, 12.7, 1.8, 1.4], VOLTAGES)
linear = ct.linearize(tanks, levels, VOLTAGES, copy_names=True)
plant = Plant.from_continuous(linear, dt=5, process_noise=1e-4, sensor_noise=0.1**2)
print("Operating levels in cm:", levels.round(1))

K, _, _ = ct.dlqr(plant.sys, np.diag([1, 1, 0, 0]), np.eye(2))
observer = LuenbergerObserver.place(plant, [0.6, 0.65, 0.8, 0.85])
detector = ChiSquaredDetector(observer, false_alarm_rate=0.01)
analysis = HiddenAttackAnalysis(detector, controller=K)
limits = {"h1": (-4, 4), "h2": (-4, 4)}  # cm from the operating levels

print("\n1. As built")
report = analysis.safety(limits)
print(report)
attack = report.attacks[report.labels.index("h2 <= 4")]
print(f"{attack} and raises {attack.response.alarms.sum()} alarms")
save(attack.plot(), "tank_attack.png", "An attack takes h2 past its limit of 4 cm with no alarm")

print(f"\n2. With a redesigned gain: noise gain up to 3, from {observer.hinf_norm:.2f}")
design = analysis.redesign_gain(gamma=3)
mended = design.analysis.safety(limits)
print(design, mended, sep="\n")
save(design.plot(["h1", "h2"]), "tank_redesign.png", "Bounds on the estimation error in cm")

figure, axes = plt.subplots(2, sharex=True, layout="constrained", figsize=(6.4, 5.2))
report.plot(axes[0])
plot = mended.plot(axes[1])
axes[0].set(xlabel="", ylabel="as built")
axes[1].set(xlabel="furthest level from the operating point in cm", ylabel="redesigned")
save(plot, "tank_safety.png", "Reach against the level limits")

print("\n3. Or with the old gain and one sensor protected")
ranking = analysis.rank_sensors(of="state")
print(ranking)
exposed = HiddenAttackAnalysis(detector, controller=K, attacked_sensors=ranking.sensors[1:])
print(f"With {ranking.sensors[0]} protected:", exposed.safety(limits), sep="\n")
save(ranking.plot(), "tank_sensors.png", "What protecting one sensor gains")

print("\n4. What each bit of noise rejection costs")
least = LuenbergerObserver.hinf(plant).hinf_norm
curve = analysis.tradeoff(least * np.array([1.02, 1.2, 1.5, 2, 3]))
print(curve)
save(curve.plot(), "tank_tradeoff.png", "A looser limit on noise leaves an attacker less room")
