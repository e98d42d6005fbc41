"""Can a hidden attack on the level sensors drive a tank past its limit, and what would stop it?

The plant is Johansson's quadruple-tank process (2000) in its minimum-phase setting. The noise,
the LQR weights and the limits are this example's own. Levels are in cm, and time in seconds.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

AREAS = np.array([28, 32, 28, 32])  # cm²
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
PUMPS = np.array([3.33, 3.35])  # cm³ / (V s)
VALVES = np.array([0.70, 0.60])  # the share of each pump's flow that goes to its lower tank
GRAVITY = 981  # cm / s²
SENSOR = 0.5  # V / cm
VOLTAGES = [3.0, 3.0]


def flows(t, levels, voltages, params):
    drained = OUTLETS * np.sqrt(2 * GRAVITY * levels)
    pumped = PUMPS * voltages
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
levels = ct.find_operating_point(tanks, [12.4, 12.7, 1.8, 1.4], VOLTAGES).states
point = dict(zip(tanks.state_labels + tanks.input_labels, [*levels, *VOLTAGES], strict=True))


def linearised(at, **options):
    linear = ct.linearize(tanks, at, VOLTAGES, copy_names=True)
    return rs.Plant.from_continuous(linear, 5, process_noise=1e-4, sensor_noise=0.1**2, **options)


plant = linearised(levels, operating_point=point, input_range={"pump1": (0, 10), "pump2": (0, 10)})
print("Operating levels in cm:", levels.round(1))

K, _, _ = ct.dlqr(plant.sys, np.diag([1, 1, 0, 0]), np.eye(2))
observer = rs.LuenbergerObserver.place(plant, [0.6, 0.65, 0.8, 0.85])
analysis = rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.001), controller=K)
limits = {"h1": (8, 15.5), "h2": (8, 15.5)}
RISK = 1e-6

print("\nAs built")
report = analysis.safety(limits, risk=RISK)
print(report)
attack = report.attacks[report.labels.index("h2 <= 15.5")]
print(f"{attack} and raises {attack.response.alarms.sum()} alarms")
save(attack.plot(), "tank_attack.png", "An attack takes h2 past its limit with no alarm")
run = rs.simulate(analysis.detector, attack, steps=attack.steps + 1, true_plant=tanks)
print(f"The linear verdict for h2 is {report.reaches[3]:.2f} cm. On the nonlinear tanks,", end=" ")
print(
    f"the attack reaches {levels[1] + run.states[1].max():.2f} cm with {run.alarms.sum()} alarms."
)
ends = [linearised(levels * level / levels[1]) for level in limits["h2"]]
curved = rs.HiddenAttackAnalysis(analysis.detector, controller=K, true_plant=ends)
print(
    f"Plants linearised at the limits allow {curved.safety(limits, risk=RISK).reaches[3]:.2f} cm."
)

print(f"\n1. A new gain, whose noise gain may go from {observer.hinf_norm:.2f} to 3")
design = analysis.redesign_gain(gamma=3, limits=limits, risk=RISK)
print(design)

print("\n2. A protected sensor")
choice = analysis.choose_sensors(limits, risk=RISK, costs={"sensor1": 1, "sensor2": 1.5})
print(choice)

print("\n3. A lower threshold")
curve = analysis.impact_curve("h2", [1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2], risk=RISK)
print(curve)
save(curve.plot(), "tank_impact.png", "What each false alarm buys: reach in cm, time in s")
rate = curve.false_alarm_rates[curve.reaches < 15.5 - levels[1]].min()
nervous = rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, rate), controller=K)

print("\n4. One more alarm")
alarmed = analysis.design_alarm(limits, risk=RISK)
print(alarmed)

print("\n5. Narrower ranges")
ranges = analysis.design_ranges(limits, risk=RISK)
print(
    *(f"{pump} within {low:.2f} to {high:.2f} V" for pump, (low, high) in ranges.items()), sep="\n"
)
narrow = rs.LuenbergerObserver(
    linearised(levels, operating_point=point, input_range=ranges), observer.gain
)
clipped = rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(narrow, 0.001), controller=K)

fixes = {
    "as built": report,
    "a new gain": design.report,
    f"{' and '.join(choice.sensors)} protected": choice.report,
    f"a false alarm every {plant.dt / rate:.0f} s": nervous.safety(limits, risk=RISK),
    "one more alarm": alarmed.report,
    "narrower ranges": clipped.safety(limits, risk=RISK),
}
print("\nSide by side")
figure, axes = plt.subplots(3, 2, sharex=True, sharey=True, layout="constrained", figsize=(11, 8))
for ax, (name, verdict) in zip(axes.flat, fixes.items(), strict=True):
    print(f"{name:<28}{verdict.verdict:<14}h2 up to {verdict.reaches[3]:.1f} cm")
    plot = verdict.plot(ax)
    ax.set_title(name, pad=22)
    ax.label_outer()
ax.set_xlim(0, 125 * report.ratios.max())
save(plot, "tank_safety.png", "Five ways to make the tanks safe")
