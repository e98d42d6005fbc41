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

SAMPLE_TIME = 1  # s
A = np.array([[0.994977426, 0.000575056], [0.002242913, 0.991218367]])
B = np.array([[0.002537528, 0.000338313], [0.000169000, 0.002207003]])  # °C / %
KALMAN_GAIN = [
    [0.0424738, 0.0046933],
    [0.0158514, 0.2504221],
    [0.3315414, 0.0504965],
    [0.0861146, 0.4177775],
]
INNOVATION_COVARIANCE = [[0.01067229, 0.00065200], [0.00065200, 0.00828894]]  # °C²
STATE_FEEDBACK = np.array([[8.048559, 0.355047], [0.947128, 6.684916]])  # % / °C

OPERATING_POINT = {"Q1": 50, "Q2": 50, "T1": 54.736, "T2": 47.904}  # % and °C
HEATER_RANGES = {"Q1": (0, 100), "Q2": (0, 100)}  # %
MAX_TEMPERATURE = 65  # °C
LIMITS = {"T1": (None, MAX_TEMPERATURE), "T2": (None, MAX_TEMPERATURE)}
HORIZON = 180  # samples, which is three minutes
RISK = 1e-6

# Each reading has a disturbance d that drifts, and the controller cancels its estimate.
identity = np.eye(2)
zeros = np.zeros((2, 2))
augmented_A = np.block([[A, zeros], [zeros, identity]])
augmented_B = np.vstack([B, zeros])
augmented_C = np.hstack([identity, identity])
board = ct.ss(
    augmented_A,
    augmented_B,
    augmented_C,
    0,
    dt=SAMPLE_TIME,
    states=["x1", "x2", "d1", "d2"],
    inputs=["Q1", "Q2"],
    outputs=["T1", "T2"],
)
inverse_dc_gain = np.linalg.solve(B, identity - A)
disturbance_feedback = STATE_FEEDBACK + inverse_dc_gain
K = np.hstack([STATE_FEEDBACK, disturbance_feedback])


def build_analysis(horizon, input_range):
    """Return the analysis of attacks that last `horizon` samples.

    The heaters saturate at the ends of `input_range`, or never if it is None.
    """
    plant = rs.Plant.from_innovations(
        board,
        KALMAN_GAIN,
        INNOVATION_COVARIANCE,
        operating_point=OPERATING_POINT,
        input_range=input_range,
    )
    observer = rs.LuenbergerObserver.kalman(plant)
    detector = rs.ChiSquaredDetector(observer, false_alarm_rate=0.01)
    return rs.HiddenAttackAnalysis(detector, controller=K, horizon=horizon)


def save(figure, filename, title):
    """Give a figure its title, save it in ./figures, and close it."""
    path = Path("figures", filename).resolve()
    path.parent.mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print("Saved", path)


print("With heaters that could give any power")
unsaturated_analysis = build_analysis(HORIZON, input_range=None)
unsaturated_report = unsaturated_analysis.safety(LIMITS, risk=RISK)
print(unsaturated_report)

print("\nWith heaters within 0 to 100%")
analysis = build_analysis(HORIZON, input_range=HEATER_RANGES)
report = analysis.safety(LIMITS, risk=RISK)
print(report)
report_plot = report.plot()
save(report_plot.figure, "heater_report.png", "The heater board after three minutes of attack")

envelope = analysis.envelope("T1", risk=RISK)
envelope_plot = envelope.plot(limits=LIMITS)
save(envelope_plot.figure, "heater_envelope.png", "Where a hidden attack can take T1, in °C")

short_horizon = 25  # samples
short_analysis = build_analysis(short_horizon, input_range=HEATER_RANGES)
short_report = short_analysis.safety(LIMITS, risk=RISK)
t1_response_time, t2_response_time = short_report.response_times
print(
    f"\nIf the detector alarms within {short_horizon * SAMPLE_TIME} s, "
    f"T1 holds for {t1_response_time:g} s more, and T2 for {t2_response_time:g} s.\n"
)

alarm_design = analysis.design_alarm(LIMITS, risk=RISK)
print(alarm_design)

detector = analysis.detector
t1_attack = report.attacks[0]
run = rs.simulate(detector, t1_attack, steps=t1_attack.steps + 1, alarms=alarm_design.alarm)

# The signals of a run are deviations from the operating point, as (signal, trial, time).
true_t1 = OPERATING_POINT["T1"] + run.outputs[0, 0]
t1_reading = true_t1 + run.sensor_noise[0, 0] + run.attacks[0, 0]
q1_command = OPERATING_POINT["Q1"] + run.inputs[0, 0]
detector_alarm_count = t1_attack.response.alarms.sum()
print(
    f"\nThe worst attack takes T1 to {true_t1[-1]:.1f} °C while it reads {t1_reading[-1]:.1f} °C, "
    f"with {detector_alarm_count} alarms and Q1 up to {q1_command.max():.0f}%."
)

is_alarm_on = run.alarms[0]
first_alarm_step = np.flatnonzero(is_alarm_on)[0]
alarm_time = first_alarm_step * SAMPLE_TIME
print(f"The new alarm is raised after {alarm_time} s, at {true_t1[first_alarm_step]:.1f} °C.")

figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6))
temperature_ax, heater_ax, detector_ax = axes
temperature_ax.plot(run.time, true_t1, label="true")
temperature_ax.plot(run.time, t1_reading, label="as read")
temperature_ax.axhline(MAX_TEMPERATURE, color="black", linestyle="--", linewidth=1, label="limit")
temperature_ax.axvline(alarm_time, color="tab:red", label="the new alarm")
temperature_ax.set(ylabel="T1 in °C")
temperature_ax.legend(ncols=2)

heater_ax.plot(run.time, q1_command)
heater_ax.set(ylabel="Q1 in %")

residuals = run.residuals[:, 0]
detector_response = detector.evaluate(residuals)
detector_response.plot(ax=detector_ax)
save(figure, "heater_attack.png", "The worst attack, replayed")
