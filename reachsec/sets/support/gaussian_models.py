"""Gaussian models of bounded inputs, for the search in `reweighting.py`.

Each round of that search replaces every bounded input by a Gaussian one, with a mean and a
covariance at each sample. A smoother then finds new gains g, and the input that goes with them is

    u = mean + covariance @ g.

A model chooses its mean and covariance so that, round by round, u becomes the point of its set that
reaches furthest along g. There are two kinds:

`ReweightedInput`
    It serves a set in which only lengths matter: a ball, or the attacks that a detector with memory
    lets through. The mean is zero, and the variance is (best length of u) / |g|.
`InteriorPointInput`
    It serves a narrow ball (`BallInput`), a polytope (`PolytopeInput`), or many intervals at once
    (`IntervalInputs`). The formula for u is then a primal-dual Newton step on the conditions for
    the best u, which a barrier keeps smooth. Each sample limits its own step. See Wright,
    Primal-Dual Interior-Point Methods, 1997.

The `gains` and `inputs` that the methods take are those of the whole u, as (lag, entry). A model
reads its own `span` of the entries. In the subscripts of `einsum`, k is the lag, i and j are
entries, and v is a corner or a side of a polytope.
"""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.sets.inputs import Input, Polytope, norms, unit_rows
from reachsec.sets.past import Past
from reachsec.sets.windows import WindowMultipliers

# Some entries of u.
Entries = slice | list[int]


class ReweightedInput:
    """An input in a symmetric set, cut into groups of entries that each have one variance.

    Without a `basis`, the whole input is one group. With a basis T, each entry of T⁻¹ u is a group,
    and the gains and inputs that the methods take are written in that basis.

    Attributes
    ----------
    groups : list of slice
        The entries of u in each group.
    radius : float
        The largest length that the input can have at one sample.
    """

    def __init__(self, bounded_input: Input, span: slice, basis: Array | None) -> None:
        self.span = span
        self.basis = basis
        self.groups = [span] if basis is None else _single_entries(span)
        self.radius = bounded_input.radius
        self._input = bounded_input
        self._inverse_basis = None if basis is None else np.linalg.inv(basis)
        self._window_multipliers: WindowMultipliers | None = None

    def group_lengths(self, sequence: Array) -> Array:
        """Return the length of each group in a sequence of gains or inputs, as (lag, group)."""
        entries = sequence[:, self.span]
        if self.basis is None:
            return norms(entries)[:, None]
        return abs(entries)

    def best_lengths(self, gains: Array, weights: Array) -> Array:
        """Return each group's length in the input that reaches furthest, as (lag, group).

        Each group's gain is first stretched to the length in `weights`, which are (lag, group).
        """
        if self._input.is_memoryless:
            return np.full(weights.shape, self.radius)
        oracle = self._input.oracle
        if oracle is None:
            return self._lengths_within_windows(weights[:, 0])[:, None]

        input_gains = gains[:, self.span]
        if self._inverse_basis is None:
            # A zero gain has no direction, and by symmetry any will do.
            has_direction = input_gains.any(1, keepdims=True)
            directions = unit_rows(np.where(has_direction, input_gains, 1.0))
            _, best_input = oracle.support(directions * weights)
            return norms(best_input)[:, None]
        stretched_gains = np.copysign(weights, input_gains)
        _, best_input = oracle.support(stretched_gains @ self._inverse_basis)
        return abs(best_input @ self._inverse_basis.T)

    # The windows' multipliers are kept from one round of the search to the next, so each round
    # needs only this many updates of them.
    WINDOW_UPDATES = 8

    def _lengths_within_windows(self, weights: Array) -> Array:
        """Return nearly the best lengths under the budgets of sliding windows, as (lag,)."""
        if self._window_multipliers is None:
            self._window_multipliers = WindowMultipliers(self._input.budgets, weights)
        self._window_multipliers.change_weights(weights)
        self._window_multipliers.improve(self.WINDOW_UPDATES)
        return self._window_multipliers.lengths()


class InteriorPointInput(ABC):
    """An input that takes interior-point steps. Each round calls `gaussian`, and then `step`."""

    # The number of terms that it adds to the bound at each lag.
    term_count = 1

    def __init__(self, span: slice) -> None:
        self.span: Entries = span
        self._single_entries = _single_entries(span)
        self._upper_triangle = np.triu_indices(span.stop - span.start)

    @property
    def pairs(self) -> list[tuple[slice, slice]]:
        """Each pair of the input's entries once, in the order of a covariance's upper triangle."""
        return list(itertools.combinations_with_replacement(self._single_entries, 2))

    @abstractmethod
    def support(self, gains: Array) -> float:
        """Return the most that the input can add along the gains, over all lags."""

    @abstractmethod
    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """Return the mean, as (lag, entry), and the covariances, as (lag, pair), of the next step.

        The step aims at the best input under a barrier of this weight, in the functional's units.
        """

    @abstractmethod
    def step(self, gains: Array) -> Array:
        """Move towards ``mean + covariance @ gains``, and return that target, as (lag, entry)."""

    @abstractmethod
    def relative_size(self, inputs: Array) -> float:
        """Return the size of the inputs relative to the set, which is 1 on its boundary."""


class BallInput(InteriorPointInput):
    """An input in a ball, scaled here to the unit ball.

    With a barrier β, the support |g| is smoothed to s = sqrt(|g|² + β²), and the best input solves
    s u = g. Newton's step on that equation, with both u and g as variables, is

        u⁺ = (I - u h') g⁺ / s + u h' h,    where h = g / s.

    The matrix u h' is made symmetric, so that it gives a covariance. From u = 0 this is a step of
    reweighting. But reweighting crawls wherever a gain vanishes, as it does at each sample at which
    a clip or an alarm holds the input back, and this step does not.
    See Chan, Golub and Mulet, SIAM J. Sci. Comput. 20, 1999.
    """

    # The input moves this share of the way to its target, which keeps it off the boundary.
    STEP_SHARE = 0.8

    def __init__(self, radius: float, span: slice, gains: Array, inputs: Array | None) -> None:
        """Start from some gains, and from the centre unless there are `inputs` to start from."""
        super().__init__(span)
        self._radius = radius
        self._gains = radius * gains[:, span]
        if inputs is None:
            self._position = np.zeros_like(self._gains)
        else:
            self._position = self.STEP_SHARE * inputs[:, span] / radius

    def support(self, gains: Array) -> float:
        """Return the radius times the sum of the gains' lengths."""
        return float(self._radius * norms(gains[:, self.span]).sum())

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """Return the mean u h' h and the covariance (I - u h') / s, scaled back to the radius."""
        smoothed_lengths = np.hypot(norms(self._gains), barrier)[:, None]
        headings = self._gains / smoothed_lengths
        coupling = self._position[:, :, None] * headings[:, None]
        coupling = (coupling + coupling.swapaxes(1, 2)) / 2
        identity = np.eye(headings.shape[1])
        self._mean = np.einsum("kij,kj->ki", coupling, headings)
        self._covariance = (identity - coupling) / smoothed_lengths[..., None]
        covariances = self._covariance[:, *self._upper_triangle]
        return self._radius * self._mean, self._radius**2 * covariances

    def step(self, gains: Array) -> Array:
        """Move towards the point of the ball that is nearest the target, and return the target."""
        self._gains = self._radius * gains[:, self.span]
        target = self._mean + np.einsum("kij,kj->ki", self._covariance, self._gains)
        target_in_ball = target / np.maximum(1, norms(target))[:, None]
        self._position += self.STEP_SHARE * (target_in_ball - self._position)
        return self._radius * target

    def relative_size(self, inputs: Array) -> float:
        """Return the largest length of the input, over the radius."""
        return float(norms(inputs[:, self.span]).max() / self._radius)


class PolytopeInput(InteriorPointInput):
    """An input in an interval or a polygon, as a mixture ``u = Σ λ c`` of the corners c.

    The shares λ are positive and sum to 1. A corner's *slack* s is how far c·g falls short of a
    common level. At the best input only corners without slack have a share, and a barrier β smooths
    that to λ s = β. Newton's step on this equation is

        λ⁺ = λ + β / s - (λ / s) s⁺,    where s⁺ = level - c·g⁺,

    and the level is the one at which the new shares sum to 1. So u⁺ is affine in g⁺. In the code,
    β / s is the `centring` and λ / s the `sensitivity`, and both have the shape (lag, corner).
    """

    # An infinite end of an interval is put this many times further out than the signal goes.
    FAR = 100.0
    # At the start, a corner counts as at least this share of the furthest one's distance from zero.
    LEAST_DISTANCE = 1e-4

    def __init__(self, polytope: Polytope, span: slice, count: int, signal_size: float) -> None:
        """Model `count` lags. Without the polytope, the signal would reach about `signal_size`."""
        super().__init__(span)
        corners = polytope.by_lag(count)
        finite_size = abs(corners[np.isfinite(corners)]).max(initial=0.0)
        far_end = self.FAR * max(signal_size, finite_size)
        self._corners = corners.clip(-far_end, far_end)

        # Shares that fall with a corner's distance from zero start the input near zero.
        distances = np.linalg.norm(self._corners, axis=2)
        least_distances = self.LEAST_DISTANCE * distances.max(1, keepdims=True)
        nearness = 1 / (distances + least_distances)
        self._shares = nearness / nearness.sum(1, keepdims=True)
        self._slacks: Array | None = None

    def support(self, gains: Array) -> float:
        """Return the sum, over the lags, of the most that any corner adds."""
        by_corner = np.einsum("kvi,ki->vk", self._corners, gains[:, self.span], order="C")
        return float(by_corner.max(0).sum())

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """Return the constant term of Newton's step for u, and its matrix on the new gains."""
        if self._slacks is None:
            self._slacks = barrier / self._shares
        self._sensitivity = self._shares / self._slacks
        self._centring = barrier / self._slacks

        # Measuring the corners from this weighted centre takes the level out of the step.
        centre_weights = self._sensitivity / self._sensitivity.sum(1, keepdims=True)
        centre = np.einsum("kv,kvi->ki", centre_weights, self._corners)
        self._offsets = self._corners - centre[:, None]

        mean = np.einsum("kv,kvi->ki", self._shares, self._corners)
        mean += np.einsum("kv,kvi->ki", self._centring, self._offsets)
        covariance = np.einsum("kv,kvi,kvj->kij", self._sensitivity, self._offsets, self._offsets)
        return mean, covariance[:, *self._upper_triangle]

    # In one round, a corner's share or slack falls by at most this factor, so it stays positive.
    LARGEST_FALL = 4.0

    def step(self, gains: Array) -> Array:
        """Move the shares and slacks as far as they may go, and return the full step's input."""
        assert self._slacks is not None
        level = self._centring.sum(1, keepdims=True) / self._sensitivity.sum(1, keepdims=True)
        target_slacks = level - np.einsum("kvi,ki->kv", self._offsets, gains[:, self.span])
        target_shares = self._shares + self._centring - self._sensitivity * target_slacks

        self._slacks = np.maximum(target_slacks, self._slacks / self.LARGEST_FALL)
        shares = np.maximum(target_shares, self._shares / self.LARGEST_FALL)
        self._shares = shares / shares.sum(1, keepdims=True)
        return np.einsum("kv,kvi->ki", target_shares, self._corners)

    # An end at zero gets this share of the interval's width as room, so that a ratio stays finite.
    LEAST_ROOM = 1e-6

    def relative_size(self, inputs: Array) -> float:
        """Return the size of the inputs relative to an interval, or roughly to a polygon.

        An interval is seen from zero. A polygon need not hold zero, so no scale may fit every
        sample. It gives 1 plus the mean distance past its sides, relative to its size.
        """
        values = inputs[:, self.span]
        if values.shape[1] == 1:
            low = self._corners[:, 0]
            high = self._corners[:, 1]
            room = np.where(values > 0, high, -low)
            room = np.maximum(room, self.LEAST_ROOM * (high - low))
            return float((abs(values) / room).max())
        normals, side_levels = self._sides
        oversteps = np.einsum("vki,ki->vk", normals, values) - side_levels
        return 1 + float(oversteps.max(0).mean())

    @property
    @cached
    def _sides(self) -> tuple[Array, Array]:
        """The polygon as ``normal·u ≤ level``, with the shapes (side, lag, 2) and (side, lag).

        Each normal has the length 1 over the polygon's size. The corners go round it in order.
        """
        corners = np.ascontiguousarray(self._corners.swapaxes(0, 1))
        edges = np.roll(corners, -1, axis=0) - corners
        # A quarter turn takes an edge (x, y) to the normal (y, -x), which may still point inwards.
        turned_edges = edges[..., ::-1].reshape(-1, 2) * [1, -1]
        normals = unit_rows(turned_edges).reshape(edges.shape)
        outwards = corners - corners.mean(0)
        normals *= np.sign((normals * outwards).sum(2, keepdims=True))
        normals /= np.ptp(corners, axis=0).max(1, keepdims=True)
        return normals, (normals * corners).sum(2)


class IntervalInputs(InteriorPointInput):
    """Scalar inputs that each lie in a fixed interval which holds zero, side by side.

    Each is a ball of one dimension around the middle of its interval, and takes the step of a
    `BallInput`. The `entries` are their places in u, and `ends` has the shape (input, 2).
    """

    def __init__(self, entries: Entries, ends: Array, gains: Array, inputs: Array | None) -> None:
        """Start from some gains, and from zero unless there are `inputs` to start from."""
        self.span = entries
        self.term_count = len(ends)
        self._lows, self._highs = ends.T
        self._middles = (self._lows + self._highs) / 2
        self._radii = (self._highs - self._lows) / 2
        self._gains = self._radii * gains[:, entries]
        first_values = np.zeros_like(self._gains) if inputs is None else inputs[:, entries]
        self._positions = BallInput.STEP_SHARE * (first_values - self._middles) / self._radii

    @property
    def pairs(self) -> list[tuple[slice, slice]]:
        """Each input with itself, as the inputs are independent."""
        assert isinstance(self.span, list)
        return [(slice(entry, entry + 1),) * 2 for entry in self.span]

    def support(self, gains: Array) -> float:
        """Return the sum, over the lags and the inputs, of the most that either end adds."""
        own_gains = gains[:, self.span]
        return float((own_gains @ self._middles + abs(own_gains) @ self._radii).sum())

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """Return the means and the variances, both as (lag, input)."""
        smoothed_lengths = np.sqrt(np.square(self._gains) + barrier**2)
        headings = self._gains / smoothed_lengths
        couplings = self._positions * headings
        self._means = couplings * headings
        self._variances = (1 - couplings) / smoothed_lengths
        return self._middles + self._radii * self._means, self._radii**2 * self._variances

    def step(self, gains: Array) -> Array:
        """Move towards the point of each interval that is nearest its target, and return those."""
        self._gains = self._radii * gains[:, self.span]
        targets = self._means + self._variances * self._gains
        self._positions += BallInput.STEP_SHARE * (targets.clip(-1, 1) - self._positions)
        return self._middles + self._radii * targets

    def relative_size(self, inputs: Array) -> float:
        """Return the size of the inputs relative to their intervals, as seen from zero."""
        values = inputs[:, self.span]
        least_rooms = 2 * PolytopeInput.LEAST_ROOM * self._radii
        upwards = values.max(axis=0) / np.maximum(self._highs, least_rooms)
        downwards = values.min(axis=0) / np.minimum(self._lows, -least_rooms)
        return float(max(upwards.max(), downwards.max()))


class PastInput:
    """A system's past, whose history is modelled as a single sample of many intervals.

    The gains and the histories that the methods take and return are vectors, as in `Past`.
    """

    def __init__(self, past: Past, gains: Array, history: Array | None) -> None:
        """Start from some gains, and from rest unless there is a `history` to start from."""
        self._generators = past.generators
        first_inputs = None if history is None else history[None]
        self._intervals = IntervalInputs(slice(None), past.ends, gains[None], first_inputs)

    def support(self, gains: Array) -> float:
        """Return the most that a history can add along the gains."""
        return self._intervals.support(gains[None])

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """Return the mean and the covariance that the next step gives to the first state."""
        (means,), variances = self._intervals.gaussian(barrier)
        factor = self._generators * np.sqrt(variances)
        return self._generators @ means, factor @ factor.T

    def step(self, gains: Array) -> Array:
        """Take that step, and return its history."""
        return self._intervals.step(gains[None])[0]

    def relative_size(self, history: Array) -> float:
        """Return the size of a history relative to its intervals, which is 1 on their boundary."""
        return self._intervals.relative_size(history[None])


def _single_entries(span: slice) -> list[slice]:
    """Return a slice for each entry of a span."""
    return [slice(entry, entry + 1) for entry in range(span.start, span.stop)]
