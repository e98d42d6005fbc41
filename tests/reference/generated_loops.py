"""Valid loops in which every option is drawn at once.

`OPTIONS` is the Hypothesis strategy. It draws the choices and a seed for the numbers, so that the
printed `Options` rebuild a loop. A `GeneratedLoop` makes its numbers in plain units, and then
converts them. So two that differ only in their `powers` are the same physical loop.
"""

import math
from functools import cached_property
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg
from hypothesis import strategies as st

import reachsec as rs
from tests.reference import plants
from tests.reference.physical_loop import names

DYNAMICS = ["stable", "slow", "integrating", "unstable", "delay chain"]
QUIRKS = [
    "direct term",
    "output with only a direct term",
    "cross covariance",
    "singular process noise",
    "noiseless sensor",
    "unobservable state",
    "undriven state",
    "disturbance on a reading alone",
]
# The ends of a range or of an alarm's levels, as multiples of its size.
SHAPES = {
    "even": (-1, 1),
    "uneven": (-0.3, 1),
    "open above": (-1, None),
    "open below": (None, 1),
    "from zero": (0, 1),
    "up to zero": (None, 0),
}
CLOSED_SHAPES = ["even", "uneven", "from zero"]
METERS = ["none", "protected", "attacked"]
OBSERVERS = ["kalman", "detuned", "place", "hinf"]
DETECTORS = [*plants.BUILT_IN, "subclass"]
CONTROLLERS = [
    "gain",
    "current estimate",
    "integral",
    "integral with anti-windup",
    "static",
    "pi",
    "pi with anti-windup",
    "feedforward",
    "unknown",
    "none",
]
TRUE_PLANTS = [
    ("perturbed",),
    ("one more state",),
    ("perturbed", "one more state"),
    ("one more disturbance",),
    ("perturbed", "one more disturbance"),
]
ALARMS = ["command", "meter", "reading", "copy", "estimate"]

MOST_STATES = 4
MOST_SENSORS = 3
MOST_INPUTS = 2
MOST_DISTURBANCES = 3
SIMULATED_STEPS = 25


class Options(NamedTuple):
    """The choices that make a loop, and the question about it.

    `powers` holds the power of ten of each state's, sensor's, command's and disturbance's unit, in
    that order. A field with an entry for each signal may name more signals than the loop has.
    `disturbances` holds each one's kind of meter and the shape of its range. `set_point` is the
    shape of a set point's range, and counts only for a controller that has one. `dead_time` is in
    samples, and is on the first command and the first disturbance.
    """

    seed: int = 0
    states: int = 2
    sensors: int = 2
    inputs: int = 1
    dynamics: str = "stable"
    quirks: tuple = ()
    powers: tuple = (0,) * (MOST_STATES + MOST_SENSORS + MOST_INPUTS + MOST_DISTURBANCES)
    dt: float | bool = True
    dead_time: float = 0
    has_operating_point: bool = False
    ranges: tuple = (None,) * MOST_INPUTS
    disturbances: tuple = ()
    set_point: str | None = None
    observer: str = "kalman"
    detector: str = "chi_squared"
    is_tuned: bool = False
    controller: str = "gain"
    protected: tuple = ()
    actuators: tuple = ()
    true_plants: tuple = ()
    alarms: tuple = ()
    horizon: int | None = None
    noise_set: str = "covariance"
    of: str = "state"
    risk: float | None = 1e-3
    p: float | None = None

    def __repr__(self):
        defaults = self._field_defaults
        changed = {name: value for name, value in self._asdict().items() if value != defaults[name]}
        return f"Options({', '.join(f'{name}={value!r}' for name, value in changed.items())})"


def _one_of(*choices):
    return st.sampled_from(choices)


def _some_of(choices, most):
    return st.lists(st.sampled_from(choices), max_size=most, unique=True).map(tuple)


def _none_or_some_of(choices, most):
    return st.just(()) | _some_of(choices, most)


OPTIONS = st.builds(
    Options,
    seed=st.integers(0, 10**6),
    states=_one_of(2, 1, 3, MOST_STATES),
    sensors=_one_of(2, 1, MOST_SENSORS),
    inputs=_one_of(1, 1, 1, MOST_INPUTS, MOST_INPUTS, MOST_INPUTS, 0),
    dynamics=_one_of("stable", *DYNAMICS),
    quirks=_some_of(QUIRKS, 3),
    powers=st.tuples(*[st.integers(-6, 6)] * len(Options().powers)),
    dt=_one_of(True, 0.05, 2),
    dead_time=_one_of(0, 0, 0, 0, 0, 0.4, 1, 2.5),
    has_operating_point=st.booleans(),
    ranges=st.tuples(*[st.none() | _one_of(*SHAPES)] * MOST_INPUTS),
    disturbances=st.lists(
        st.tuples(_one_of(*METERS), _one_of(*CLOSED_SHAPES)), max_size=MOST_DISTURBANCES
    ).map(tuple),
    set_point=st.none() | _one_of(*CLOSED_SHAPES),
    observer=_one_of("kalman", *OBSERVERS),
    detector=_one_of(*DETECTORS),
    is_tuned=_one_of(*[False] * 9, True),
    controller=_one_of(*CONTROLLERS),
    protected=_none_or_some_of(range(MOST_SENSORS), MOST_SENSORS),
    actuators=_none_or_some_of(range(MOST_INPUTS), MOST_INPUTS),
    true_plants=_one_of(*[()] * 6, *TRUE_PLANTS),
    alarms=_none_or_some_of(ALARMS, 2),
    horizon=_one_of(5, 1, 12, 12, 40, 150, None, None, None),
    noise_set=_one_of(*["covariance", "ball"] * 4, "none"),
    of=_one_of("state", "state", "error"),
    risk=_one_of(1e-3, 1e-9, 0.1, None, None),
    p=_one_of(None, 0.5, 0.999999),
)


class Matrices(NamedTuple):
    """A plant in plain units. `noise` is a factor for (v, η), and E and H take disturbances."""

    F: np.ndarray
    G: np.ndarray
    C: np.ndarray
    D: np.ndarray
    noise: np.ndarray
    E: np.ndarray
    H: np.ndarray


def _state_matrix(dynamics, n, rng):
    if dynamics == "delay chain":
        return np.eye(n, k=-1)
    if dynamics == "integrating":
        F = np.diag([*rng.uniform(0.2, 0.9, n - 1), 1.0])
        return F + np.tril(rng.normal(scale=0.5, size=(n, n)), -1)
    F = rng.normal(size=(n, n))
    radius = {"stable": rng.uniform(0.3, 0.9), "slow": 0.99, "unstable": 1.05}[dynamics]
    return F * radius / abs(np.linalg.eigvals(F)).max()


def _plain_matrices(options, rng):
    n = options.states
    m = options.sensors
    quirks = options.quirks
    F = _state_matrix(options.dynamics, n, rng)
    G = rng.normal(size=(n, options.inputs))
    C = rng.normal(size=(m, n))
    D = np.zeros((m, options.inputs))
    noise = 0.1 * (np.eye(n + m) + 0.3 * rng.normal(size=(n + m, n + m)))
    if "cross covariance" not in quirks:
        noise = scipy.linalg.block_diag(noise[:n, :n], noise[n:, n:])
    if "direct term" in quirks:
        D = 0.3 * rng.normal(size=D.shape)
    if "output with only a direct term" in quirks:
        C[-1] = 0
        D[-1] = rng.normal(size=options.inputs)
    if "singular process noise" in quirks:
        noise[:n] = np.outer(rng.normal(size=n), noise[0]) * (n > 1)
    if "noiseless sensor" in quirks:
        noise[n] = 0
    if "unobservable state" in quirks:
        F[:, 0] = 0.6 * np.eye(n)[0]
        C[:, 0] = 0
    E = rng.normal(size=(n, len(options.disturbances)))
    H = rng.normal(size=(m, len(options.disturbances))) * ("direct term" in quirks)
    if "disturbance on a reading alone" in quirks:
        E[:, :1] = 0
        H[0, :1] = 1
    if "undriven state" in quirks:
        F[-1] = 0.7 * np.eye(n)[-1]
        G[-1] = 0
        E[-1] = 0
        noise[n - 1] = 0
    return Matrices(F, G, C, D, noise, E, H)


def _regulator(F, G):
    """Return an LQR gain, which stabilises the pair unless a mode that grows cannot be moved."""
    n, input_count = G.shape
    poles = np.linalg.eigvals(F)
    is_stabilisable = all(
        np.linalg.matrix_rank(np.c_[F - z * np.eye(n), G], 1e-6) == n
        for z in poles[abs(poles) > 0.999]
    )
    discount = 1 if is_stabilisable else 1.1 * abs(poles).max()
    K, _, _ = ct.dlqr(F / discount, G / discount, np.eye(n), 10 * np.eye(input_count))
    return K


class GeneratedLoop:
    """The package's objects for some `Options`. Each is built when it is first asked for.

    Attributes
    ----------
    units, point : dict
        The unit and the operating value of each signal, by label.
    """

    def __init__(self, options):
        self.options = options
        self.plain = _plain_matrices(options, self.random("plant"))
        self.state_labels = names("x", options.states)
        self.output_labels = names("y", options.sensors)
        self.input_labels = names("u", options.inputs)
        self.disturbance_labels = names("d", len(options.disturbances))
        self.labels = self.state_labels + self.output_labels + self.input_labels
        self.labels += self.disturbance_labels

        # A unit that is no power of ten changes how every number is rounded.
        powers = np.array(options.powers)
        units = 10.0**powers * np.where(powers == 0, 1, 1.3)
        x, y, u, d = np.split(units, np.cumsum([MOST_STATES, MOST_SENSORS, MOST_INPUTS]))
        self.x = x[: options.states]
        self.y = y[: options.sensors]
        self.u = u[: options.inputs]
        self.d = d[: len(options.disturbances)]
        self.units = dict(zip(self.labels, [*self.x, *self.y, *self.u, *self.d], strict=True))
        values = 50 * self.random("point").normal(size=len(self.labels))
        self.point = {
            label: value * self.units[label] * options.has_operating_point
            for label, value in zip(self.labels, values, strict=True)
        }

    def random(self, purpose):
        """Return a generator whose numbers depend on the seed and the purpose alone."""
        return np.random.default_rng([self.options.seed, *purpose.encode()])

    def ends(self, label, shape, size):
        """Return the absolute low and high of a signal, for a shape and a size in plain units."""
        return tuple(
            None if end is None else self.point[label] + end * size * self.units[label]
            for end in SHAPES[shape]
        )

    def _disturbances_with(self, *meters):
        """Return the range of each disturbance that has one of some kinds of meter, by label."""
        ranges = {}
        for label, kind in zip(self.disturbance_labels, self.options.disturbances, strict=True):
            meter, shape = kind
            if meter in meters:
                ranges[label] = self.ends(label, shape, self.random(label).choice([0.02, 0.1, 1]))
        return ranges

    def _converted(self, plain, x, input_range=None):
        """Return the plant with some plain matrices, whose states have the units `x`.

        The disturbances are its first inputs, so that a command's index is not its row in a gain.
        """
        n = len(x)
        disturbances = self._disturbances_with("none")
        point = dict(self.point)
        inputs = self.disturbance_labels + self.input_labels
        units = np.r_[self.d, self.u]
        if plain.E.shape[1] > len(self.d):
            disturbances["draught"] = (-0.02, 0.05)
            point["draught"] = 0
            inputs.insert(0, "draught")
            units = np.r_[1, units]

        F = x[:, None] * plain.F / x
        G = x[:, None] * np.c_[plain.E, plain.G] / units
        C = self.y[:, None] * plain.C / x
        D = self.y[:, None] * np.c_[plain.H, plain.D] / units
        factor = np.r_[x, self.y][:, None] * plain.noise
        R = factor @ factor.T
        settings = {
            "process_noise": R[:n, :n],
            "sensor_noise": R[n:, n:],
            "cross_covariance": R[:n, n:],
            "operating_point": point if self.options.has_operating_point else None,
            "input_range": input_range,
            "disturbances": disturbances or None,
            "measured_disturbances": self._disturbances_with("protected", "attacked") or None,
        }
        if not inputs:
            return rs.Plant.from_matrices(F, None, C, dt=self.options.dt, **settings)
        if not self.options.dead_time:
            return rs.Plant(ct.ss(F, G, C, D, self.options.dt, inputs=inputs), **settings)

        # Over one sample, this continuous system does roughly what the discrete one does.
        dt = float(self.options.dt)
        sys = ct.ss((F - np.eye(n)) / dt, G / dt, C, D, inputs=inputs)
        settings |= {"process_noise": R[:n, :n] / dt, "cross_covariance": None}
        dead_time = dict.fromkeys(self._late_inputs, self.options.dead_time * dt)
        return rs.Plant.from_continuous(sys, dt, dead_time=dead_time, **settings)

    @property
    def _late_inputs(self):
        return self.disturbance_labels[:1] + self.input_labels[:1]

    @cached_property
    def state_units(self):
        """The unit of each of the plant's states, with those that hold its dead time."""
        late_units = [self.units[label] for label in self._late_inputs]
        return np.r_[self.x, np.repeat(late_units, math.ceil(self.options.dead_time))]

    @cached_property
    def sampled(self):
        """The plain matrices for which the controllers are made, with any dead time in them."""
        if not self.options.dead_time:
            return self.plain
        plant = self.plant
        x = self.state_units
        units = np.r_[self.d, self.u]
        E, G = np.hsplit(plant.G * units / x[:, None], [len(self.d)])
        H, D = np.hsplit(plant.D * units / self.y[:, None], [len(self.d)])
        return Matrices(plant.F * x / x[:, None], G, plant.C * x / self.y[:, None], D, None, E, H)

    @cached_property
    def plant(self):
        rng = self.random("ranges")
        ranges = {}
        for label, shape in zip(self.input_labels, self.options.ranges, strict=False):
            if shape is not None:
                ranges[label] = self.ends(label, shape, rng.choice([0.2, 1, 5]))
        return self._converted(self.plain, self.x, ranges or None)

    def _true_plant(self, kind):
        F, G, C, D, noise, E, H = self.plain
        rng = self.random("true plant")
        if kind == "perturbed":
            errors = 1 + 0.05 * rng.normal(size=G.shape)
            perturbed = Matrices(0.99 * F, G * errors, C, D, 1.1 * noise, 1.2 * E, H)
            return self._converted(perturbed, self.x)
        if kind == "one more disturbance":
            E = np.c_[rng.normal(size=len(E)), E]
            H = np.c_[rng.normal(size=len(H)), H]
            return self._converted(self.plain._replace(E=E, H=H), self.x)
        # The further state lags behind the first, and shows a little in every reading.
        n = len(F)
        F = np.block([[F, np.zeros((n, 1))], [0.5 * np.eye(1, n), 0.5]])
        G = np.pad(G, [(0, 1), (0, 0)])
        E = np.pad(E, [(0, 1), (0, 0)])
        C = np.c_[C, 0.05 * C[:, 0]]
        noise = np.insert(noise, n, 0, axis=0)
        return self._converted(Matrices(F, G, C, D, noise, E, H), np.r_[self.x, self.x[0]])

    @cached_property
    def true_plants(self):
        return [self._true_plant(kind) for kind in self.options.true_plants]

    @cached_property
    def observer(self):
        kind = self.options.observer
        if kind == "hinf":
            return rs.LuenbergerObserver.hinf(self.plant)
        if kind == "place":
            poles = [0.6, 0.3, 0.0, -0.2, 0.5, 0.4, 0.2, 0.1, -0.1, -0.3]
            return rs.LuenbergerObserver.place(self.plant, poles[: self.plant.nstates])
        kalman = rs.LuenbergerObserver.kalman(self.plant)
        return kalman if kind == "kalman" else rs.LuenbergerObserver(self.plant, 0.8 * kalman.gain)

    @cached_property
    def detector(self):
        kind = self.options.detector
        m = self.options.sensors
        detector_class, threshold, settings = {
            "chi_squared": (rs.ChiSquaredDetector, 8 + 2 * m, {}),
            "cusum": (rs.CusumDetector, 9, {"bias": 1.5 * m}),
            "windowed": (rs.WindowedChiSquaredDetector, 10 + 5 * m, {"window": 3}),
            "mewma": (rs.MewmaDetector, 8 + 2 * m, {"smoothing": 0.3}),
            "sensor_cusum": (rs.SensorCusumDetector, 2.5, {"bias": 1.1}),
            "subclass": (plants.EachSensor, 3, {}),
        }[kind]
        if self.options.is_tuned:
            return detector_class(self.observer, 0.05, **settings)
        return detector_class(self.observer, threshold=threshold, **settings)

    @cached_property
    def controller(self):
        kind = self.options.controller
        if kind == "none" or not self.options.inputs:
            return None
        if kind == "unknown":
            return rs.Controller.unknown()
        if kind.startswith("integral"):
            return self._integral_controller()
        if kind.startswith(("static", "pi")):
            return self._output_controller()
        K = self.u[:, None] * _regulator(self.sampled.F, self.sampled.G) / self.state_units
        if kind == "gain":
            return K
        if kind == "feedforward":
            return self._with_feedforward(K)
        return rs.Controller.state_feedback(K, filter_gain=0.5 * self.observer.gain)

    @property
    def _estimate_labels(self):
        if self.options.dead_time and self._late_inputs:
            return [f"xhat_{label}" for label in self.plant.state_labels]
        return names("xhat", self.options.states)

    def _with_feedforward(self, K):
        """Return the state feedback that also reads each meter, and a reference."""
        meters = list(self._disturbances_with("protected", "attacked"))
        is_measured = np.isin(self.disturbance_labels, meters)
        cancelling = self.u[:, None] * (np.linalg.pinv(self.sampled.G) @ self.sampled.E) / self.d
        gain = np.c_[-K, -cancelling[:, is_measured], self.u / self.y[0]]
        read = [*self._estimate_labels, *meters, "wanted"]
        sys = ct.ss([], [], [], gain, self.options.dt, inputs=read, outputs=self.input_labels)
        return rs.Controller(sys, references="wanted")

    def _integral_controller(self):
        """Return LQR with the integral of the first reading."""
        F, G, C, D, *_ = self.sampled
        K = _regulator(np.block([[F, np.zeros((len(F), 1))], [C[0], 1]]), np.vstack([G, D[0]]))
        K = self.u[:, None] * K / np.r_[self.state_units, self.y[0]]
        if self.options.controller == "integral":
            return rs.Controller.state_feedback(K, integral_action="y[0]")
        read = [*self._estimate_labels, "y[0]"]
        to_state = np.eye(1, len(read), len(F))
        return self._with_anti_windup(to_state, -K[:, -1:], np.c_[-K[:, :-1], 0 * self.u], read)

    def _output_controller(self):
        """Return a P or a PI on the readings, which inverts the plant's slow response."""
        kind = self.options.controller
        F, G, C, D, *_ = self.sampled
        z = max(1, 1.1 * abs(np.linalg.eigvals(F)).max())
        inverse = np.linalg.pinv(C @ np.linalg.solve(z * np.eye(len(F)) - F, G) + D, 1e-6)
        # The gain is backed off until the loop is stable, if any of these makes it so.
        for share in 0.5, 0.1, 0.02, -0.5:
            gain = share * inverse
            if abs(np.linalg.eigvals(F - G @ gain @ C)).max() < 0.999:
                break
        gain = self.u[:, None] * gain / self.y
        if kind == "static":
            return rs.Controller.output_feedback(gain)
        # A clip cannot lie in an algebraic loop, so with a direct term the PI is all integral.
        proportional = 0 * gain if D.any() and any(self.options.ranges) else gain
        integrator = np.diag(self.u)
        integral = 0.02 * gain / self.u[:, None]
        if kind == "pi":
            pi = ct.ss(np.eye(len(gain)), integral, integrator, proportional, self.options.dt)
            return rs.Controller.output_feedback(pi)
        return self._with_anti_windup(-integral, integrator, -proportional, self.output_labels)

    def _with_anti_windup(self, B, C, D, read):
        """Return the law z⁺ = z + B w and u = C z + D w, whose integrators the clips unwind.

        Its reference is taken from the first reading in w.
        """
        first = read.index("y[0]")
        B = np.c_[B, -B[:, first]]
        D = np.c_[D, -D[:, first]]
        tracking = 0.5 * np.linalg.pinv(C / self.u[:, None]) / self.u
        sys = ct.ss(
            np.eye(len(B)) - tracking @ C,
            np.c_[B - tracking @ D, tracking],
            C,
            np.c_[D, np.zeros((len(C), len(C)))],
            self.options.dt,
            inputs=[*read, "wanted", *self.input_labels],
            outputs=self.input_labels,
        )
        return rs.Controller(sys, references="wanted")

    @property
    def set_points(self):
        """The range of the set point by its label, or nothing if none moves."""
        shape = self.options.set_point
        kind = self.options.controller
        if shape is None or not self.options.inputs:
            return {}
        size = self.random("set point").choice([0.1, 1])
        if kind in ("integral", "static", "pi"):
            return {"y[0]": self.ends("y[0]", shape, size)}
        if kind == "feedforward" or kind.endswith("anti-windup"):
            return {"wanted": tuple(size * self.y[0] * end for end in SHAPES[shape])}
        return {}

    @property
    def profiles(self):
        """The arguments of a simulation in which all that has a range jumps between its ends."""
        rng = self.random("profiles")
        ranges = {"disturbances": self._disturbances_with(*METERS), "set_points": self.set_points}
        return {
            name: {label: rng.choice(ends, SIMULATED_STEPS) for label, ends in by_label.items()}
            for name, by_label in ranges.items()
        }

    def alarm(self, kind):
        """Return a limit alarm on a command, a meter, a reading, a copy or an estimate."""
        rng = self.random(kind)
        labels = self.state_labels + self.output_labels
        observer = None
        if kind == "copy" and abs(np.linalg.eigvals(self.sampled.F)).max() < 1:
            observer = rs.LuenbergerObserver(self.plant, np.zeros_like(self.observer.gain))
        elif kind in ("copy", "estimate"):
            observer = self.observer
        elif kind == "command" and self.input_labels:
            labels = self.input_labels
        elif kind == "meter":
            labels = list(self._disturbances_with("protected", "attacked")) or self.output_labels
        else:
            labels = self.output_labels
        label = str(rng.choice(labels))
        shape = rng.choice(["even", "uneven", "open above", "open below"])
        return rs.LimitAlarm({label: self.ends(label, shape, rng.choice([1, 3, 10]))}, observer)

    @cached_property
    def alarms(self):
        return [self.alarm(kind) for kind in self.options.alarms]

    @property
    def attacker(self):
        """The arguments that say what the attacker holds."""
        sensors = [i for i in range(self.options.sensors) if i not in self.options.protected]
        actuators = [index for index in self.options.actuators if index < self.options.inputs]
        return {
            "attacked_sensors": [*sensors, *self._disturbances_with("attacked")],
            "attacked_actuators": {len(self.d) + index: 0.4 * self.u[index] for index in actuators},
        }

    @cached_property
    def analysis(self):
        return rs.HiddenAttackAnalysis(
            self.detector,
            controller=self.controller,
            horizon=self.options.horizon,
            noise_set=self.options.noise_set,
            true_plant=self.true_plants or None,
            alarms=self.alarms,
            set_points=self.set_points or None,
            **self.attacker,
        )

    @property
    def signal(self):
        """The label of the signal that is asked about."""
        labels = self.labels if self.options.of == "state" else self.state_labels
        return str(self.random("signal").choice(labels))

    @property
    def limits(self):
        """Limits on the `signal`, and sometimes on another, which may be near or far."""
        rng = self.random("limits")
        labels = [self.signal]
        if rng.random() < 0.3:
            labels.append(str(rng.choice(self.state_labels)))
        shapes = ["even", "uneven", "open above", "open below"]
        return {
            label: self.ends(label, rng.choice(shapes), rng.choice([0.5, 2, 6, 50]))
            for label in labels
        }

    @cached_property
    def log(self):
        """An attack-free log of the loop, as a column of absolute values for each label."""
        rows = 400 if self.options.dynamics != "unstable" else 120
        controller = None if self.options.controller == "unknown" else self.controller
        run = rs.simulate(self.detector, steps=rows, seed=0, controller=controller)
        columns = np.vstack([run.inputs, run.outputs + run.sensor_noise])[:, 0]
        labels = self.disturbance_labels + self.input_labels + self.output_labels
        log = {
            label: column + self.point[label] for label, column in zip(labels, columns, strict=True)
        }
        return {label: log[label] for label in log if label not in self._disturbances_with("none")}
