"""An attack on the pumps that honest sensors cannot see, and the sensor that would expose it.

The plant is Johansson's quadruple-tank process (2000) in its non-minimum-phase setting. Along its
unstable zero, the pumps fill one upper tank and drain the other while the lower two stay level.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

AREAS = np.array([28, 32, 28, 32])  # cm²
LAGS = np.array([63, 91, 39, 56])  # s
PUMPS = np.array([3.14, 3.29])  # cm³ / (V s)
VALVES = np.array([0.43, 0.34])  # shares
LEVELS = ["h1", "h2", "h3", "h4"]

A = np.diag(-1 / LAGS) + np.diag(AREAS[2:] / (AREAS[:2] * LAGS[2:]), 2)
B = np.r_[np.diag(VALVES * PUMPS), np.diag((1 - VALVES) * PUMPS)[::-1]] / AREAS[:, None]


def with_gauges(tanks):
    """The analysis with honest gauges on some tanks, and up to 2 V added to each pump."""
    gauges = [f"gauge{i + 1}" for i in tanks]
    sys = ct.ss(A, B, np.eye(4)[tanks], 0, states=LEVELS, inputs=["pump1", "pump2"], outputs=gauges)
    plant = rs.Plant.from_continuous(sys, dt=2, process_noise=1e-4, sensor_noise=0.05**2)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    K, _, _ = ct.dlqr(plant.sys, np.diag([1, 1, 0, 0]), np.eye(2))
    attacker = {"attacked_sensors": [], "attacked_actuators": {"pump1": 2, "pump2": 2}}
    return rs.HiddenAttackAnalysis(detector, controller=K, horizon=150, **attacker)


zero = ct.ss(A, B, np.eye(2, 4), 0).zeros().real.max()
print(f"The unstable zero is at {zero:.4f} / s. Reach in cm, at a risk of 1e-6:")
print(f"{'gauges on':<14}" + "".join(f"{level:>7}" for level in LEVELS))
for tanks in [0, 1], [0, 1, 2], [0, 1, 3]:
    reaches = with_gauges(tanks).safety(dict.fromkeys(LEVELS, (None, 9)), risk=1e-6).reaches
    print(f"{', '.join(LEVELS[i] for i in tanks):<14}" + "".join(f"{x:>7.2f}" for x in reaches))

attack = with_gauges([0, 1]).worst_case("h3", of="state", risk=1e-6)
print(f"{attack} and raises {attack.response.alarms.sum()} alarms")
figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6.6))
plot = attack.plot(axes[1:])
axes[0].plot(attack.time, attack.actuator_attack.T, linewidth=1, label=["pump1", "pump2"])
axes[0].set(ylabel="added, in V")
axes[0].legend()
axes[1].set(ylabel="level in cm")
figure.suptitle("The upper tanks move while the gauges on the lower ones stay quiet")
path = Path("figures", "pump_attack.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print("Saved", path)
