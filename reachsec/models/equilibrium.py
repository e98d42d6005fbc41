"""An operating point as `control.find_operating_point` gives it, and whether the plant rests there.

The linear model cannot tell: it acts on deviations, and has lost the constant term that would move
it. The only evidence is the search's *residuals*. They are the derivative of each state, or for a
discrete system its change in one sample, and then the miss of each output that had a target. A
search by least squares reports success however large they are.

A residual is judged in its own state's units. It is harmless if it is rounding beside the terms of
its equation, or if the drift that it causes is lost in the process noise.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from reachsec.base.types import EPS, Array, Labels
from reachsec.errors import ModelError, warn


class Equilibrium(NamedTuple):
    """A point as python-control gives it, with None for each part that it lacks.

    Attributes
    ----------
    states, inputs, outputs
        The vectors, which are not checked yet.
    search
        The result of the search that found them.
    is_continuous
        Whether the search is known to have been on a continuous system.
    """

    states: Any
    inputs: Any
    outputs: Any = None
    search: OptimizeResult | None = None
    is_continuous: bool = False


def as_equilibrium(point: Any) -> Equilibrium:
    """Return a `control.OperatingPoint`, or the tuple (x, u[, y][, result]) that it unpacks to."""
    if isinstance(point, Equilibrium):
        return point
    vectors = point
    search = None
    if all(hasattr(point, part) for part in ("states", "inputs", "outputs")):
        vectors = (point.states, point.inputs, point.outputs)
        search = getattr(point, "result", None)
    elif isinstance(point, tuple) and point and isinstance(point[-1], OptimizeResult):
        vectors = point[:-1]
        search = point[-1]

    is_tuple = isinstance(vectors, tuple) and len(vectors) in (2, 3)
    # A search that fails gives None for each vector, unless it was asked for its result.
    is_empty = is_tuple and all(vector is None for vector in vectors)
    if is_empty or not getattr(search, "success", True):
        raise ModelError(
            "operating_point comes from a search that did not converge; start it from a better "
            "guess, or leave more states and inputs free"
        )
    if not is_tuple or np.ndim(vectors[0]) != 1:
        raise ModelError(
            "operating_point must be {label: value}, or the point that "
            f"control.find_operating_point found, got {point!r:.60}"
        )
    return Equilibrium(*vectors)._replace(search=search)


class LocalModel(NamedTuple):
    """The plant's F, G, R₁, sample time and state labels, with its x and u at the point."""

    F: Array
    G: Array
    process_noise: Array
    dt: float
    labels: Labels
    states: Array
    inputs: Array


def require_at_rest(equilibrium: Equilibrium, model: LocalModel) -> None:
    """Refuse a point whose search shows that the plant moves there.

    There are fewer residuals than states if the search left some states out. That gets a warning.
    """
    if equilibrium.search is None or not hasattr(equilibrium.search, "fun"):
        return
    n = len(model.F)
    residuals = np.ravel(equilibrium.search.fun)[:n]
    changes = residuals * _change_per_residual(equilibrium, model.dt)
    if len(residuals) == n:
        is_moving = _moving_states(changes, model)
        if is_moving.any():
            index = int(np.argmax(is_moving))
            subject = f"the state {model.labels[index]!r}, at {model.states[index]:g},"
            raise _no_equilibrium(subject, residuals[index])
        return

    # Nothing says which states these belong to, so each need only be harmless for one of them.
    for residual, change in zip(residuals, changes, strict=True):
        if all(_moving_states(change * unit, model).any() for unit in np.eye(n)):
            raise _no_equilibrium("a state", residual)
    warn(
        f"operating_point comes from a search that left some of the {n} states free to move, as "
        "deriv_indices does, so it may be no equilibrium; search on all of them, or if the plant "
        "does rest there, pass the point as {label: value}"
    )


def _change_per_residual(equilibrium: Equilibrium, dt: float) -> float:
    """Return how far a residual of 1 moves its state in one sample."""
    if equilibrium.is_continuous:
        return dt
    # A discrete plant may have been sampled from the system that was searched, so this is either 1
    # or dt. The success of a search for a root earns it the benefit of that doubt.
    is_least_squares = getattr(equilibrium.search, "method", "lm") == "lm"
    return max(1.0, dt) if is_least_squares else min(1.0, dt)


def _no_equilibrium(subject: str, residual: float) -> ModelError:
    return ModelError(
        f"operating_point is no equilibrium: the search left {subject} with a residual of "
        f"{residual:.3g}, so the plant would not stay there; leave more states, inputs "
        "or outputs free in control.find_operating_point, and linearise at the point that it finds"
    )


# The search stops at steps of about this share of the point, so it may leave as much of each term.
SEARCH_ERROR = 1e-8
# A state that no noise moves has only those terms to be judged by, so it is allowed more of them.
NOISELESS_ERROR = 1e-6
# If it rests at zero it has no scale at all. This is the search's rounding in numbers near one.
ROUNDING_AT_ZERO = 1e-13
# A drift of this share of the noise's standard deviation changes no verdict that matters.
LOST_IN_NOISE = 0.01
# The drift is followed for 2¹⁶ samples, which is longer than most plants take to settle.
DOUBLINGS = 16
# An unstable plant is followed until it has grown this much, well before its covariance overflows.
LARGEST_GROWTH = 1e50


def _moving_states(changes: Array, model: LocalModel) -> Array:
    """Return whether each state is not at rest, if it changes by so much in the first sample."""
    x = abs(model.states)
    terms = abs(model.F - np.eye(len(x))) @ x + abs(model.G) @ abs(model.inputs)
    # A discrete system's residual is x⁺ - x, which holds the rounding of x itself.
    is_rounding = abs(changes) <= SEARCH_ERROR * terms + 8 * EPS * x
    if is_rounding.all():
        return ~is_rounding

    changes = np.where(is_rounding, 0.0, changes)
    _, deviations = _drift_and_noise(changes, model)
    is_noisy = deviations[0] > 0
    is_small = abs(changes) <= NOISELESS_ERROR * terms + ROUNDING_AT_ZERO
    moves_alone = ~is_noisy & ~is_small
    if moves_alone.any():
        return moves_alone

    drifts, _ = _drift_and_noise(np.where(is_noisy, changes, 0.0), model)
    if (abs(drifts) <= LOST_IN_NOISE * deviations)[:, is_noisy].all():
        return np.zeros(len(x), dtype=bool)
    # The drift spreads to other states. The one to blame has the largest change for its noise.
    shares = abs(changes) / np.where(is_noisy, deviations[0], np.inf)
    return np.arange(len(x)) == np.argmax(shares)


def _drift_and_noise(changes: Array, model: LocalModel) -> tuple[Array, Array]:
    """Return how far a steady push takes each state, and the noise's deviation in the same time.

    Both are (times, states). Each time is twice the last, and the first is long enough for the
    noise to reach every state that it ever does.
    """
    power = model.F
    drifts = [changes]
    covariance = model.process_noise
    variances = [covariance.diagonal()]
    for _ in range(DOUBLINGS):
        drifts.append(drifts[-1] + power @ drifts[-1])
        covariance = covariance + power @ covariance @ power.T
        variances.append(covariance.diagonal())
        power = power @ power
        if abs(power).max() > LARGEST_GROWTH:
            break
    first = min(len(power).bit_length(), len(drifts) - 1)
    return np.array(drifts[first:]), np.sqrt(np.abs(variances[first:]))
