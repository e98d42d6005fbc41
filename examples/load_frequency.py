"""Judge the load-frequency control of a power system whose load moves, and make it safe.

The plant is one area of 1000 MW with a governor and a steam turbine. Every 2 s, the control centre
reads the frequency and sends a new dispatch, which arrives 1.5 s later. The attacker forges that
reading. The governor has its own measurement of the speed, which stays honest.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

FREQUENCY = 50  # Hz
POWER = 600  # MW, which is both the dispatch and the load at the operating point
LOAD_RANGE = (580, 630)  # MW
LIMITS = {"frequency": (49.8, 50.2)}
RISK = 1e-6

INERTIA = 200  # MW s / Hz
DAMPING = 16  # MW / Hz, by which the load follows the frequency
DROOP = 0.0025  # Hz / MW
GOVERNOR_LAG = 0.2  # s
TURBINE_LAG = 0.5  # s

SAMPLE_TIME = 2  # s
DEAD_TIME = 1.5  # s
INTEGRAL_GAIN = 40  # MW / Hz at each sample
LOAD_JITTER = 4  # MW² s, the intensity of the fast, random part of the load
READING_STD = 0.005  # Hz

A = [
    [-DAMPING / INERTIA, 1 / INERTIA, 0],
    [0, -1 / TURBINE_LAG, 1 / TURBINE_LAG],
    [-1 / (DROOP * GOVERNOR_LAG), 0, -1 / GOVERNOR_LAG],
]
B = [[0, -1 / INERTIA], [0, 0], [1 / GOVERNOR_LAG, 0]]
area = ct.ss(
    A,
    B,
    [[1, 0, 0]],
    0,
    states=["speed", "turbine", "valve"],
    inputs=["dispatch", "load"],
    outputs="frequency",
)
integrator = ct.tf([INTEGRAL_GAIN, 0], [1, -1], SAMPLE_TIME, inputs="frequency", outputs="dispatch")
controller = rs.Controller.output_feedback(integrator)


def build_analysis(disturbances):
    """Return the analysis of the area, with the ranges of the inputs that are disturbances."""
    plant = rs.Plant.from_continuous(
        area,
        dt=SAMPLE_TIME,
        process_noise=np.diag([LOAD_JITTER / INERTIA**2, 0, 0]),
        sensor_noise=READING_STD**2,
        operating_point={"dispatch": POWER, "load": POWER, "frequency": FREQUENCY},
        disturbances=disturbances,
        dead_time={"dispatch": DEAD_TIME},
    )
    observer = rs.LuenbergerObserver.kalman(plant)
    detector = rs.ChiSquaredDetector(observer, false_alarm_rate=1e-4)
    return rs.HiddenAttackAnalysis(detector, controller=controller)


fixed_load = build_analysis(None)
at_rest = fixed_load.safety(LIMITS, risk=RISK)
print(f"With the load fixed: {at_rest.verdict}, down to {at_rest.reaches[0]:.3f} Hz\n")

analysis = build_analysis({"load": LOAD_RANGE})
print(analysis.safety(LIMITS, risk=RISK), end="\n\n")

downwards = -analysis.detector.observer.plant.C[0]
attack = analysis.worst_case(downwards, of="state", risk=RISK, steps=30)
alarm_count = attack.response.alarms.sum()
lowest = FREQUENCY - attack.reach
print(f"An attack of one minute reaches {lowest:.3f} Hz, and raises {alarm_count} alarms")
print("Its last loads are", attack.disturbances["load"][-5:-1].round(), "MW", end="\n\n")

fix = analysis.design_alarm(LIMITS, risk=RISK)
print(fix, end="\n\n")

# The load jumps from one end of its range to the other at random, about once in five minutes.
samples_in_a_day = 24 * 3600 // SAMPLE_TIME
rng = np.random.default_rng(0)
jumps = rng.random(samples_in_a_day) < SAMPLE_TIME / 300
load = np.take(LOAD_RANGE, np.cumsum(jumps) % 2)
day = rs.simulate(
    analysis.detector,
    steps=samples_in_a_day,
    seed=0,
    controller=controller,
    disturbances={"load": load},
    alarms=fix.alarm,
)
print(f"In a day with {jumps.sum()} load steps, the new alarm rings {day.limit_alarms.sum()} times")

figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 4.2))
cases = {
    "the load is fixed": fixed_load,
    "the load moves, with the new alarm": fix.analysis,
    "the load moves": analysis,
}
for label, case in cases.items():
    envelope = case.envelope("frequency", risk=RISK, steps=60)
    ax.plot(envelope.time, FREQUENCY - envelope.below, label=label)
ax.axhline(LIMITS["frequency"][0], color="black", linestyle=":", label="limit")
ax.set(xlabel="time into the attack in s", ylabel="frequency in Hz")
ax.set(title="The lowest frequency that a silent attack can reach")
ax.legend(loc="center right")

path = Path("figures", "load_frequency.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print("Saved", path)
