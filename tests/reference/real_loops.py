"""Loops with ranges, true plants and alarms, and a plain simulation of them in physical terms."""

import itertools
from typing import NamedTuple

import control as ct
import cvxpy as cp
import numpy as np
import scipy.stats

import reachsec as rs
from tests.reference import physical_loop, plants

RISK = 1e-6
PI = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2))


def oven(F=0.97, G=0.06, **options):
    return rs.Plant.from_matrices(F, G, 1, 0.002, 0.04, dt=2, **options)


def lagging_oven():
    return rs.Plant.from_matrices(
        [[0.97, 0.06], [0, 0.5]], [0, 0.5], [1, 0], [0.002, 0], 0.04, dt=2
    )


def oven_analysis(ends=None, rate=1e-3, **options):
    plant = oven(input_range=ends and {"u[0]": ends})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), rate)
    return rs.HiddenAttackAnalysis(detector, controller=PI, **options)


def on_a_copy(low, high):
    return rs.LimitAlarm({"y[0]": (low, high)}, rs.LuenbergerObserver(oven(), 0))


def heater(horizon=180, ranges=True):
    """The board of examples/heater.py."""
    A = np.array([[0.994977426, 0.000575056], [0.002242913, 0.991218367]])
    B = np.array([[0.002537528, 0.000338313], [0.000169000, 0.002207003]])
    L = [
        [0.0424738, 0.0046933],
        [0.0158514, 0.2504221],
        [0.3315414, 0.0504965],
        [0.0861146, 0.4177775],
    ]
    feedback, eye, zero = (
        np.array([[8.048559, 0.355047], [0.947128, 6.684916]]),
        np.eye(2),
        np.zeros((2, 2)),
    )
    labels = {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"]}
    board = ct.ss(
        np.block([[A, zero], [zero, eye]]), np.r_[B, zero], np.c_[eye, eye], 0, 1, **labels
    )
    plant = rs.Plant.from_innovations(
        board,
        L,
        [[0.01067229, 0.00065200], [0.00065200, 0.00828894]],
        operating_point={"Q1": 50, "Q2": 50, "T1": 54.736, "T2": 47.904},
        input_range={"Q1": (0, 100), "Q2": (0, 100)} if ranges else None,
    )
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    K = np.c_[feedback, feedback + np.linalg.solve(B, eye - A)]
    return rs.HiddenAttackAnalysis(detector, controller=K, horizon=horizon)


HOT = {"T1": (None, 65), "T2": (None, 65)}


class Case(NamedTuple):
    """A loop with one input under a PI on the first reading, whose `tracking` unwinds it."""

    model: rs.Plant
    true: rs.Plant
    detector: rs.Detector
    gains: tuple
    attacked: list
    actuator: float
    copy: np.ndarray
    bands: dict

    def analysis(self, horizon):
        p, i, tracking = self.gains
        inputs = {"inputs": ["y[0]", "u[0]"], "outputs": "u[0]"}
        pi = ct.ss(1 - tracking, [[tracking * p - i, tracking]], 1, [[-p, 0]], True, **inputs)
        plain = {x: ends for x, ends in self.bands.items() if not x.startswith("x")}
        alarms = [rs.LimitAlarm(plain)] if plain else []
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
        """The next (x, x̂, copy, integrator) and the signals, in NumPy or CVXPY."""
        (x, estimate, copy, z), (p, i, tracking), model = states, self.gains, self.model
        y = self.true.C @ x + added
        command = z - p * y[:1]
        u, r = clipped(command), y - model.C @ estimate
        following = (
            self.true.F @ x + self.true.G @ (u + push(u)) + v,
            model.F @ estimate + model.G @ u + self.detector.observer.gain @ r,
            model.F @ copy + model.G @ u + self.copy @ (y - model.C @ copy),
            z - i * y[:1] + tracking * (u - command),
        )
        return following, {"r": r, "command": command, "u[0]": u, "y[0]": y[:1], "x[0]": copy[:1]}

    @property
    def cuts(self):
        return np.cumsum([0, self.true.nstates, self.model.nstates, self.model.nstates, 1])

    def parts(self, stacked):
        return [stacked[a:b] for a, b in itertools.pairwise(self.cuts)]

    def linear(self):
        """The attack-free loop's matrix, and how the sources of noise enter it."""
        size, n, factor = self.cuts[-1], self.true.nstates, physical_loop.joint_noise(self.true)
        unit = np.eye(size + len(factor))
        noise = factor @ unit[size:]
        following = self.step(self.parts(unit), noise[:n], noise[n:], lambda u: 0, lambda u: u)[0]
        return np.hsplit(np.vstack(following), [size])

    def start(self):
        A, B = self.linear()
        return np.linalg.qr(np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(900)]).T)[
            1
        ].T

    @property
    def range(self):
        ends = (self.model.input_range or {}).get("u[0]", (None, None))
        return [far if end is None else end for end, far in zip(ends, (-1e4, 1e4), strict=True)]

    def patterns(self, steps, sign, risk):
        """The reach of the first true output, for every pattern of clipping, first for none."""
        (low, high), count, n, m = self.range, steps + 1, self.true.nstates, self.model.noutputs
        slope, offset, least, most = (cp.Parameter(count) for _ in range(4))
        first, g, push = cp.Variable(self.cuts[-1]), cp.Variable((n + m, count)), cp.Variable(count)
        noise, zeta, u = (
            physical_loop.joint_noise(self.true) @ g,
            cp.Variable((m, count)),
            cp.Variable(count),
        )
        added = noise[n:] + np.diag(np.isin(range(m), self.attacked) * 1.0) @ cp.Variable(
            (m, count)
        )
        s = cp.Variable((self.cuts[-1], count))
        following, signals = self.step(
            self.parts(s), noise[:n], added, lambda _: push[None], lambda _: u[None]
        )
        command = signals["command"][0]
        constraints = [
            s[:, 0] == self.start() @ first,
            s[:, 1:] == cp.vstack(following)[:, :-1],
            cp.norm(cp.hstack([first, cp.vec(g, order="F")])) <= scipy.stats.norm.isf(risk),
            signals["r"] == physical_loop.root(self.detector.residual_covariance) @ zeta,
            u == cp.multiply(slope, command) + offset,
            *(least <= command, command <= most, cp.abs(push) <= self.actuator),
            *(low <= u + push, u + push <= high),
            *physical_loop._quiet(self.detector, zeta, True),
        ]
        for label, (below, above) in self.bands.items():
            constraints += [signals[label] >= below] * (below is not None)
            constraints += [signals[label] <= above] * (above is not None)
        problem = cp.Problem(cp.Maximize(sign * self.true.C[0] @ s[:n, -1]), constraints)
        table = {0: (1, 0, low, high), -1: (0, low, -1e4, low), 1: (0, high, high, 1e4)}
        for pattern in itertools.product(table, repeat=count):
            slope.value, offset.value, least.value, most.value = np.transpose(
                [table[x] for x in pattern]
            )
            yield physical_loop.solved(problem)

    def replayed(self, attack):
        """The first true output at the end, and whether anything alarmed."""
        (low, high), signals = self.range, []
        copy = attack.script.copies[0] if len(attack.script.copies) else attack.initial_estimate
        states = (
            attack.initial_state,
            attack.initial_estimate,
            copy,
            attack.initial_controller_state,
        )
        records = attack.process_noise, attack.sensor_noise + attack.attack, attack.actuator_attack
        for v, added, push in zip(*(x.T for x in records), strict=True):
            output = self.true.C[0] @ states[0]
            states, now = self.step(
                states,
                v,
                added,
                lambda u, a=push: (u + a).clip(low, high) - u,
                lambda u: u.clip(low, high),
            )
            signals.append(now)
        residuals = np.c_[attack.prelude, np.transpose([now["r"] for now in signals])]
        alarmed = self.detector.evaluate(residuals).alarms.any()
        for label, (below, above) in self.bands.items():
            values = np.array([now[label] for now in signals])
            alarmed |= (values < (below or -np.inf)).any() or (values > (above or np.inf)).any()
        return output, alarmed


def drawn_case(seed, features, kind="chi_squared", unit=1.0):
    """A stable loop with some of: ranges, true, alarms, protected, actuator and unstable."""
    rng = np.random.default_rng(seed)
    while True:
        n, m = rng.integers(1, 4), 1 + ("protected" in features)
        F = rng.normal(size=(n, n))
        F *= (1.05 if "unstable" in features else rng.uniform(0.6, 0.97)) / abs(
            np.linalg.eigvals(F)
        ).max()
        G, C = rng.normal(size=(n, 1)), rng.normal(size=(m, n))
        gains = rng.normal() * np.array([0.5, 0.1]) / unit, rng.choice([0, 0.3])
        noise = 0.02 * unit**2, 0.1 * unit**2
        model = true = rs.Plant.from_matrices(F, G * unit, C, *noise)
        if "true" in features:
            true = rs.Plant.from_matrices(0.97 * F, 1.15 * G * unit, C, *noise)
        observer = rs.LuenbergerObserver.kalman(model)
        copy = observer.gain * 0.5
        if "unstable" not in features:
            copy = copy * (np.arange(m) > 0)
        detector = rs.ChiSquaredDetector(observer, 0.02)
        case = Case(model, true, detector, (*gains[0], gains[1]), [0], 0.0, copy, {})
        own = case._replace(true=model)
        if max(abs(np.linalg.eigvals(x.linear()[0])).max() for x in (case, own)) < 0.98:
            break
    start = case.parts(case.start())
    spread = (
        np.linalg.norm(start[3] - case.gains[0] * C[:1] @ start[0])
        + abs(case.gains[0]) * 0.32 * unit
    )

    def ends(size):
        pair = size * rng.uniform(1, 2.5, 2) * [-1, 1]
        return tuple(
            None if rng.random() < 0.15 and i == seed % 2 else x for i, x in enumerate(pair)
        )

    ranges = {"u[0]": ends(spread)} if "ranges" in features else None
    ranged = rs.Plant.from_matrices(F, G * unit, C, *noise, input_range=ranges)
    sizes = {"u[0]": 1.5 * spread, "y[0]": unit, "x[0]": np.linalg.norm(start[2][0])}
    return case._replace(
        model=ranged,
        true=ranged if true is model else true,
        detector=plants.make_detector(kind, rs.LuenbergerObserver(ranged, observer.gain)),
        actuator=0.5 * spread * ("actuator" in features),
        bands={
            x: ends(size)
            for x, size in sizes.items()
            if "alarms" in features and rng.random() < 0.7
        },
    )


def unstable_oven_analysis(horizon=None):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(oven(1.02)), 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=PI, horizon=horizon)
