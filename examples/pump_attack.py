"""Find an attack on the pumps that honest sensors cannot see, and the sensor that exposes it.

The plant is Johansson's quadruple-tank process (2000) in its non-minimum-phase setting. Along its
unstable zero, the pumps fill one upper tank and drain the other while the lower two stay level.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

# Tank 3 drains into tank 1, and tank 4 into tank 2.
LEVELS = ["h1", "h2", "h3", "h4"]
PUMPS = ["pump1", "pump2"]
LOWER_TANKS = [0, 1]
TANK_AREAS = np.array([28, 32, 28, 32])  # cm²
TIME_CONSTANTS = np.array([63, 91, 39, 56])  # s
PUMP_GAINS = np.array([3.14, 3.29])  # cm³ / (V s)
VALVE_SHARES = np.array([0.43, 0.34])  # the share of each pump's flow that goes to its lower tank

SAMPLE_TIME = 2  # s
PROCESS_NOISE = 1e-4  # cm² / s
GAUGE_STD = 0.05  # cm
MAX_ADDED_VOLTAGE = 2  # V, which the attacker may add to each pump
MAX_RISE = 9  # cm above the operating level
HORIZON = 150  # samples
RISK = 1e-6

A = np.diag(-1 / TIME_CONSTANTS)
A[0, 2] = TANK_AREAS[2] / (TANK_AREAS[0] * TIME_CONSTANTS[2])
A[1, 3] = TANK_AREAS[3] / (TANK_AREAS[1] * TIME_CONSTANTS[3])

# Pump 1 feeds tanks 1 and 4, and pump 2 feeds tanks 2 and 3.
lower_flow_per_volt = VALVE_SHARES * PUMP_GAINS
upper_flow_per_volt = (1 - VALVE_SHARES) * PUMP_GAINS
B = np.array(
    [
        [lower_flow_per_volt[0] / TANK_AREAS[0], 0],
        [0, lower_flow_per_volt[1] / TANK_AREAS[1]],
        [0, upper_flow_per_volt[1] / TANK_AREAS[2]],
        [upper_flow_per_volt[0] / TANK_AREAS[3], 0],
    ]
)


def build_system(gauged_tanks):
    """Return the continuous model with a gauge on each of these tanks, counted from 0."""
    identity = np.eye(4)
    C = identity[gauged_tanks]
    gauges = [f"gauge{tank + 1}" for tank in gauged_tanks]
    return ct.ss(A, B, C, 0, states=LEVELS, inputs=PUMPS, outputs=gauges)


def build_analysis(gauged_tanks):
    """Return the analysis of attacks on both pumps, with honest gauges on these tanks."""
    sys = build_system(gauged_tanks)
    plant = rs.Plant.from_continuous(
        sys, dt=SAMPLE_TIME, process_noise=PROCESS_NOISE, sensor_noise=GAUGE_STD**2
    )
    observer = rs.LuenbergerObserver.kalman(plant)
    detector = rs.ChiSquaredDetector(observer, false_alarm_rate=0.01)
    level_weights = np.diag([1, 1, 0, 0])
    voltage_weights = np.eye(2)
    K, _, _ = ct.dlqr(plant.sys, level_weights, voltage_weights)
    return rs.HiddenAttackAnalysis(
        detector,
        controller=K,
        horizon=HORIZON,
        attacked_sensors=[],
        attacked_actuators={"pump1": MAX_ADDED_VOLTAGE, "pump2": MAX_ADDED_VOLTAGE},
    )


def print_row(heading, cells):
    """Print one row of the table, with a cell for each tank."""
    padded_cells = "".join(f"{cell:>7}" for cell in cells)
    print(f"{heading:<14}{padded_cells}")


lower_gauge_system = build_system(LOWER_TANKS)
zeros = lower_gauge_system.zeros()
unstable_zero = max(zeros.real)
print(f"The unstable zero is at {unstable_zero:.4f} / s. Reach in cm, at a risk of 1e-6:")

limits = dict.fromkeys(LEVELS, (None, MAX_RISE))
gauge_layouts = [LOWER_TANKS, [0, 1, 2], [0, 1, 3]]
print_row("gauges on", LEVELS)
for gauged_tanks in gauge_layouts:
    analysis = build_analysis(gauged_tanks)
    report = analysis.safety(limits, risk=RISK)
    gauged_levels = ", ".join(LEVELS[tank] for tank in gauged_tanks)
    reach_cells = [f"{reach:.2f}" for reach in report.reaches]
    print_row(gauged_levels, reach_cells)

lower_gauge_analysis = build_analysis(LOWER_TANKS)
attack = lower_gauge_analysis.worst_case("h3", of="state", risk=RISK)
alarm_count = attack.response.alarms.sum()
print(f"{attack} and raises {alarm_count} alarms")

figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6.6))
voltage_ax, level_ax, detector_ax = axes
attack.plot([level_ax, detector_ax])
level_ax.set(ylabel="level in cm")
voltage_ax.plot(attack.time, attack.actuator_attack.T, linewidth=1, label=PUMPS)
voltage_ax.set(ylabel="added, in V")
voltage_ax.legend()

figure.suptitle("The upper tanks move while the gauges on the lower ones stay quiet")
path = Path("figures", "pump_attack.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print("Saved", path)
