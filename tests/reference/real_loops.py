"""Loops with input ranges, true plants and limit alarms, and their reach in physical terms.

The oven and the heater board are those of the manual. A `Case` is a small random loop that can
also be simulated plainly, and whose true reach is found by cone programs.
"""

import itertools
from typing import NamedTuple

import control as ct
import cvxpy as cp
import numpy as np
import scipy.stats

import reachsec as rs
from tests.reference import physical_loop, plants

RISK = 1e-6


def oven(F=0.97, G=0.06, **options):
    """Return the oven, a first-order lag that is sampled every 2 s."""
    return rs.Plant.from_matrices(F, G, 1, 0.002, 0.04, dt=2, **options)


def lagging_oven():
    """Return an oven whose heater has a lag that the model lacks."""
    F = [[0.97, 0.06], [0, 0.5]]
    return rs.Plant.from_matrices(F, [0, 0.5], [1, 0], [0.002, 0], 0.04, dt=2)


# The oven's controller.
PI = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2))


def oven_analysis(ends=None, rate=1e-3, **options):
    """Return the analysis of the oven under its PI, with the heater's range `ends`, if any."""
    plant = oven(input_range=None if ends is None else {"u[0]": ends})
    detector = plants.kalman_detector(plant, rate)
    return rs.HiddenAttackAnalysis(detector, controller=PI, **options)


def unstable_oven_analysis(horizon=None):
    """Return the analysis of an oven with an unstable pole, under the same PI."""
    detector = plants.kalman_detector(oven(1.02), 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=PI, horizon=horizon)


def on_a_copy(low, high, **options):
    """Return an alarm on the temperature of a copy of the oven, which reads no sensor."""
    return rs.LimitAlarm({"y[0]": (low, high)}, rs.LuenbergerObserver(oven(**options), 0))


# The limits of the heater board, in °C.
HOT = {"T1": (None, 65), "T2": (None, 65)}


def heater(horizon=180, ranges=True):
    """Return the analysis of the board of examples/heater.py, which has a drift on each output."""
    A = np.array([[0.994977426, 0.000575056], [0.002242913, 0.991218367]])
    B = np.array([[0.002537528, 0.000338313], [0.000169000, 0.002207003]])
    L = [
        [0.0424738, 0.0046933],
        [0.0158514, 0.2504221],
        [0.3315414, 0.0504965],
        [0.0861146, 0.4177775],
    ]
    feedback = np.array([[8.048559, 0.355047], [0.947128, 6.684916]])
    identity = np.eye(2)
    zero = np.zeros((2, 2))
    F = np.block([[A, zero], [zero, identity]])
    G = np.vstack([B, zero])
    C = np.hstack([identity, identity])
    plant = rs.Plant.from_innovations(
        ct.ss(F, G, C, 0, 1, inputs=["Q1", "Q2"], outputs=["T1", "T2"]),
        L,
        [[0.01067229, 0.00065200], [0.00065200, 0.00828894]],
        operating_point={"Q1": 50, "Q2": 50, "T1": 54.736, "T2": 47.904},
        input_range={"Q1": (0, 100), "Q2": (0, 100)} if ranges else None,
    )
    K = np.hstack([feedback, feedback + np.linalg.solve(B, identity - A)])
    return rs.HiddenAttackAnalysis(plants.kalman_detector(plant), controller=K, horizon=horizon)


class Gains(NamedTuple):
    """The gains of a PI. `tracking` unwinds its integrator while the command is clipped."""

    proportional: float
    integral: float
    tracking: float


class States(NamedTuple):
    """The states of a `Case`, each as a vector, or with a column for each sample or source."""

    x: object
    estimate: object
    copy: object
    integrator: object


# This stands in for the open end of a range, since a cone program needs finite numbers.
FAR = 1e4


class Case(NamedTuple):
    """A loop with one input, under a PI on the first reading.

    The detector is built on `model`, and the plant that really runs is `true`. `attacked` lists the
    attacked sensors, and `actuator` bounds what the attacker adds to the input. `bands` holds the
    levels of limit alarms on "u[0]", "y[0]" and "x[0]". The last of these is estimated by a second
    observer, the copy, whose gain is `copy`.
    """

    model: rs.Plant
    true: rs.Plant
    detector: rs.Detector
    gains: Gains
    attacked: list
    actuator: float
    copy: np.ndarray
    bands: dict

    def analysis(self, horizon):
        """Return the package's analysis of this loop."""
        proportional, integral, tracking = self.gains
        B = [[tracking * proportional - integral, tracking]]
        D = [[-proportional, 0]]
        pi = ct.ss(1 - tracking, B, 1, D, True, inputs=["y[0]", "u[0]"], outputs="u[0]")
        alarms = []
        on_signals = {label: ends for label, ends in self.bands.items() if label != "x[0]"}
        if on_signals:
            alarms.append(rs.LimitAlarm(on_signals))
        if "x[0]" in self.bands:
            observer = rs.LuenbergerObserver(self.model, self.copy)
            alarms.append(rs.LimitAlarm({"x[0]": self.bands["x[0]"]}, observer))
        return rs.HiddenAttackAnalysis(
            self.detector,
            controller=rs.Controller(pi),
            horizon=horizon,
            attacked_sensors=self.attacked,
            attacked_actuators={0: self.actuator},
            true_plant=None if self.true is self.model else self.true,
            alarms=alarms,
        )

    def step(self, states, v, added, push, clipped):
        """Return the next `States` and the signals by name, in NumPy or in CVXPY.

        `added` is the noise and the attack on the readings. `clipped` gives the input u from the
        command, and `push` gives from u what the attacker adds to it.
        """
        model = self.model
        y = self.true.C @ states.x + added
        command = states.integrator - self.gains.proportional * y[:1]
        u = clipped(command)
        r = y - model.C @ states.estimate
        unwinding = self.gains.tracking * (u - command)
        following = States(
            x=self.true.F @ states.x + self.true.G @ (u + push(u)) + v,
            estimate=model.F @ states.estimate + model.G @ u + self.detector.observer.gain @ r,
            copy=model.F @ states.copy + model.G @ u + self.copy @ (y - model.C @ states.copy),
            integrator=states.integrator - self.gains.integral * y[:1] + unwinding,
        )
        signals = {"r": r, "command": command, "u[0]": u, "y[0]": y[:1], "x[0]": states.copy[:1]}
        return following, signals

    @property
    def cuts(self):
        """The rows at which each of the `States` starts when they are stacked, and their total."""
        return np.cumsum([0, self.true.nstates, self.model.nstates, self.model.nstates, 1])

    def parts(self, stacked):
        """Return the `States` that are stacked in the rows of a matrix."""
        return States(*[stacked[first:last] for first, last in itertools.pairwise(self.cuts)])

    def linear(self):
        """Return the attack-free loop's matrix, and the one by which whitened noise enters it."""
        size = self.cuts[-1]
        n = self.true.nstates
        factor = physical_loop.joint_noise(self.true)
        identity = np.eye(size + len(factor))
        noise = factor @ identity[size:]
        states = self.parts(identity)
        following, _ = self.step(states, noise[:n], noise[n:], lambda u: 0, lambda u: u)
        return np.hsplit(np.vstack(following), [size])

    def start(self):
        """Return a square factor of the steady covariance of the stacked states."""
        A, B = self.linear()
        responses = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(900)])
        _, R = np.linalg.qr(responses.T)
        return R.T

    @property
    def range(self):
        """The input's range, with `FAR` for an open end."""
        ranges = self.model.input_range
        low, high = ranges["u[0]"] if ranges else (None, None)
        return [-FAR if low is None else low, FAR if high is None else high]

    def patterns(self, steps, sign, risk):
        """Yield the reach of `sign` times the first true output, for every pattern of clipping.

        A pattern says at each sample whether the command is in range, below it or above it. Within
        a pattern the loop is linear, so its reach is a cone program. The first never clips.
        """
        count = steps + 1
        slope = cp.Parameter(count)
        offset = cp.Parameter(count)
        least = cp.Parameter(count)
        most = cp.Parameter(count)
        problem = self._cone_program(sign, risk, slope, offset, least, most)
        low, high = self.range
        pieces = [(1, 0, low, high), (0, low, -FAR, low), (0, high, high, FAR)]
        for pattern in itertools.product(pieces, repeat=count):
            slope.value, offset.value, least.value, most.value = np.transpose(pattern)
            yield physical_loop.solved(problem)

    def _cone_program(self, sign, risk, slope, offset, least, most):
        """Return the problem where u = slope · command + offset, for commands least to most."""
        low, high = self.range
        count = slope.size
        n = self.true.nstates
        m = self.model.noutputs
        start_sources = cp.Variable(self.cuts[-1])
        sources = cp.Variable((n + m, count))
        push = cp.Variable(count)
        zeta = cp.Variable((m, count))
        u = cp.Variable(count)
        noise = physical_loop.joint_noise(self.true) @ sources
        is_attacked = np.isin(range(m), self.attacked)
        added = noise[n:] + np.diag(is_attacked.astype(float)) @ cp.Variable((m, count))
        stacked = cp.Variable((self.cuts[-1], count))
        following, signals = self.step(
            self.parts(stacked), noise[:n], added, lambda _: push[None], lambda _: u[None]
        )
        command = signals["command"][0]
        all_sources = cp.hstack([start_sources, cp.vec(sources, order="F")])
        constraints = [
            stacked[:, 0] == self.start() @ start_sources,
            stacked[:, 1:] == cp.vstack(following)[:, :-1],
            cp.norm(all_sources) <= scipy.stats.norm.isf(risk),
            signals["r"] == physical_loop.root(self.detector.residual_covariance) @ zeta,
            u == cp.multiply(slope, command) + offset,
            least <= command,
            command <= most,
            cp.abs(push) <= self.actuator,
            low <= u + push,
            u + push <= high,
        ]
        constraints += physical_loop.no_alarm(self.detector, zeta, running=True)
        for label, (below, above) in self.bands.items():
            if below is not None:
                constraints.append(signals[label] >= below)
            if above is not None:
                constraints.append(signals[label] <= above)
        return cp.Problem(cp.Maximize(sign * self.true.C[0] @ stacked[:n, -1]), constraints)

    def replayed(self, attack):
        """Simulate a worst case. Return its last first true output, and if anything alarmed."""
        low, high = self.range
        copies = attack.script.alarm_estimates
        states = States(
            x=attack.initial_state,
            estimate=attack.initial_estimate,
            copy=copies[0] if len(copies) else attack.initial_estimate,
            integrator=attack.initial_controller_state,
        )
        on_readings = attack.sensor_noise + attack.attack
        samples = zip(attack.process_noise.T, on_readings.T, attack.actuator_attack.T, strict=True)
        history = []
        for v, added, push in samples:
            output = self.true.C[0] @ states.x
            states, signals = self.step(
                states,
                v,
                added,
                lambda u, push=push: (u + push).clip(low, high) - u,
                lambda command: command.clip(low, high),
            )
            history.append(signals)

        residuals = np.transpose([signals["r"] for signals in history])
        alarmed = self.detector.evaluate(np.c_[attack.prelude, residuals]).alarms.any()
        for label, (below, above) in self.bands.items():
            values = np.array([signals[label] for signals in history])
            if below is not None:
                alarmed |= (values < below).any()
            if above is not None:
                alarmed |= (values > above).any()
        return output, alarmed


def _spectral_radius(A):
    return abs(np.linalg.eigvals(A)).max()


def _random_linear_case(rng, features, unit):
    """Return a `Case` with no ranges, alarms or attacked actuator, which may be unstable."""
    n = rng.integers(1, 4)
    m = 2 if "protected" in features else 1
    F = rng.normal(size=(n, n))
    radius = 1.05 if "unstable" in features else rng.uniform(0.6, 0.97)
    F *= radius / _spectral_radius(F)
    G = rng.normal(size=(n, 1))
    C = rng.normal(size=(m, n))
    proportional, integral = rng.normal() * np.array([0.5, 0.1]) / unit
    gains = Gains(proportional, integral, tracking=rng.choice([0, 0.3]))
    noise = (0.02 * unit**2, 0.1 * unit**2)
    model = rs.Plant.from_matrices(F, G * unit, C, *noise)
    true = model
    if "true" in features:
        true = rs.Plant.from_matrices(0.97 * F, 1.15 * G * unit, C, *noise)
    detector = plants.kalman_detector(model, 0.02)
    copy_gain = 0.5 * detector.observer.gain
    if "unstable" not in features:
        copy_gain[:, 0] = 0  # Only an unstable plant's copy needs the attacked sensor.
    return Case(model, true, detector, gains, [0], 0.0, copy_gain, {})


def _is_well_damped(case):
    """Return whether the loop settles quickly, both on the true plant and on the model."""
    on_true, _ = case.linear()
    on_model, _ = case._replace(true=case.model).linear()
    return max(_spectral_radius(on_true), _spectral_radius(on_model)) < 0.98


def drawn_case(seed, features, kind="chi_squared", unit=1.0):
    """Return a random stable `Case`, with a detector of a kind and its states in a given unit.

    `features` is a string with any of the words ranges, true, alarms, protected, actuator and
    unstable. Ranges and levels are drawn near the usual size of their signals, so that they matter.
    """
    rng = np.random.default_rng(seed)
    case = _random_linear_case(rng, features, unit)
    while not _is_well_damped(case):
        case = _random_linear_case(rng, features, unit)

    model = case.model
    start = case.parts(case.start())
    proportional = case.gains.proportional
    from_states = np.linalg.norm(start.integrator - proportional * model.C[:1] @ start.x)
    from_sensor_noise = abs(proportional) * 0.32 * unit
    command_size = from_states + from_sensor_noise

    def random_ends(size):
        ends = list(size * rng.uniform(1, 2.5, 2) * [-1, 1])
        for side in 0, 1:
            if rng.random() < 0.15 and side == seed % 2:
                ends[side] = None
        return tuple(ends)

    ranges = {"u[0]": random_ends(command_size)} if "ranges" in features else None
    bands = {}
    if "alarms" in features:
        sizes = {"u[0]": 1.5 * command_size, "y[0]": unit, "x[0]": np.linalg.norm(start.copy[0])}
        for label, size in sizes.items():
            if rng.random() < 0.7:
                bands[label] = random_ends(size)

    ranged = rs.Plant.from_matrices(
        model.F, model.G, model.C, model.process_noise, model.sensor_noise, input_range=ranges
    )
    observer = rs.LuenbergerObserver(ranged, case.detector.observer.gain)
    return case._replace(
        model=ranged,
        true=ranged if case.true is model else case.true,
        detector=plants.make_detector(kind, observer),
        actuator=0.5 * command_size if "actuator" in features else 0.0,
        bands=bands,
    )
