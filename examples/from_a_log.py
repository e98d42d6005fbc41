"""Go from a raw log to a model, a verdict, the alarm that fixes it, and a check of that alarm.

The plant is a simulated board with two heaters Q in %, and two thermometers T in °C. It radiates,
so it is not linear. Only the logs and the two replays see its equations.
"""

import warnings
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs

SAMPLE_TIME = 3  # s
HEATERS = ["Q1", "Q2"]
THERMOMETERS = ["T1", "T2"]

ROOM_TEMPERATURE = 23  # °C
ZERO_CELSIUS = 273  # K
HEATER_GAINS = np.array([0.01, 0.0075])  # W / %
HEAT_CAPACITY = 2  # J / K
CONVECTION = 0.01  # W / K, from a heater to the room
RADIATION = 5.1e-11  # W / K⁴, from a heater to the room
COUPLING = 0.0035  # W / K, between the heaters
THERMOMETER_LAG = 18  # s
DRAUGHT_STD = 0.04  # °C per sample
READING_STD = 0.08  # °C

NOMINAL_COMMAND = 50  # %
MIN_COMMAND = 0  # %
MAX_COMMAND = 100  # %
PROPORTIONAL_GAIN = 5  # % / °C
INTEGRAL_GAIN = 0.1  # % / °C per sample
SET_POINT_HOLD = 80  # samples

MAX_TEMPERATURE = 56  # °C
FALSE_ALARM_RATE = 1e-3  # per sample
HORIZON = 300  # samples, which is 15 minutes
RISK = 1e-6

rng = np.random.default_rng(0)


def heat_balance(time, state, commands, params):
    """Return the next state, in °C: the two heaters' temperatures, then the thermometers'.

    Each heater loses heat to the room and to the other one, and its thermometer lags behind it.
    """
    heaters = state[:2]
    thermometers = state[2:]
    other_heaters = np.flip(heaters)
    heaters_kelvin = heaters + ZERO_CELSIUS
    room_kelvin = ROOM_TEMPERATURE + ZERO_CELSIUS

    supplied = HEATER_GAINS * commands
    convected = CONVECTION * (heaters - ROOM_TEMPERATURE)
    radiated = RADIATION * (heaters_kelvin**4 - room_kelvin**4)
    lost = convected + radiated
    exchanged = COUPLING * (other_heaters - heaters)

    heater_rates = (supplied - lost + exchanged) / HEAT_CAPACITY
    thermometer_rates = (heaters - thermometers) / THERMOMETER_LAG
    rates = np.concatenate([heater_rates, thermometer_rates])
    return state + SAMPLE_TIME * rates


def read_thermometers(time, state, commands, params):
    """Return the two thermometers' temperatures in °C, without noise."""
    return state[2:]


def draw_noise(samples):
    """Return the process noise, as (4, samples), and the sensor noise, as (2, samples), in °C."""
    process_noise = rng.normal(scale=DRAUGHT_STD, size=(4, samples))
    process_noise[2:] = 0  # Draughts reach only the heaters.
    sensor_noise = rng.normal(scale=READING_STD, size=(2, samples))
    return process_noise, sensor_noise


def record_log(rest_state, samples, day, step_size=0):
    """Return the columns that a historian stores while a PI controller holds each temperature.

    The board starts at `rest_state`. Each set point jumps at random between `step_size` °C above
    and below the temperature at rest.
    """
    step_signs = rng.choice([-1, 1], size=(samples, 2))
    held_signs = np.repeat(step_signs, SET_POINT_HOLD, axis=0)
    set_points = rest_state[2:] + step_size * held_signs
    process_noise, sensor_noise = draw_noise(samples)

    commands = np.empty((samples, 2))
    readings = np.empty((samples, 2))
    state = rest_state
    integral = 0
    for k in range(samples):
        thermometers = state[2:]
        readings[k] = thermometers + sensor_noise[:, k]
        error = set_points[k] - thermometers - sensor_noise[:, k]
        integral += INTEGRAL_GAIN * error
        demand = NOMINAL_COMMAND + PROPORTIONAL_GAIN * error + integral
        commands[k] = np.clip(demand, MIN_COMMAND, MAX_COMMAND)
        state = heat_balance(k * SAMPLE_TIME, state, commands[k], params={})
        state += process_noise[:, k]

    stored_readings = readings.round(2)
    midnight = np.datetime64(day, "s")
    elapsed_seconds = SAMPLE_TIME * np.arange(samples)
    return {
        "Q1": commands[:, 0],
        "Q2": commands[:, 1],
        "T1": stored_readings[:, 0],
        "T2": stored_readings[:, 1],
        "time": midnight + elapsed_seconds,
    }


def save(figure, filename, title):
    """Give a figure its title, save it in ./figures, and close it."""
    path = Path("figures", filename).resolve()
    path.parent.mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print("Saved", path)


board = ct.nlsys(
    heat_balance,
    read_thermometers,
    dt=SAMPLE_TIME,
    states=4,
    inputs=HEATERS,
    outputs=THERMOMETERS,
)
state_guess = [50, 50, 50, 50]  # °C
equilibrium = ct.find_operating_point(board, state_guess, [NOMINAL_COMMAND, NOMINAL_COMMAND])
rest_state = equilibrium.states
operating_point = {
    "Q1": NOMINAL_COMMAND,
    "Q2": NOMINAL_COMMAND,
    "T1": rest_state[2],
    "T2": rest_state[3],
}
heater_ranges = {"Q1": (MIN_COMMAND, MAX_COMMAND), "Q2": (MIN_COMMAND, MAX_COMMAND)}
limits = {"T1": (None, MAX_TEMPERATURE), "T2": (None, MAX_TEMPERATURE)}

print("1. A raw log of set-point steps, with lost rows, a dropout and a glitch")
step_test_samples = 3000
step_test = record_log(rest_state, step_test_samples, day="2026-03-02", step_size=2.5)
step_test["T2"][900:960] = np.nan  # the dropout
step_test["T1"][1500] = -9999  # the glitch
lost_share = 0.02
is_kept = rng.random(step_test_samples) > lost_share
raw_log = {label: column[is_kept] for label, column in step_test.items()}

with warnings.catch_warnings(record=True, action="once") as log_warnings:
    model = rs.Plant.identify(
        raw_log,
        inputs=HEATERS,
        outputs=THERMOMETERS,
        operating_point=operating_point,
        input_range=heater_ranges,
    )
    diagnosis = rs.LuenbergerObserver.kalman(model).diagnose(raw_log)
distinct_messages = {str(warning.message) for warning in log_warnings}
for message in distinct_messages:
    print(message)
print(model)
print(diagnosis)
diagnosis_plot = diagnosis.plot()
save(diagnosis_plot.figure, "log_diagnosis.png", "The identified model against its log, in °C")

print("\n2. A margin for what the model misses, and a detector, from two more days")
busy_day = record_log(rest_state, step_test_samples, day="2026-03-03", step_size=2.5)
plant = model.fit_disturbances(busy_day)
for label, (_, margin) in plant.disturbances.items():
    print(f"{label}: ±{margin:.2f} °C")
observer = rs.LuenbergerObserver.kalman(plant)
quiet_day = record_log(rest_state, samples=15_000, day="2026-03-04")
uncalibrated_detector = rs.ChiSquaredDetector(observer, FALSE_ALARM_RATE)
detector = uncalibrated_detector.calibrate(quiet_day)
another_day = record_log(rest_state, samples=15_000, day="2026-03-05")
detector_response = detector.monitor(another_day)
measured_rate = detector_response.alarm_rate
print(f"Meant for {FALSE_ALARM_RATE:.1%}, it alarms at {measured_rate:.2%} of another day.")

print("\n3. What an attack that it misses can do in 15 minutes")
# The state is the sum of past errors, so the present error's share of the integral goes in D.
identity = np.eye(2)
pi_C = INTEGRAL_GAIN * identity
pi_D = (PROPORTIONAL_GAIN + INTEGRAL_GAIN) * identity
pi_system = ct.ss(identity, identity, pi_C, pi_D, dt=SAMPLE_TIME)
controller = rs.Controller.output_feedback(pi_system)
analysis = rs.HiddenAttackAnalysis(detector, controller=controller, horizon=HORIZON)
alarm_design = analysis.design_alarm(limits, risk=RISK)
report_without_alarm = alarm_design.previous_report
print(report_without_alarm)

print("\n4. One more alarm, on a copy of the model that reads only the commands")
print(alarm_design)
new_alarm = alarm_design.alarm
alarm_response = new_alarm.monitor(another_day)
false_alarm_count = alarm_response.alarms.sum()
print(f"On the other day it is on for {false_alarm_count} samples.")

print("\n5. The attack on T1, replayed on the board itself")
worst_t1_attack = report_without_alarm.attacks[0]
attack = worst_t1_attack.against_random_noise()
replay_steps = HORIZON + 1
replay_noise = draw_noise(replay_steps)
run = rs.simulate(
    detector,
    attack,
    steps=replay_steps,
    seed=0,
    controller=controller,
    true_plant=board,
    noise=replay_noise,
    alarms=new_alarm,
    # The board differs from the model by itself, so the margin's worst case is not added.
    disturbances=dict.fromkeys(plant.disturbances, 0),
)

# The signals of a run are deviations from the operating point, as (signal, trial, time).
true_t1 = operating_point["T1"] + run.outputs[0, 0]
t1_reading = true_t1 + run.sensor_noise[0, 0] + run.attacks[0, 0]
is_too_hot = true_t1 > MAX_TEMPERATURE
first_hot_step = np.flatnonzero(is_too_hot)[0]
crossing_time = run.time[first_hot_step]
print(f"T1 reaches {true_t1.max():.1f} °C and passes its limit after {crossing_time:.0f} s.")

is_silent = np.all(run.statistic <= detector.threshold)
detector_outcome = "stays silent" if is_silent else "alarms"
is_new_alarm_on = run.limit_alarms[0, 0]
first_alarm_step = np.flatnonzero(is_new_alarm_on)[0]
alarm_time = run.time[first_alarm_step]
print(
    f"The detector {detector_outcome}. "
    f"The new alarm is raised after {alarm_time:.0f} s, at {true_t1[first_alarm_step]:.1f} °C."
)

figure, (replay_ax, design_ax) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
replay_ax.plot(run.time, true_t1, label="true")
replay_ax.plot(run.time, t1_reading, label="as read", linewidth=1)
replay_ax.axhline(MAX_TEMPERATURE, color="black", linestyle="--", linewidth=1, label="limit")
replay_ax.axvline(alarm_time, color="tab:red", label="the new alarm")
replay_ax.set(xlabel="time since the attack began (s)", ylabel="T1 in °C")
replay_ax.legend()
alarm_design.plot(design_ax)
save(figure, "log_story.png", "An attack that the detector misses, and the alarm that catches it")
