"""Can a hidden attack on two thermometers overheat a board whose heaters saturate?

The board is the Temperature Control Lab: two heaters Q in %, and two thermometers T in °C. Its
model and noise were identified by S. J. Kuntz and J. B. Rawlings (arXiv:2406.03760; data in
rawlings-group/mlid_2024, MIT licence), and the state feedback follows from their weights. The
limits are this example's own.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

A = np.array([[0.994977426, 0.000575056], [0.002242913, 0.991218367]])
B = np.array([[0.002537528, 0.000338313], [0.000169000, 0.002207003]])
L = [[0.0424738, 0.0046933], [0.0158514, 0.2504221], [0.3315414, 0.0504965], [0.0861146, 0.4177775]]
INNOVATIONS = [[0.01067229, 0.00065200], [0.00065200, 0.00828894]]
FEEDBACK = np.array([[8.048559, 0.355047], [0.947128, 6.684916]])
EYE = np.eye(2)
ZERO = np.zeros((2, 2))


def save(plot, name, title):
    path = Path("figures", name).resolve()
    path.parent.mkdir(exist_ok=True)
    plot.figure.suptitle(title)
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


# Each reading has a disturbance d that drifts, and the controller cancels its estimate.
labels = {"states": ["x1", "x2", "d1", "d2"], "inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"]}
board = ct.ss(np.block([[A, ZERO], [ZERO, EYE]]), np.r_[B, ZERO], np.c_[EYE, EYE], 0, 1, **labels)
K = np.c_[FEEDBACK, FEEDBACK + np.linalg.solve(B, EYE - A)]
point = {"Q1": 50, "Q2": 50, "T1": 54.736, "T2": 47.904}
ranges = {"Q1": (0, 100), "Q2": (0, 100)}
limits = {"T1": (None, 65), "T2": (None, 65)}
RISK = 1e-6


def analysed(horizon, input_range=ranges):
    plant = rs.Plant.from_innovations(
        board, L, INNOVATIONS, operating_point=point, input_range=input_range
    )
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), false_alarm_rate=0.01)
    return rs.HiddenAttackAnalysis(detector, controller=K, horizon=horizon)


print("With heaters that could give any power")
print(analysed(180, input_range=None).safety(limits, risk=RISK))

print("\nWith heaters within 0 to 100%")
analysis = analysed(180)
report = analysis.safety(limits, risk=RISK)
print(report)
save(report.plot(), "heater_report.png", "The heater board after three minutes of attack")
envelope = analysis.envelope("T1", risk=RISK)
save(
    envelope.plot(limits=limits), "heater_envelope.png", "Where a hidden attack can take T1, in °C"
)

hot, cool = analysed(25).safety(limits, risk=RISK).response_times
print(
    f"\nIf the detector alarms within 25 s, T1 holds for {hot:g} s more, and T2 for {cool:g} s.\n"
)
design = analysis.design_alarm(limits, risk=RISK)
print(design)

attack = report.attacks[0]
run = rs.simulate(analysis.detector, attack, steps=attack.steps + 1, alarms=design.alarm)
true = point["T1"] + run.outputs[0, 0]
heat = point["Q1"] + run.inputs[0, 0]
reading = true + run.sensor_noise[0, 0] + run.attacks[0, 0]
caught = run.alarms[0].argmax()
print(
    f"\nThe worst attack takes T1 to {true[-1]:.1f} °C while it reads {reading[-1]:.1f} °C,",
    end=" ",
)
print(f"with {attack.response.alarms.sum()} alarms and Q1 up to {heat.max():.0f}%.")
print(f"The new alarm is raised after {caught} s, at {true[caught]:.1f} °C.")

figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6))
axes[0].plot(run.time, true, label="true")
axes[0].plot(run.time, reading, label="as read")
axes[0].axhline(65, color="black", linestyle="--", linewidth=1, label="limit")
axes[0].axvline(caught, color="tab:red", label="the new alarm")
axes[0].set(ylabel="T1 in °C")
axes[0].legend(ncols=2)
axes[1].plot(run.time, heat)
axes[1].set(ylabel="Q1 in %")
plot = analysis.detector.evaluate(run.residuals[:, 0]).plot(ax=axes[2])
save(plot, "heater_attack.png", "The worst attack, replayed")
