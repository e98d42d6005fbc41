"""Generated loops in service, each as a `ServiceLoop` and as the package's objects.

The `ServiceLoop` is in plain units and in deviations. The package gets the same loop in mixed
units, around an operating point, and with its commands and disturbances shuffled.
"""

import dataclasses
import itertools
from functools import cached_property
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg

import reachsec as rs
from tests.reference.physical_loop import root
from tests.reference.service_loop import Band, Law, Process, ServiceLoop

DYNAMICS = ["stable", "slow", "integrating"]
METERS = ["none", "protected", "attacked"]
CONTROLLERS = ["pi", "integral", "feedforward"]
DETECTORS = ["chi_squared", "cusum", "windowed", "mewma", "sensor_cusum"]
TRUE_PLANTS = ["perturbed", "own disturbance", "own state and disturbance"]
ALARMS = ["command", "reading", "meter", "copy", "copy without meters", "estimate without meters"]
# The ends of a range, as multiples of its size.
SHAPES = np.array([(-1, 1), (-0.3, 1), (-1, 0.5), (0, 1), (-1, 0)])
# The prefix of the package's labels for each signal of a `ServiceLoop`.
PREFIXES = {"x": "x", "e": "x", "xalarm": "x", "meter": "d", "d": "d", "got": "u", "u": "u"}
PREFIXES |= {"true": "y", "y": "y", "yalarm": "y"}
# The slowest mode of a slow plant, and of any other loop without an attack.
SLOW_POLE = 0.9995
USUAL_RADIUS = 0.96


class Choices(NamedTuple):
    """What makes a loop. `meters` says of each disturbance's meter: none, protected or attacked.

    `load` is about how far a steady disturbance moves the residual, in standard deviations. `clip`
    is each command's range, as a share of how far the disturbances and set points would take it.
    """

    seed: int = 0
    states: int = 2
    sensors: int = 2
    commands: int = 1
    meters: tuple = ("none", "protected", "attacked")
    dynamics: str = "stable"
    controller: str = "feedforward"
    detector: str = "chi_squared"
    has_direct_terms: bool = True
    protected: tuple = ()
    has_attacked_actuator: bool = False
    true_plant: str | None = None
    alarm: str | None = None
    load: float = 1.0
    clip: float | None = None
    has_anti_windup: bool = False

    def __repr__(self):
        defaults = self._field_defaults
        changed = {name: value for name, value in self._asdict().items() if value != defaults[name]}
        return f"Choices({', '.join(f'{name}={value!r}' for name, value in changed.items())})"


def drawn(seed, **fixed):
    """Return choices for a linear loop with no further constraint, but for those that are fixed."""
    rng = np.random.default_rng([seed, 2])
    meters = rng.choice(METERS, rng.integers(2, 5)).tolist()
    choices = Choices(
        seed=seed,
        states=int(rng.integers(1, 5)),
        sensors=int(rng.integers(1, 4)),
        commands=int(rng.integers(1, 3)),
        meters=tuple(meters),
        dynamics=str(rng.choice(DYNAMICS, p=[0.7, 0.1, 0.2])),
        controller=str(rng.choice(CONTROLLERS)),
        has_direct_terms=bool(rng.random() < 0.8),
        load=float(rng.choice([0.3, 1, 2])),
    )._replace(**fixed)

    # Some of what was drawn may not go with the rest.
    if choices.controller in ("none", "unknown") and choices.dynamics == "integrating":
        choices = choices._replace(dynamics="stable")
    if choices.controller == "pi":
        choices = choices._replace(states=max(choices.states, choices.commands))
    if choices.controller == "pi" and choices.dynamics == "integrating" and choices.states == 1:
        choices = choices._replace(states=2)
    if choices.protected and choices.sensors <= max(choices.protected):
        choices = choices._replace(sensors=max(choices.protected) + 2)
    if choices.alarm and "meter" in choices.alarm and set(choices.meters) == {"none"}:
        choices = choices._replace(meters=(*choices.meters, "attacked"))
    return choices


def _process(choices, rng):
    n = choices.states
    m = choices.sensors
    F = rng.normal(size=(n, n))
    F *= rng.uniform(0.4, 0.85) / abs(np.linalg.eigvals(F)).max()
    G = rng.normal(size=(n, choices.commands))
    E = rng.normal(size=(n, len(choices.meters)))
    noise = 0.1 * (np.eye(n + m) + 0.3 * rng.normal(size=(n + m, n + m)))
    if choices.dynamics != "stable":
        F = np.tril(0.4 * F, -1) + np.diag(rng.uniform(0.2, 0.8, n))
        F[-1, -1] = SLOW_POLE if choices.dynamics == "slow" else 1.0
    if choices.dynamics == "slow":
        for matrix in F[:, :-1], G, E, noise:
            matrix[n - 1] *= 0.003
    D = 0.3 * rng.normal(size=(m, choices.commands)) * choices.has_direct_terms
    H = 0.5 * rng.normal(size=(m, len(choices.meters))) * choices.has_direct_terms
    if choices.clip or choices.controller == "unknown":
        D = np.zeros_like(D)  # A clip cannot lie in an algebraic loop.
    return Process(F, G, E, rng.normal(size=(m, n)), D, H, noise)


def _actual_process(kind, model, rng):
    if kind is None:
        return model
    F, G, E, C, D, H, noise = model
    n = len(F)
    G = G * (1 + 0.05 * rng.normal(size=G.shape))
    E = E * (1 + 0.2 * rng.normal(size=E.shape))
    if "disturbance" in kind:
        E = np.c_[E, E[:, 0] * rng.normal(size=n)]
        H = np.c_[H, H[:, 0] * rng.normal(size=len(H))]
    if "state" in kind:
        # The further state lags behind the first, and shows a little in every reading.
        F = np.block([[F, np.zeros((n, 1))], [0.5 * np.eye(1, n), 0.5]])
        G = np.pad(G, [(0, 1), (0, 0)])
        E = np.pad(E, [(0, 1), (0, 0)])
        C = np.c_[C, 0.05 * C[:, 0]]
        noise = np.insert(noise, n, 0, axis=0)
    return Process(F, G, E, C, D, H, 1.1 * noise)


def _kalman_gain(model):
    F, _, _, C, _, _, noise = model
    v, eta = np.split(noise, [len(F)])
    P = scipy.linalg.solve_discrete_are(F.T, C.T, v @ v.T, eta @ eta.T, s=v @ eta.T)
    return (F @ P @ C.T + v @ eta.T) @ np.linalg.inv(C @ P @ C.T + eta @ eta.T)


def _law(choices, model, is_measured, rng):
    """Return a controller. Its set points are for the first readings, or are one reference."""
    F, G, E, C, D, _, _ = model
    n, k = G.shape
    m = len(C)
    if choices.controller == "none":
        return Law(np.zeros((0, 0)), {"w": np.zeros((0, 0))}, np.zeros((k, 0)), {})
    if choices.controller == "unknown":
        # Commands that move freely within ranges are set points that pass straight through.
        return Law(np.zeros((0, 0)), {"w": np.zeros((0, k))}, np.zeros((k, 0)), {"w": np.eye(k)})
    if choices.controller == "pi":
        first = np.eye(min(k, m), m)
        response = first @ (C @ np.linalg.solve(1.05 * np.eye(n) - F, G) + D)
        gain = rng.choice([0.3, 1]) * np.linalg.pinv(response)
        integral = (0.002 if choices.dynamics == "slow" else 0.15) * gain
        identity = np.eye(len(first))
        return Law(
            identity, {"y": first, "w": -identity}, -integral, {"y": -gain @ first, "w": gain}
        )

    A = np.block([[F, np.zeros((n, 1))], [C[0], 1]])
    weights = np.diag([1] * n + [1e-5 if choices.dynamics == "slow" else 0.1])
    K, _, _ = ct.dlqr(A, np.vstack([G, D[0]]), weights, 3 * np.eye(k))
    to_state = {"y": np.eye(1, m), "w": -np.eye(1)}
    to_command = {"xhat": -K[:, :n]}
    if choices.controller == "feedforward":
        to_state["meter"] = 0.1 * rng.normal(size=(1, len(is_measured))) * is_measured
        to_command["meter"] = -rng.uniform(0.3, 1) * np.linalg.pinv(G) @ E * is_measured
        to_command["w"] = 0.3 * rng.normal(size=(k, 1))
        to_command["r"] = 0.05 * rng.normal(size=(k, m))
    law = Law(np.eye(1), to_state, -K[:, n:], to_command)
    return _with_anti_windup(law) if choices.has_anti_windup else law


def _with_anti_windup(law):
    """Return a law whose state also gains a share of what the clips take from the command."""
    tracking = 0.5 * np.linalg.pinv(law.C)
    B = law.B | {name: law.B.get(name, 0) - tracking @ gain for name, gain in law.D.items()}
    return Law(law.A - tracking @ law.C, B | {"u": tracking}, law.C, law.D)


def _unalarmed_loop(choices, rng):
    model = _process(choices, rng)
    actual = _actual_process(choices.true_plant, model, rng)
    meters = np.array(choices.meters)
    is_measured = meters != "none"
    law = _law(choices, model, is_measured, rng)
    L = _kalman_gain(model) * rng.choice([1, 0.8])

    def ranges(sizes):
        return rng.choice(SHAPES, len(sizes)) * (sizes * rng.uniform(0.5, 1, len(sizes)))[:, None]

    actuator_limits = 0.2 * np.eye(choices.commands)[0] * choices.has_attacked_actuator
    loop = ServiceLoop(
        model,
        actual,
        L,
        law,
        {
            "w": ranges(np.ones(law.B["w"].shape[1])),
            "a": np.outer(actuator_limits, [-1, 1]),
        },
        is_measured,
        is_forged=meters == "attacked",
        is_attacked=~np.isin(np.arange(choices.sensors), choices.protected),
    )
    settling = np.eye(choices.states) - model.F + L @ model.C
    offsets = model.C @ np.linalg.solve(settling, model.E - L @ model.H) + model.H
    # An unstable observer has no covariance to invert. Its loop is thrown away later.
    whitened = np.linalg.pinv(root(loop.residual_covariance)) @ offsets
    sizes = np.minimum(choices.load / np.linalg.norm(whitened, axis=0), choices.load)
    loop.ranges["d"] = ranges(np.resize(sizes, actual.E.shape[1]))
    return loop


def _with_alarm(loop, kind, rng):
    """Return a loop with an alarm whose levels are about as far as the signal goes in service."""
    signal = {"command": "u", "reading": "y", "meter": "meter"}.get(kind)
    if signal is None:
        signal = str(rng.choice(["xalarm", "yalarm"]))
        is_copy = kind.startswith("copy") and abs(np.linalg.eigvals(loop.model.F)).max() < 1
        reads = loop.is_measured & ("without meters" not in kind)
        loop = dataclasses.replace(
            loop, alarm_gain=loop.L * (0 if is_copy else 0.9), alarm_reads=reads
        )
    index = int(np.argmax(loop.is_measured)) if kind == "meter" else 0
    weights = np.eye(len(loop.honest.C[signal]))[index]
    above, below = (loop.summed(signal, side * weights, 0, risk=1e-3)[0] for side in (1, -1))
    size = rng.uniform(0.6, 1.2) * max(above, below)
    low, high = [(-size, size), (-0.6 * size, size), (None, size), (-size, None)][rng.integers(4)]
    return dataclasses.replace(loop, bands=[Band(signal, index, low, high)])


def _with_clips(loop, share, rng):
    """Return a loop whose commands are clipped at about a share of how far they go in service."""
    identity = np.eye(loop.model.G.shape[1])
    sizes = [
        max(loop.summed("u", side * weights, 0, risk=0.5)[0] for side in (1, -1))
        for weights in identity
    ]
    shapes = rng.choice(SHAPES[:3], len(sizes))
    return dataclasses.replace(loop, clips=share * shapes * np.array(sizes)[:, None])


def _stable_loop(choices):
    """Return the first loop from the seed's stream that settles soon enough without an attack."""
    rng = np.random.default_rng(choices.seed)
    most_radius = 1 - (1 - SLOW_POLE) / 3 if choices.dynamics == "slow" else USUAL_RADIUS
    for _ in range(1000):
        loop = _unalarmed_loop(choices, rng)
        if loop.radius < most_radius and choices.alarm:
            loop = _with_alarm(loop, choices.alarm, rng)
        if loop.radius >= most_radius:
            continue
        if choices.controller == "unknown":
            return dataclasses.replace(loop, clips=loop.ranges["w"])
        return _with_clips(loop, choices.clip, rng) if choices.clip else loop
    raise AssertionError(f"no stable loop for {choices}")


class ServiceCase:
    """The `loop` for some `Choices`, and the package's objects for it."""

    def __init__(self, choices):
        self.choices = choices
        self.loop = _stable_loop(choices)
        sizes = {"x": len(self.loop.actual.F), "y": choices.sensors, "u": choices.commands}
        sizes["d"] = len(self.loop.ranges["d"])
        rng = np.random.default_rng([choices.seed, 1])
        self.labels = {name: [f"{name}{i}" for i in range(size)] for name, size in sizes.items()}
        self.unit = {}
        self.point = {}
        for label in itertools.chain(*self.labels.values()):
            self.unit[label] = 10 ** rng.uniform(-4, 4)
            self.point[label] = 20 * rng.normal() * self.unit[label]
        self.meter_labels = self.labels["d"][: len(choices.meters)]

        # The commands keep their order among themselves, as the rows of a gain go by it.
        self.input_labels = list(self.labels["u"])
        for label in self.meter_labels:
            self.input_labels.insert(rng.integers(len(self.input_labels) + 1), label)
        self.set_point_labels = self.labels["y"][: len(self.loop.ranges["w"])]
        if choices.controller == "feedforward":
            self.set_point_labels = ["wanted"]
            self.unit["wanted"] = self.unit["y0"]
            self.point["wanted"] = 0.0
        if choices.controller == "unknown":
            self.set_point_labels = self.labels["u"]

    def units(self, labels):
        return np.array([self.unit[label] for label in labels])

    def _converted(self, matrix, rows, columns):
        return self.units(rows)[:, None] * matrix / self.units(columns)

    def absolute(self, label, ends):
        """Return a low and a high in the package's units."""
        return tuple(
            None if end is None else self.point[label] + end * self.unit[label] for end in ends
        )

    def plain(self, label, values):
        """Return some of the package's absolute values as deviations in plain units."""
        return (values - self.point[label]) / self.unit[label]

    def _plant(self, process, is_measured):
        states = self.labels["x"][: len(process.F)]
        outputs = self.labels["y"]
        loads = self.labels["d"][: process.E.shape[1]]
        inputs = self.input_labels + loads[len(is_measured) :]
        order = [(self.labels["u"] + loads).index(label) for label in inputs]
        sys = ct.ss(
            self._converted(process.F, states, states),
            self._converted(np.c_[process.G, process.E][:, order], states, inputs),
            self._converted(process.C, outputs, states),
            self._converted(np.c_[process.D, process.H][:, order], outputs, inputs),
            0.5,
            states=states,
            inputs=inputs,
            outputs=outputs,
        )
        factor = self.units(states + outputs)[:, None] * process.noise
        v, eta = np.split(factor, [len(states)])
        unmeasured = {
            label: self.absolute(label, ends)
            for label, ends in zip(loads, self.loop.ranges["d"], strict=False)
        }
        measured = {
            label: unmeasured.pop(label) for label in itertools.compress(loads, is_measured)
        }
        input_range = None
        if self.loop.clips is not None:
            clips = zip(self.labels["u"], self.loop.clips, strict=True)
            input_range = {label: self.absolute(label, ends) for label, ends in clips}
        point = {label: self.point[label] for label in states + outputs + inputs}
        return rs.Plant(
            sys,
            v @ v.T,
            eta @ eta.T,
            cross_covariance=v @ eta.T,
            operating_point=point,
            input_range=input_range,
            disturbances=unmeasured or None,
            measured_disturbances=measured or None,
        )

    def _observer(self, gain, is_measured):
        plant = self._plant(self.loop.model, is_measured)
        gain = self._converted(gain, plant.state_labels, plant.output_labels)
        return rs.LuenbergerObserver(plant, gain)

    @cached_property
    def observer(self):
        return self._observer(self.loop.L, self.loop.is_measured)

    @cached_property
    def detector(self):
        m = self.choices.sensors
        detector_class, threshold, settings = {
            "chi_squared": (rs.ChiSquaredDetector, 10 + 2 * m, {}),
            "cusum": (rs.CusumDetector, 9, {"bias": 2 + 1.5 * m}),
            "windowed": (rs.WindowedChiSquaredDetector, 14 + 5 * m, {"window": 3}),
            "mewma": (rs.MewmaDetector, 14 + 2 * m, {"smoothing": 0.3}),
            "sensor_cusum": (rs.SensorCusumDetector, 2.5, {"bias": 1.6}),
        }[self.choices.detector]
        return detector_class(self.observer, threshold=threshold, **settings)

    @cached_property
    def controller(self):
        """The controller. Its states are in plain units, but for an integral of a reading."""
        kind = self.choices.controller
        law = self.loop.law
        states = self.observer.plant.state_labels
        commands = self.labels["u"]
        if kind == "none":
            return None
        if kind == "unknown":
            return rs.Controller.unknown()
        if kind == "integral":
            K = self._converted(-np.c_[law.D["xhat"], law.C], commands, [*states, "y0"])
            return rs.Controller.state_feedback(K, integral_action="y0")

        sources = {"y": self.labels["y"]}
        if kind == "feedforward":
            sources |= {"xhat": states, "r": self.labels["y"], "meter": self.meter_labels}
            sources |= {"w": self.set_point_labels, "u": commands}
        inputs = []
        columns = []
        for name, labels in sources.items():
            B = law.B.get(name, np.zeros((len(law.A), len(labels))))
            D = law.D.get(name, np.zeros((len(commands), len(labels))))
            for label, column in zip(labels, np.vstack([B, D]).T, strict=True):
                if column.any():
                    inputs.append(f"{name}_{label}" if name in ("xhat", "r") else label)
                    columns.append(column / self.unit[label])
        B, D = np.split(np.transpose(columns), [len(law.A)])
        to_units = np.diag(self.units(commands))
        sys = ct.ss(law.A, B, to_units @ law.C, to_units @ D, 0.5, inputs=inputs, outputs=commands)
        if kind == "pi":
            return rs.Controller.output_feedback(sys, sign=1)
        return rs.Controller(sys, references="wanted")

    @property
    def alarms(self):
        loop = self.loop
        observer = None
        if loop.alarm_gain is not None:
            observer = self._observer(loop.alarm_gain, loop.alarm_reads)
        alarms = []
        for signal, index, *levels in loop.bands:
            label = self.labels[PREFIXES[signal]][index]
            alarms.append(rs.LimitAlarm({label: self.absolute(label, levels)}, observer))
        return alarms

    def analysis(self, horizon):
        loop = self.loop
        set_points = {
            label: self.absolute(label, ends)
            for label, ends in zip(self.set_point_labels, loop.ranges["w"], strict=True)
            if ends.any() and self.choices.controller != "unknown"
        }
        attacked = [
            *itertools.compress(self.labels["y"], loop.is_attacked),
            *itertools.compress(self.meter_labels, loop.is_forged),
        ]
        actuator_limits = loop.ranges["a"][:, 1] * self.units(self.labels["u"])
        has_true_plant = self.choices.true_plant is not None
        return rs.HiddenAttackAnalysis(
            self.detector,
            noise_set="covariance",
            controller=self.controller,
            horizon=horizon,
            attacked_sensors=attacked,
            attacked_actuators=dict(zip(self.labels["u"], actuator_limits, strict=True)),
            true_plant=self._plant(loop.actual, loop.is_measured) if has_true_plant else None,
            alarms=self.alarms,
            set_points=set_points or None,
        )

    def start_of(self, worst):
        """Return a worst case's first state, as the `loop` has it."""
        state_units = self.units(self.labels["x"])
        estimate_units = state_units[: self.choices.states]
        controller_unit = self.unit["y0"] if self.choices.controller == "integral" else 1
        parts = [
            worst.initial_state / state_units,
            worst.initial_estimate / estimate_units,
            worst.initial_controller_state / controller_unit,
            *(estimate / estimate_units for estimate in worst.script.alarm_estimates),
        ]
        return np.concatenate(parts)

    def records_of(self, worst):
        """Return a worst case's records, as the drives of the `loop`."""
        inputs = self.input_labels + self.labels["d"][len(self.meter_labels) :]

        def from_array(record, given_labels, labels):
            rows = [given_labels.index(label) for label in labels]
            return record[rows] / self.units(labels)[:, None]

        def from_dict(record, labels, is_expected):
            assert set(record) == set(itertools.compress(labels, is_expected))
            rows = np.zeros((len(labels), worst.steps + 1))
            for label, values in record.items():
                rows[labels.index(label)] = self.plain(label, values)
            return rows

        loop = self.loop
        moving = worst.commands if self.choices.controller == "unknown" else worst.set_points
        return {
            "v": from_array(worst.process_noise, self.labels["x"], self.labels["x"]),
            "eta": from_array(worst.sensor_noise, self.labels["y"], self.labels["y"]),
            "delta": from_array(worst.attack, self.labels["y"], self.labels["y"]),
            "a": from_array(worst.actuator_attack, inputs, self.labels["u"]),
            "d": from_dict(worst.disturbances, self.labels["d"], loop.ranges["d"].any(axis=1)),
            "forged": from_dict(worst.meters, self.meter_labels, loop.is_measured),
            "w": from_dict(moving, self.set_point_labels, loop.ranges["w"].any(axis=1)),
        }
