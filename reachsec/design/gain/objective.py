"""What the search for a gain needs to know of the size that it minimises.

A `Goal` measures that size in two ways. Its *score* is verified, and decides between finished
gains. Its `Objective` is a quick, smooth function of the gain L, with derivatives, which steers the
optimiser and proves nothing.

There are n states and m sensors, and gains are in the coordinates of the plant's realisation.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from reachsec.base.types import Array
from reachsec.design.gain.retuning import Retuning
from reachsec.design.gain.steady_state import SteadyState
from reachsec.errors import ReachsecError
from reachsec.threats.study import Study


class Point(NamedTuple):
    """An objective's value and derivatives at one gain.

    Attributes
    ----------
    L, value, gradient
        The gain, the objective there, and its gradient. Both matrices are (n, m).
    curvature, covariance
        An (n, n) matrix, and Σ. Their Kronecker product approximates the Hessian: a step X changes
        the gradient by about ``curvature @ X @ covariance``.
    hessian_factor
        Rows of n m entries, whose outer products are a further, exact part of the Hessian.
    """

    L: Array
    value: float
    gradient: Array
    curvature: Array
    covariance: Array
    hessian_factor: Array | None = None


class Objective(ABC):
    """The logarithm of a size, as a smooth function of the gain.

    Attributes
    ----------
    retuning : Retuning
        The threshold that the size assumes at each gain.
    model : Realisation
        The plant, in whose coordinates the gains are.
    precision : float
        Differences in the value that are smaller than this are not worth seeking.
    knows_curvature : bool
        Whether the curvature of its points can be trusted. If not, it is only a guess.
    """

    precision = 2e-7
    knows_curvature = False

    def __init__(self, retuning: Retuning) -> None:
        self.retuning = retuning
        self.model = retuning.model

    def __call__(self, L: Array) -> Point | None:
        """Return the point at a gain, or None if the observer or the bound breaks down there."""
        try:
            with np.errstate(all="ignore"):
                point = self._evaluate(SteadyState(self.model, L))
        except (ReachsecError, np.linalg.LinAlgError):
            return None
        if point is None or not np.isfinite(point.gradient).all():
            return None
        # The curvature grows without end as an ellipsoid turns flat. Newton's step multiplies it by
        # other large numbers, so the search stops while even its square is finite.
        if not np.isfinite(np.vdot(point.curvature, point.curvature)):
            return None
        return self._with_delay_rows_held(point)

    def _with_delay_rows_held(self, point: Point) -> Point:
        """Return the point without derivatives in the gain of the states that hold a dead time.

        They have no noise to correct, so the search leaves their rows of the gain alone.
        """
        is_free = self.model.may_be_noisy
        hessian_factor = point.hessian_factor
        if hessian_factor is not None:
            hessian_factor = hessian_factor * np.repeat(is_free, point.L.shape[1])
        return point._replace(
            gradient=point.gradient * is_free[:, None],
            curvature=point.curvature * np.outer(is_free, is_free),
            hessian_factor=hessian_factor,
        )

    @abstractmethod
    def _evaluate(self, steady: SteadyState) -> Point | None:
        """Return the point at a stable gain, or None if the size has no logarithm there."""

    def set_accuracy(self, accuracy: float) -> bool:
        """Be about this accurate from now on, and return whether that changed the function.

        The optimiser calls this before each stage, so that the early stages can be cheap.
        """
        return False


class Goal(Protocol):
    """A size that a redesign makes as small as it can."""

    def score(self, study: Study) -> tuple[float, ...]:
        """Return the verified size at the study's gain, as a key that sorts the best first."""

    def objective(self, study: Study) -> Objective:
        """Return the size as a smooth function of the gain."""

    def window(self, study: Study) -> int:
        """Return the length, in samples, of the detector's window that the objective uses."""
