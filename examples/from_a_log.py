"""From a plant's log to a detector that alarms as promised, and on to a safety verdict.

It needs pandas. The logs are simulated, from an oven that differs a little from its model.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import reachsec as rs

POINT = {"heat": 40, "temperature": 180}
PI = ct.tf([2.1, -2], [1, -1], 2)


def oven(lag, gain):
    A = [[-1 / lag, 1 / lag], [0, -1 / 12]]
    return ct.ss(A, [[0], [gain / 12]], [[1, 0]], 0, inputs="heat", outputs="temperature")


def logged(rows, seed, start, injection=0.0):
    """What a historian stores while the real oven runs under its PI."""
    rng, real = np.random.default_rng(seed), ct.c2d(oven(lag=66, gain=1.9), 2)
    noise = 0.15 * rng.standard_normal(rows) + injection
    draught = ct.forced_response(ct.tf(0.4, [1, -0.7], 2), U=rng.standard_normal(rows)).outputs
    offset = noise + ct.forced_response(real, U=draught).outputs
    reading = ct.forced_response(ct.feedback(1, real * PI), U=offset).outputs
    heat = ct.forced_response(-PI, U=reading).outputs
    log = pd.DataFrame({"heat": heat, "temperature": reading}) + pd.Series(POINT)
    log.loc[rows // 3 : rows // 3 + 20, "temperature"] = np.nan  # a dropout
    return log.set_axis(pd.date_range(start, periods=rows, freq="2s"))


def save(plot, name, title):
    path = Path("figures", name).resolve()
    path.parent.mkdir(exist_ok=True)
    plot.figure.suptitle(title)
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


log = logged(20_000, seed=0, start="2026-03-02 06:00")
guess = rs.Plant.from_continuous(oven(lag=60, gain=2), 2, 1e-3, 0.01, operating_point=POINT)
observer = rs.LuenbergerObserver.kalman(guess)
print("1. The model as guessed")
print(diagnosis := observer.diagnose(log))
rate = rs.CusumDetector(observer, 1e-3, bias=1.5).monitor(log).alarm_rate
print(f"A CUSUM that is tuned for 0.1% alarms at {rate:.2%} of the samples.")
save(diagnosis.plot(), "log_diagnosis.png", "The residual against the model's")

print("\n2. With the noise fitted, and the detector calibrated")
observer = rs.LuenbergerObserver.kalman(guess.fit_noise(log))
print(observer.diagnose(log))
detector = rs.CusumDetector(observer, 1e-3, bias=1.5).calibrate(log, confidence=0.9)
fresh = logged(20_000, seed=1, start="2026-03-03 06:00")
print(f"On another day it alarms at {detector.monitor(fresh).alarm_rate:.2%} of the samples.")

print("\n3. A day on which someone adds 0.3 °C of jitter to the reading from 06:40 on")
jitter = 0.3 * (-1.0) ** np.arange(1500) * (np.arange(1500) >= 1200)
response = detector.monitor(logged(1500, seed=2, start="2026-03-04 06:00", injection=jitter))
minutes = pd.Series(response.alarms, response.time).resample("1min").sum()
print(f"The first minute with three alarms or more is {minutes.index[minutes >= 3][0]:%H:%M}.")
save(response.plot(), "log_attack.png", "The calibrated CUSUM finds the attack")

print("\n4. What an attack that it does not find can do")
analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.output_feedback(PI))
print(analysis.safety({"temperature": (175, 183), "heat": (0, 100)}, risk=1e-6))
