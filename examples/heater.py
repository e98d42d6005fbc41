"""How soon can a hidden attack on two thermometers overheat a board under offset-free control?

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
EYE, ZERO = np.eye(2), np.zeros((2, 2))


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
plant = rs.Plant.from_innovations(board, L, INNOVATIONS, operating_point=point)
detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), false_alarm_rate=0.01)
analysis = rs.HiddenAttackAnalysis(detector, controller=K, horizon=180)

limits = {"T1": (None, 65), "T2": (None, 65), "Q1": (0, 100), "Q2": (0, 100)}
report = analysis.safety(limits, risk=1e-6)
print(report)
hot, saturated = report.times[0], report.times[2:].min()
print(f"\nT1 cannot pass 65 °C in the first {hot:g} s of an attack that raises no alarm.")
print(
    f"A heater can saturate after {saturated:g} s, and from then on the model is no longer linear."
)
save(report.plot(), "heater_report.png", "The heater board after three minutes of attack")
envelope = analysis.envelope("T1", risk=1e-6)
save(
    envelope.plot(limits=limits), "heater_envelope.png", "Where a hidden attack can take T1, in °C"
)

# Replay the quickest attack through a loop that python-control wires.
attack = analysis.worst_case("T1", of="state", risk=1e-6, steps=int(hot))
noisy = ct.ss(
    plant.F,
    np.c_[plant.G, np.eye(4), np.zeros((4, 2))],
    np.r_[plant.C, plant.C],
    np.block([[np.zeros((2, 6)), EYE], [np.zeros((2, 8))]]),
    1,
    inputs=["Q1", "Q2", "v1", "v2", "v3", "v4", "added1", "added2"],
    outputs=["T1", "T2", "true1", "true2"],
)
observer = detector.observer.sys
law = ct.ss([], [], [], -K, 1, inputs=observer.output_labels[:4], outputs=["Q1", "Q2"])
shown = ["true1", "T1", "Q1", "r_T1", "r_T2"]
loop = ct.interconnect(
    [noisy, observer, law], inplist=noisy.input_labels[2:], outlist=shown, check_unused=False
)
pushes = np.r_[attack.process_noise, attack.sensor_noise + attack.attack]
run = ct.forced_response(
    loop, attack.time, pushes, np.r_[attack.initial_state, attack.initial_estimate]
)
true, reading, heat = run.outputs[:3] + np.c_[[point["T1"], point["T1"], point["Q1"]]]
response = detector.evaluate(np.asarray(run.outputs[3:]))
print(f"Replayed, T1 reaches {true[-1]:.2f} °C while it reads {reading[-1]:.2f} °C,", end=" ")
print(f"with {response.alarms.sum()} alarms and Q1 up to {heat.max():.0f}%.")

figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6))
axes[0].plot(attack.time, true, label="true")
axes[0].plot(attack.time, reading, label="as read")
axes[0].set(ylabel="T1 in °C")
axes[0].legend()
axes[1].plot(attack.time, heat)
axes[1].axhline(100, color="black", linestyle="--", linewidth=1)
axes[1].set(ylabel="Q1 in %")
save(response.plot(ax=axes[2]), "heater_attack.png", "The quickest attack, replayed")
