"""A plant's equations, changed within a thin *layer* so that an integrator can follow them.

- A *jump*, as dry friction has at zero speed, is a place where a plant may stick, and an integrator
  then chatters across it. Averaging over the layer turns the jump into a steep ramp. That is merely
  stiff, and as the layer thins its solution tends to Filippov's, which sticks and slides.
- A *wall* is where the equations end, as a square root does at zero. An integrator's trial points
  may cross one that the plant does not, so they get the derivative at the wall.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.numerics.bisection import bisect

# A function of the time and the state, which raises ModelError where it is undefined.
Derivative: TypeAlias = Callable[[float, Array], Array]


class WithinWalls:
    """A derivative that is carried on past its walls. It starts from a state that is `inside`."""

    def __init__(self, derivative: Derivative, inside: Array) -> None:
        self._derivative = derivative
        self._last_inside = inside
        self._last_at_wall: Array | None = None

    @property
    def has_met_wall(self) -> bool:
        """Whether any state so far was past a wall."""
        return self._last_at_wall is not None

    def __call__(self, time: float, state: Array) -> Array:
        """Return the derivative at a state, or at the wall if the state is past one."""
        try:
            result = self._derivative(time, state)
        except ModelError:
            return self._derivative(time, self.nearest_inside(time, state))
        self._last_inside = state
        return result

    def is_inside(self, time: float, state: Array) -> bool:
        """Return whether the equations hold at a state."""
        try:
            self._derivative(time, state)
        except ModelError:
            return False
        return True

    def nearest_inside(self, time: float, state: Array) -> Array:
        """Return the state if it is inside, and otherwise a point on the wall that it is past.

        From a point that is inside, each entry goes as far towards the state's as it can. If no
        such point is known at this time, the state is returned as it is.
        """
        if self.is_inside(time, state):
            return state
        # A plant may stay at a wall for long, which the last point on it finds again at once.
        known_points = [self._last_at_wall, self._last_inside]
        for point in known_points:
            if point is not None and self.is_inside(time, point):
                break
        else:
            return state

        blocked = []
        for index, target in enumerate(state):
            moved = _with_entry(point, index, target)
            if self.is_inside(time, moved):
                point = moved
            else:
                blocked.append(index)
        for index in blocked:
            point = self._up_to_wall(time, point, index, state[index])
        self._last_at_wall = point
        return point

    def _up_to_wall(self, time: float, point: Array, index: int, target: float) -> Array:
        """Return a point with one entry moved towards a target, as far as it stays inside."""

        def is_outside(value: float) -> bool:
            return not self.is_inside(time, _with_entry(point, index, value))

        start = point[index]
        # Most walls are at zero, which a bisection would only approach.
        if start * target < 0 and not is_outside(0.0):
            start = 0.0
        if is_outside(np.nextafter(start, target)):
            return _with_entry(point, index, start)
        gap = target - start
        share, _ = bisect(lambda share: is_outside(start + share * gap), 0, 1, np.finfo(float).eps)
        return _with_entry(point, index, start + share * gap)


def _with_entry(point: Array, index: int, value: float) -> Array:
    changed = point.copy()
    changed[index] = value
    return changed


class _Piece(NamedTuple):
    """A part of the line that a derivative is averaged over. Pieces sort by their doubt.

    Attributes
    ----------
    priority : float
        The negative of the doubt in its share of the mean, so that a heap yields the worst first.
    middle, half_width : float
        Where it lies on the line, which runs from -1 to 1.
    left, centre, right : ndarray
        The derivative at its ends and its middle.
    """

    priority: float
    middle: float
    half_width: float
    left: Array
    centre: Array
    right: Array


# A piece is halved until it is this thin, which places a jump well within the tolerance,
THINNEST_PIECE = 2.0**-12
# or until there are this many. That is enough for several jumps, and ends the work on mere noise.
MOST_PIECES = 64


def averaged(
    derivative: Derivative, time: float, state: Array, across: Array, negligible: Array
) -> Array:
    """Return the mean of a derivative over the line from ``state - across`` to ``state + across``.

    Where the derivative is straight to within what is `negligible`, that takes three evaluations.
    Any other piece of the line is halved, which closes in on each jump.
    """

    def at(position: float) -> Array:
        return derivative(time, state + position * across)

    def piece(middle: float, half_width: float, left: Array, right: Array) -> _Piece:
        centre = at(middle)
        bend = (abs(left + right - 2 * centre) / negligible).max()
        doubt = bend * half_width if half_width > THINNEST_PIECE else 0.0
        return _Piece(-doubt, middle, half_width, left, centre, right)

    pieces = [piece(0.0, 1.0, at(-1.0), at(1.0))]
    while pieces[0].priority < -1 and len(pieces) < MOST_PIECES:
        _, middle, half_width, left, centre, right = heapq.heappop(pieces)
        quarter = half_width / 2
        heapq.heappush(pieces, piece(middle - quarter, quarter, left, centre))
        heapq.heappush(pieces, piece(middle + quarter, quarter, centre, right))
    return np.array([part.half_width for part in pieces]) @ [part.centre for part in pieces]
