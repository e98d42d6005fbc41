"""A loop in service, written from its physics, and its reach by direct sums and by a cone program.

    x⁺ = F x + G (u + a) + E d + v,      y = C x + D (u + a) + H d + η + δ
    x̂⁺ = F x̂ + G u + E meter + L r,      r = y - C x̂ - D u - H meter

Nothing here calls the package. The equations stand once, in `ServiceLoop.sample`. A replay steps
them, with their clips, and the sums and the cone program use the matrices that they give.

The signals that drive the loop are the noise "v" and "eta", the disturbances "d", the set points
"w", and the attacker's: "delta" on the readings, "a" on the actuators, and "forged" on the meters.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.stats

from tests.reference.physical_loop import Loop, no_alarm, root, solved

# The past is followed until the slowest mode has decayed to this share.
FORGOTTEN = 1e-7
# A cone program moves the disturbances at each of this many samples before the attack. Earlier,
# where only slow modes remember them, it holds them over stretches that grow by `STRETCH`.
RECENT_SAMPLES = 300
STRETCH = 1.01


class Process(NamedTuple):
    """A plant's matrices. `noise` is a factor of the covariance of (v, η)."""

    F: np.ndarray
    G: np.ndarray
    E: np.ndarray
    C: np.ndarray
    D: np.ndarray
    H: np.ndarray
    noise: np.ndarray


class Law(NamedTuple):
    """A controller, z⁺ = A z + Σ B[name] signal and u = C z + Σ D[name] signal.

    It may read "xhat", "r", "y", "meter" and "w", and in B alone the clipped command "u".
    """

    A: np.ndarray
    B: dict
    C: np.ndarray
    D: dict


class Band(NamedTuple):
    """The levels of a limit alarm on one entry of a signal."""

    signal: str
    index: int
    low: float
    high: float


def most_along(gains, ranges):
    """Return the most that signals in (low, high) ranges add, for gains as (..., signal)."""
    return np.maximum(gains * ranges[:, 0], gains * ranges[:, 1]).sum(axis=-1)


@dataclass
class ServiceLoop:
    """A plant, its observers and its controller, and what moves them.

    Attributes
    ----------
    model, actual : Process
        What the observers assume, and what runs. The actual plant's further disturbances are last.
    ranges : dict
        The (low, high) of each entry of "d", "w" and "a".
    is_measured, is_forged, is_attacked : ndarray
        Which disturbances have a meter, and which meters and sensors are attacked.
    alarm_gain, alarm_reads : ndarray or None
        The gain of a second observer, whose estimate is "xalarm", and the meters that it reads.
    clips : ndarray or None
        The (low, high) of each command.
    """

    model: Process
    actual: Process
    L: np.ndarray
    law: Law
    ranges: dict
    is_measured: np.ndarray
    is_forged: np.ndarray
    is_attacked: np.ndarray
    alarm_gain: np.ndarray | None = None
    alarm_reads: np.ndarray | None = None
    bands: list = field(default_factory=list)
    clips: np.ndarray | None = None

    @cached_property
    def state_sizes(self):
        n = len(self.model.F)
        alarm_states = 0 if self.alarm_gain is None else n
        return {"x": len(self.actual.F), "xhat": n, "z": len(self.law.A), "xalarm": alarm_states}

    @cached_property
    def drive_sizes(self):
        m = len(self.model.C)
        sizes = {"v": len(self.actual.F), "eta": m, "delta": m, "forged": len(self.is_measured)}
        return sizes | {name: len(ranges) for name, ranges in self.ranges.items()}

    @property
    def size(self):
        return sum(self.state_sizes.values())

    @property
    def all_ranges(self):
        """The `ranges`, and those of the forged meters."""
        meter_ranges = self.ranges["d"][: len(self.is_forged)]
        return self.ranges | {"forged": meter_ranges * self.is_forged[:, None]}

    # The equations

    def _signals(self, state, drives, u, is_under_attack, clips):
        """Return every signal of one sample, with the next state, if the clipped command is u."""
        x, xhat, z, xalarm = _split(state, self.state_sizes).values()
        model = self.model
        actual = self.actual
        d = drives["d"]

        meter = self.is_measured[:, None] * d[: len(self.is_measured)]
        if is_under_attack:
            meter = np.where(self.is_forged[:, None], drives["forged"], meter)
        got = _clipped(u + drives["a"], clips)
        true = actual.C @ x + actual.D @ got + actual.H @ d
        y = true + drives["eta"] + drives["delta"]
        r = y - model.C @ xhat - model.D @ u - model.H @ meter
        signals = {"x": x, "xhat": xhat, "true": true, "y": y, "r": r, "meter": meter}
        signals |= {"u": u, "got": got, "w": drives["w"]}
        if len(x) == len(xhat):
            signals["e"] = x - xhat

        law = self.law
        signals["asked"] = law.C @ z + sum(gain @ signals[name] for name, gain in law.D.items())
        following = [
            actual.F @ x + actual.G @ got + actual.E @ d + drives["v"],
            model.F @ xhat + model.G @ u + model.E @ meter + self.L @ r,
            law.A @ z + sum(gain @ signals[name] for name, gain in law.B.items()),
        ]
        if self.alarm_gain is not None:
            known = self.alarm_reads[:, None] * meter
            yalarm = model.C @ xalarm + model.D @ u + model.H @ known
            correction = self.alarm_gain @ (y - yalarm)
            following.append(model.F @ xalarm + model.G @ u + model.E @ known + correction)
            signals |= {"xalarm": xalarm, "yalarm": yalarm}
        return signals | {"next": np.vstack(following)}

    def _with_zeros(self, drives, trials):
        return {name: np.zeros((size, trials)) for name, size in self.drive_sizes.items()} | drives

    @cached_property
    def _algebraic_inverse(self):
        """The matrix that takes what is asked while u = 0 to the u that is itself asked for."""
        k = self.model.G.shape[1]
        at_rest = np.zeros((self.size, k))
        asked = self._signals(at_rest, self._with_zeros({}, k), np.eye(k), False, None)["asked"]
        assert self.clips is None or not asked.any(), "a clip cannot lie in an algebraic loop"
        return np.linalg.inv(np.eye(k) - asked)

    def sample(self, state, drives, is_under_attack, may_clip=True):
        """Return one sample's signals as (entries, trials). Drives that are left out are zero."""
        clips = self.clips if may_clip else None
        drives = self._with_zeros(drives, state.shape[1])
        no_command = np.zeros_like(drives["a"])
        asked = self._signals(state, drives, no_command, is_under_attack, None)["asked"]
        u = _clipped(self._algebraic_inverse @ asked, clips)
        return self._signals(state, drives, u, is_under_attack, clips)

    def replay(self, start, records):
        """Return each signal of an attack as (entries, time), for records of that shape."""
        state = start[:, None]
        samples = []
        for index in range(records["delta"].shape[1]):
            drives = {name: record[:, [index]] for name, record in records.items()}
            samples.append(self.sample(state, drives, is_under_attack=True))
            state = samples[-1]["next"]
        return {name: np.hstack([sample[name] for sample in samples]) for name in samples[0]}

    def _matrices(self, is_under_attack):
        sizes = {"state": self.size} | self.drive_sizes
        drives = _split(np.eye(sum(sizes.values())), sizes)
        signals = self.sample(drives.pop("state"), drives, is_under_attack, may_clip=False)
        D = {name: _split(rows, sizes, axis=1) for name, rows in signals.items()}
        C = {name: blocks.pop("state") for name, blocks in D.items()}
        return Loop(C.pop("next"), D.pop("next"), C, D)

    @cached_property
    def honest(self):
        """The matrices of the linear loop before the attack."""
        return self._matrices(is_under_attack=False)

    @cached_property
    def attacked(self):
        """The matrices of the linear loop once the attacked meters are forged."""
        return self._matrices(is_under_attack=True)

    # The start of an attack on the running plant

    @cached_property
    def residual_covariance(self):
        """The covariance that the detector expects."""
        F, _, _, C, _, _, noise = self.model
        v, eta = np.split(noise, [len(F)])
        drive = v - self.L @ eta
        P = scipy.linalg.solve_discrete_lyapunov(F - self.L @ C, drive @ drive.T)
        return C @ P @ C.T + eta @ eta.T

    def _on_noise(self, blocks):
        """Return the gain from white sources, given the gains from each drive."""
        return np.hstack([blocks["v"], blocks["eta"]]) @ self.actual.noise

    @cached_property
    def start_factor(self):
        """A factor of the state's steady covariance without an attack."""
        drive = self._on_noise(self.honest.B)
        return root(scipy.linalg.solve_discrete_lyapunov(self.honest.A, drive @ drive.T))

    @property
    def radius(self):
        """The spectral radius without an attack."""
        return abs(np.linalg.eigvals(self.honest.A)).max()

    @property
    def service_ranges(self):
        return np.vstack([self.ranges["d"], self.ranges["w"]])

    @cached_property
    def past(self):
        """What each disturbance and set point leaves in the state, as (lag, state, entry)."""
        lags = self.size + np.log(FORGOTTEN) / np.log(max(self.radius, 0.5))
        responses = np.hstack([self.honest.B["d"], self.honest.B["w"]])[None]
        power = self.honest.A
        while len(responses) < lags:
            responses = np.concatenate([responses, power @ responses])
            power = power @ power
        return responses[: int(lags) + 1]

    @cached_property
    def scales(self):
        """The usual size of each state, which the solver needs to be near 1."""
        swings = (abs(self.past) @ abs(self.service_ranges).max(axis=1)).sum(axis=0)
        sizes = swings + np.linalg.norm(self.start_factor, axis=1)
        return np.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max())

    def _left_by_past(self):
        """Return the state that disturbances and set points have left, and their constraints."""
        firsts = list(range(min(RECENT_SAMPLES, len(self.past))))
        while firsts[-1] * STRETCH + 1 < len(self.past):
            firsts.append(int(firsts[-1] * STRETCH) + 1)
        generators = np.hstack(np.add.reduceat(self.past, firsts))
        low, high = np.tile(self.service_ranges, (len(firsts), 1)).T
        shares = cp.Variable(len(low), nonneg=True)
        return generators @ low + generators * (high - low) @ shares, [shares <= 1]

    def rarity(self, start, v, eta, tolerance):
        """Return how many standard deviations out a start and its noise are, after any past."""
        sources, *_ = np.linalg.lstsq(self.actual.noise, np.vstack([v, eta]), rcond=None)
        start_sources = cp.Variable(self.size)
        left, constraints = self._left_by_past()
        miss = (left + self.start_factor @ start_sources - start) / self.scales
        problem = cp.Problem(
            cp.Minimize(cp.norm(start_sources)), [*constraints, cp.abs(miss) <= tolerance]
        )
        return np.hypot(solved(problem), np.linalg.norm(sources))

    # Reaches

    def noise_balls(self, p):
        """Return factors of the ellipsoids that hold v, and η, with a probability p."""
        factors = {}
        for name, rows in zip(
            ["v", "eta"], np.split(self.actual.noise, [len(self.actual.F)]), strict=True
        ):
            level = scipy.stats.chi2.ppf(p, np.linalg.matrix_rank(rows))
            factors[name] = root(rows @ rows.T) * level**0.5
        return factors

    def summed(self, signal, weights, steps, threshold=None, *, risk=None, p=None):
        """Return the reach of `weights @ signal` at the samples 0 to `steps`, by direct sums.

        With the `threshold` of a chi-squared detector, all sensors are attacked, and else nothing
        is. With `risk` the loop is running, and with `p` it starts at rest. No band or clip counts.
        """
        loop = self.honest if threshold is None else self.attacked
        A = loop.A
        B = loop.B
        row = weights @ loop.C[signal]
        direct = {name: weights @ block for name, block in loop.D[signal].items()}
        if threshold is not None:
            # The attacker picks δ so that the residual is what it wants, and so drives that.
            to_delta = np.linalg.inv(loop.D["r"]["delta"])
            silent = root(self.residual_covariance * threshold)

            def with_forged_residual(on_state, on_drives):
                on_residual = on_drives["delta"] @ to_delta
                rest = {name: on_drives[name] - on_residual @ loop.D["r"][name] for name in B}
                return on_state - on_residual @ loop.C["r"], rest | {"delta": on_residual @ silent}

            row, direct = with_forged_residual(row, direct)
            A, B = with_forged_residual(A, B)

        rows = [row]
        for _ in range(steps):
            rows.append(rows[-1] @ A)
        rows = np.array(rows)
        gains = {name: np.vstack([direct[name], rows[:-1] @ B[name]]) for name in B}

        moving = ["d", "w"] if threshold is None else self.all_ranges
        pushes = sum(most_along(gains[name], self.all_ranges[name]) for name in moving)
        if threshold is not None:
            pushes += np.linalg.norm(gains["delta"], axis=1)
        if risk is None:
            for name, factor in self.noise_balls(p).items():
                pushes += np.linalg.norm(gains[name] @ factor, axis=1)
            return pushes.cumsum()

        variances = (self._on_noise(gains) ** 2).sum(axis=1).cumsum()
        variances += ((rows @ self.start_factor) ** 2).sum(axis=1)
        from_past = [most_along(row @ self.past, self.service_ranges).sum() for row in rows]
        return pushes.cumsum() + from_past + scipy.stats.norm.isf(risk) * np.sqrt(variances)

    def cone_reach(self, detector, signal, weights, steps, *, risk=None, p=None):
        """Return the most that `weights @ signal` can be at a sample with no alarm so far.

        The detector gives only its kind and its settings. No clip counts.
        """
        loop = self.attacked
        count = steps + 1
        states = np.diag(self.scales) @ cp.Variable((self.size, count))
        drives, constraints = self._noise_and_start(states[:, 0], count, risk, p)

        residual_factor = root(self.residual_covariance)
        injection_sizes = self.is_attacked * residual_factor.diagonal()
        drives["delta"] = np.diag(injection_sizes) @ cp.Variable((len(injection_sizes), count))
        for name, ranges in self.all_ranges.items():
            if ranges.any():
                low, high = ranges.T
                shares = cp.Variable((len(ranges), count), nonneg=True)
                constraints.append(shares <= 1)
                drives[name] = low[:, None] + np.diag(high - low) @ shares

        def response(on_states, on_drives):
            return on_states @ states + sum(on_drives[name] @ drives[name] for name in drives)

        def output(name):
            return response(loop.C[name], loop.D[name])

        if steps:
            misses = states[:, 1:] - response(loop.A, loop.B)[:, :-1]
            constraints.append(np.diag(1 / self.scales) @ misses == 0)
        zeta = cp.Variable(drives["delta"].shape)
        constraints.append(np.linalg.inv(residual_factor) @ output("r") == zeta)
        constraints += no_alarm(detector, zeta, risk is not None, self.residual_covariance)
        for name, index, low, high in self.bands:
            constraints += [output(name)[index] / end <= 1 for end in (low, high) if end]
        return solved(cp.Problem(cp.Maximize(weights @ output(signal)[:, -1]), constraints))

    def _noise_and_start(self, start, count, risk, p):
        """Return the noise by name, and the constraints on it and on the first state."""
        if risk is None:
            noise = {}
            constraints = [start == 0]
            for name, factor in self.noise_balls(p).items():
                sources = cp.Variable((len(factor), count))
                noise[name] = factor @ sources
                constraints.append(cp.norm(sources, axis=0) <= 1)
            return noise, constraints

        sources = cp.Variable((self.actual.noise.shape[1], count))
        start_sources = cp.Variable(self.size)
        left, constraints = self._left_by_past()
        all_sources = cp.hstack([start_sources, cp.vec(sources, order="F")])
        constraints += [
            (start - left - self.start_factor @ start_sources) / self.scales == 0,
            cp.norm(all_sources) <= scipy.stats.norm.isf(risk),
        ]
        v, eta = np.split(self.actual.noise, [len(self.actual.F)])
        return {"v": v @ sources, "eta": eta @ sources}, constraints


def _split(array, sizes, axis=0):
    """Split an array along an axis into the block of each signal, by name."""
    blocks = {}
    first = 0
    for name, size in sizes.items():
        part = slice(first, first + size)
        blocks[name] = array[:, part] if axis else array[part]
        first += size
    return blocks


def _clipped(commands, clips):
    return commands if clips is None else commands.clip(clips[:, :1], clips[:, 1:])
