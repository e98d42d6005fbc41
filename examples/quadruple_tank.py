"""Can a hidden attack on the level sensors drive a tank past its limit, and what would stop it?

The plant is Johansson's quadruple-tank process (2000) in its minimum-phase setting. The noise,
the LQR weights and the limits are this example's own. Levels are in cm, and time in seconds.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

TANK_AREAS = np.array([28, 32, 28, 32])  # cm²
OUTLET_AREAS = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
PUMP_GAINS = np.array([3.33, 3.35])  # cm³ / (V s)
VALVE_SHARES = np.array([0.70, 0.60])  # the share of each pump's flow that goes to its lower tank
GRAVITY = 981  # cm / s²
SENSOR_GAIN = 0.5  # V / cm
OPERATING_VOLTAGES = [3.0, 3.0]  # V
PUMP_RANGES = {"pump1": (0, 10), "pump2": (0, 10)}  # V

SAMPLE_TIME = 5  # s
PROCESS_NOISE = 1e-4  # cm² / s
SENSOR_STD = 0.1  # V
FALSE_ALARM_RATE = 0.001  # per sample

MIN_LEVEL = 8  # cm
MAX_LEVEL = 15.5  # cm
LIMITS = {"h1": (MIN_LEVEL, MAX_LEVEL), "h2": (MIN_LEVEL, MAX_LEVEL)}
RISK = 1e-6


def level_rates(time, levels, voltages, params):
    """Return how fast each of the four levels rises, in cm / s.

    Pump 1 feeds tanks 1 and 4, and pump 2 feeds tanks 2 and 3. Tank 3 drains into tank 1, and
    tank 4 into tank 2.
    """
    outflows = OUTLET_AREAS * np.sqrt(2 * GRAVITY * levels)
    pump_flows = PUMP_GAINS * voltages
    to_lower_tanks = VALVE_SHARES * pump_flows
    to_upper_tanks = (1 - VALVE_SHARES) * pump_flows
    inflows = np.array(
        [
            to_lower_tanks[0] + outflows[2],
            to_lower_tanks[1] + outflows[3],
            to_upper_tanks[1],
            to_upper_tanks[0],
        ]
    )
    return (inflows - outflows) / TANK_AREAS


def sensor_voltages(time, levels, voltages, params):
    """Return the readings of the sensors on the two lower tanks, in V."""
    return SENSOR_GAIN * levels[:2]


def linearise(tanks, levels, operating_point=None, input_range=None):
    """Return the sampled, noisy plant that approximates the tanks near these four levels."""
    sys = ct.linearize(tanks, levels, OPERATING_VOLTAGES, copy_names=True)
    return rs.Plant.from_continuous(
        sys,
        dt=SAMPLE_TIME,
        process_noise=PROCESS_NOISE,
        sensor_noise=SENSOR_STD**2,
        operating_point=operating_point,
        input_range=input_range,
    )


def save(figure, filename, title):
    """Give a figure its title, save it in ./figures, and close it."""
    path = Path("figures", filename).resolve()
    path.parent.mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print("Saved", path)


tanks = ct.nlsys(
    level_rates,
    sensor_voltages,
    inputs=["pump1", "pump2"],
    outputs=["sensor1", "sensor2"],
    states=["h1", "h2", "h3", "h4"],
)
level_guess = [12.4, 12.7, 1.8, 1.4]  # cm
equilibrium = ct.find_operating_point(tanks, level_guess, OPERATING_VOLTAGES)
operating_levels = equilibrium.states
operating_point = {
    "h1": operating_levels[0],
    "h2": operating_levels[1],
    "h3": operating_levels[2],
    "h4": operating_levels[3],
    "pump1": OPERATING_VOLTAGES[0],
    "pump2": OPERATING_VOLTAGES[1],
}
plant = linearise(tanks, operating_levels, operating_point, input_range=PUMP_RANGES)
print("Operating levels in cm:", operating_levels.round(1))

level_weights = np.diag([1, 1, 0, 0])
voltage_weights = np.eye(2)
K, _, _ = ct.dlqr(plant.sys, level_weights, voltage_weights)
observer = rs.LuenbergerObserver.place(plant, poles=[0.6, 0.65, 0.8, 0.85])
detector = rs.ChiSquaredDetector(observer, FALSE_ALARM_RATE)
analysis = rs.HiddenAttackAnalysis(detector, controller=K)

print("\nAs built")
report = analysis.safety(LIMITS, risk=RISK)
print(report)

# Every report on these limits lists them in the same order.
h2_upper_index = report.labels.index(f"h2 <= {MAX_LEVEL}")
attack = report.attacks[h2_upper_index]
linear_alarm_count = attack.response.alarms.sum()
print(f"{attack} and raises {linear_alarm_count} alarms")
attack_plot = attack.plot()
save(attack_plot.figure, "tank_attack.png", "An attack takes h2 past its limit with no alarm")

nonlinear_run = rs.simulate(detector, attack, steps=attack.steps + 1, true_plant=tanks)
nonlinear_h2 = operating_point["h2"] + nonlinear_run.states[1]
nonlinear_alarm_count = nonlinear_run.alarms.sum()
linear_reach = report.reaches[h2_upper_index]
print(
    f"The linear verdict for h2 is {linear_reach:.2f} cm. On the nonlinear tanks, "
    f"the attack reaches {nonlinear_h2.max():.2f} cm with {nonlinear_alarm_count} alarms."
)

plants_at_limits = []
for h2_limit in LIMITS["h2"]:
    scaled_levels = operating_levels * h2_limit / operating_point["h2"]
    plant_at_limit = linearise(tanks, scaled_levels)
    plants_at_limits.append(plant_at_limit)
mismatch_analysis = rs.HiddenAttackAnalysis(detector, controller=K, true_plant=plants_at_limits)
mismatch_report = mismatch_analysis.safety(LIMITS, risk=RISK)
mismatch_reach = mismatch_report.reaches[h2_upper_index]
print(f"Plants linearised at the limits allow {mismatch_reach:.2f} cm.")

max_noise_gain = 3
print(f"\n1. A new gain, whose noise gain may go from {observer.hinf_norm:.2f} to {max_noise_gain}")
gain_design = analysis.redesign_gain(gamma=max_noise_gain, limits=LIMITS, risk=RISK)
print(gain_design)

print("\n2. A protected sensor")
protection_costs = {"sensor1": 1, "sensor2": 1.5}
sensor_choice = analysis.choose_sensors(LIMITS, risk=RISK, costs=protection_costs)
print(sensor_choice)

print("\n3. A lower threshold")
candidate_rates = [1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2]
impact_curve = analysis.impact_curve("h2", candidate_rates, risk=RISK)
print(impact_curve)
impact_plot = impact_curve.plot()
save(impact_plot.figure, "tank_impact.png", "What each false alarm buys: reach in cm")

# The curve's reaches are deviations from the operating point.
allowed_rise = MAX_LEVEL - operating_point["h2"]
is_safe = impact_curve.reaches < allowed_rise
safe_rates = impact_curve.false_alarm_rates[is_safe]
lowest_safe_rate = safe_rates.min()
sensitive_detector = rs.ChiSquaredDetector(observer, lowest_safe_rate)
sensitive_analysis = rs.HiddenAttackAnalysis(sensitive_detector, controller=K)
sensitive_report = sensitive_analysis.safety(LIMITS, risk=RISK)

print("\n4. One more alarm")
alarm_design = analysis.design_alarm(LIMITS, risk=RISK)
print(alarm_design)

print("\n5. Narrower ranges")
narrow_ranges = analysis.design_ranges(LIMITS, risk=RISK)
for pump, (min_voltage, max_voltage) in narrow_ranges.items():
    print(f"{pump} within {min_voltage:.2f} to {max_voltage:.2f} V")
narrow_plant = linearise(tanks, operating_levels, operating_point, input_range=narrow_ranges)
narrow_observer = rs.LuenbergerObserver(narrow_plant, observer.gain)
narrow_detector = rs.ChiSquaredDetector(narrow_observer, FALSE_ALARM_RATE)
narrow_analysis = rs.HiddenAttackAnalysis(narrow_detector, controller=K)
narrow_report = narrow_analysis.safety(LIMITS, risk=RISK)

print("\nSide by side")
protected_sensors = " and ".join(sensor_choice.sensors)
false_alarm_interval = SAMPLE_TIME / lowest_safe_rate
reports = {
    "as built": report,
    "a new gain": gain_design.report,
    f"{protected_sensors} protected": sensor_choice.report,
    f"a false alarm every {false_alarm_interval:.0f} s": sensitive_report,
    "one more alarm": alarm_design.report,
    "narrower ranges": narrow_report,
}
figure, axes = plt.subplots(3, 2, sharex=True, sharey=True, layout="constrained", figsize=(11, 8))
for panel, name in enumerate(reports):
    panel_report = reports[name]
    h2_reach = panel_report.reaches[h2_upper_index]
    print(f"{name:<28}{panel_report.verdict:<14}h2 up to {h2_reach:.1f} cm")
    ax = axes.flat[panel]
    panel_report.plot(ax)
    ax.set_title(name, pad=22)
    ax.label_outer()

# The panels share their x axis. A quarter more than the longest bar leaves space for its label.
longest_bar_percent = 100 * report.ratios.max()
axes[-1, -1].set_xlim(0, 1.25 * longest_bar_percent)
save(figure, "tank_safety.png", "Five ways to make the tanks safe")
