"""The whole job: from a raw log to a model, a verdict, the alarm that fixes it, and a check.

The plant is a simulated board with two heaters Q in %, and two thermometers T in °C. It radiates,
so it is not linear. Only the logs and the two replays see its equations.
"""

import warnings
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

DT = 3
HEATERS = ["Q1", "Q2"]
THERMOMETERS = ["T1", "T2"]
LIMITS = {"T1": (None, 56), "T2": (None, 56)}
RISK = 1e-6
rng = np.random.default_rng(0)


def heat_balance(t, x, u, params):
    """Two heaters that lose heat to the room and to each other, and a thermometer on each."""
    heater = x[:2]
    thermometer = x[2:]
    lost = 0.01 * (heater - 23) + 5.1e-11 * ((heater + 273) ** 4 - 296**4)
    watts = [0.01, 0.0075] * u - lost + 0.0035 * (heater[::-1] - heater)
    return x + DT * np.r_[watts / 2, (heater - thermometer) / 18]


def noise(count):
    """Draughts on the heaters, and noise on the readings."""
    return np.c_[[0.04, 0.04, 0, 0]] * rng.normal(size=(4, count)), 0.08 * rng.normal(
        size=(2, count)
    )


board = ct.nlsys(
    heat_balance,
    lambda t, x, u, params: x[2:],
    dt=DT,
    states=4,
    inputs=HEATERS,
    outputs=THERMOMETERS,
)
rest = ct.find_operating_point(board, [50] * 4, [50, 50]).states
point = {"Q1": 50, "Q2": 50, "T1": rest[2], "T2": rest[3]}


def logged(count, day, steps=0):
    """What a historian stores while a PI holds each temperature, about set points that may step."""
    set_points = rest[2:] + steps * np.repeat(rng.choice([-1, 1], (count, 2)), 80, axis=0)
    x = rest
    integral = 0
    rows = []
    for v, eta, set_point in zip(*(part.T for part in noise(count)), set_points, strict=False):
        error = set_point - x[2:] - eta
        integral = integral + 0.1 * error
        heat = np.clip(50 + 5 * error + integral, 0, 100)
        rows.append([*heat, *(x[2:] + eta).round(2)])
        x = heat_balance(0, x, heat, {}) + v
    time = np.datetime64(day, "s") + DT * np.arange(count)
    return dict(zip(HEATERS + THERMOMETERS, np.transpose(rows), strict=True), time=time)


def save(plot, name, title):
    path = Path("figures", name).resolve()
    path.parent.mkdir(exist_ok=True)
    plot.figure.suptitle(title)
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


print("1. A raw log of set-point steps, with lost rows, a dropout and a glitch")
log = logged(3000, "2026-03-02", steps=2.5)
kept = rng.random(3000) > 0.02
log["T2"][900:960] = np.nan
log["T1"][1500] = -9999
log = {label: column[kept] for label, column in log.items()}
with warnings.catch_warnings(record=True, action="once") as caught:
    ranges = dict.fromkeys(HEATERS, (0, 100))
    plant = rs.Plant.identify(log, HEATERS, THERMOMETERS, operating_point=point, input_range=ranges)
    observer = rs.LuenbergerObserver.kalman(plant)
    diagnosis = observer.diagnose(log)
print(*{str(warning.message) for warning in caught}, plant, diagnosis, sep="\n")
save(diagnosis.plot(), "log_diagnosis.png", "The identified model against its log, in °C")

print("\n2. A detector, calibrated on a quiet day")
detector = rs.ChiSquaredDetector(observer, 1e-3).calibrate(logged(15_000, "2026-03-03"))
another_day = logged(15_000, "2026-03-04")
print(
    f"Meant for 0.1%, it alarms at {detector.monitor(another_day).alarm_rate:.2%} of another day."
)

print("\n3. What an attack that it misses can do in 15 minutes")
pi = rs.Controller.output_feedback(
    ct.ss(np.eye(2), np.eye(2), 0.1 * np.eye(2), 5.1 * np.eye(2), DT)
)
design = rs.HiddenAttackAnalysis(detector, controller=pi, horizon=300).design_alarm(
    LIMITS, risk=RISK
)
print(design.previous_report)

print("\n4. One more alarm, on a copy of the model that reads only the commands")
print(design)
print(f"On the other day it is on for {design.alarm.monitor(another_day).alarms.sum()} samples.")

print("\n5. The attack on T1, replayed on the board itself")
attack = design.previous_report.attacks[0].against_random_noise()
run = rs.simulate(
    detector,
    attack,
    steps=301,
    controller=pi,
    true_plant=board,
    noise=noise(301),
    alarms=design.alarm,
)
true = point["T1"] + run.outputs[0, 0]
(on,) = run.limit_alarms[:, 0]
reading = true + run.sensor_noise[0, 0] + run.attacks[0, 0]
minutes = run.time / 60
silent = (run.statistic <= detector.threshold).all()
caught_at = on.argmax()
crossed_at = np.argmax(true > 56)
print(f"T1 reaches {true.max():.1f} °C and passes its limit after {run.time[crossed_at]:.0f} s.")
print(f"The detector {'stays silent' if silent else 'alarms'}.", end=" ")
print(f"The new alarm is raised after {run.time[caught_at]:.0f} s, at {true[caught_at]:.1f} °C.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(minutes, true, label="true")
left.plot(minutes, reading, label="as read", linewidth=1)
left.axhline(56, color="black", linestyle="--", linewidth=1, label="limit")
left.axvline(minutes[caught_at], color="tab:red", label="the new alarm")
left.set(xlabel="minutes of attack", ylabel="T1 in °C")
left.legend()
save(
    design.plot(right),
    "log_story.png",
    "An attack that the detector misses, and the alarm that catches it",
)
