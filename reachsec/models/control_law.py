"""The control law: a controller that is connected to a plant, in the one form that the loop uses.

However the user described the controller, it becomes

    x_c⁺ = A x_c + B(sources),    command = C x_c + D(sources).

The *sources* are the signals of the loop that a controller may read: the estimate x̂, the residual
r, the readings ȳ, the clipped command with the meters, and the set points that move.
A `Wiring` holds those connections. This module then drops the modes that play no part in the loop,
and moves the rest into coordinates that are safe to compute in.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from reachsec.base.immutable import Immutable, locked
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.controller import (
    Controller,
    ControllerLike,
    as_controller,
    is_unknown,
    wire,
)
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, System, as_system
from reachsec.models.wiring import Wiring, labels_named_by, source_sizes
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.linear_map import CANCELLED, LinearMap, unstacked
from reachsec.numerics.matrices import describe_eigenvalue, dominant_eigenvalue
from reachsec.numerics.modes import Subspace, minimal_part, reduced_eigenvalues, without_nearest


class ControlLaw(Immutable):
    """``x_c⁺ = A x_c + B`` and ``command = C x_c + D``. No controller means a command of 0.

    Modes that nothing in the loop drives, or that never reach the command, are left out, so that
    every way to write a controller gives one law. `set_points` holds the user's keys for the set
    points that move, of which a stem such as ``"xd"`` names several. The others stay at the
    operating point.

    Attributes
    ----------
    is_closed : bool
        Whether there is a known controller, so that the loop is closed.
    is_unknown : bool
        Whether it is `Controller.unknown`. The law is then that of no controller, and the commands
        come from a bounded input.
    set_points : tuple of str
        The labels of the set points that move, in the order in which they were given.
    followers : tuple of int or None
        The index of the reading that follows each of them, or None for a reference.
    A, C : ndarray
        Matrices of shape (controller states, controller states) and (inputs, controller states).
    B, D : LinearMap
        Functions of the loop's ``estimate``, ``residual``, ``reading``, ``clipped`` command and
        ``set_point``. The estimate is in the coordinates of the plant's realisation.
    states : Subspace
        The maps from the states of the user's system to x_c, which is `left`, and back.
    """

    def __init__(
        self, plant: Plant, controller: ControllerLike, set_points: Sequence[Any] = ()
    ) -> None:
        self._plant = plant
        self.is_unknown = is_unknown(controller)
        self.is_closed = controller is not None and not self.is_unknown
        if controller is not None:
            wiring = wire(as_controller(controller), plant)
        else:
            wiring = Wiring.idle(plant, "no controller was given, so pass controller=")
        self._given = _snapshot(controller, wiring, plant)

        named = _named_set_points(
            set_points, list(wiring.set_points), plant, wiring.set_point_advice
        )
        self.set_points = tuple(named)
        self.followers = tuple(wiring.set_points[label].reading for label in self.set_points)
        wiring = _with_set_points(wiring, self.set_points)

        left, right = minimal_part(wiring.A, wiring.B, wiring.C)
        minimal_A = left @ wiring.A @ right
        if not wiring.is_realised:
            # The user chose these states, so one that grows is a fault even if it is never seen.
            _refuse_hidden_growth(wiring, minimal_A)
        if self.set_points or plant.signals.is_measured.any():
            _refuse_unsettled_filter(minimal_A, left @ wiring.B, plant, self.set_points)

        coordinates = Coordinates(minimal_A)
        self.A = coordinates.A
        self.B = _function_of_sources(coordinates.columns(left @ wiring.B), plant)
        self.C = coordinates.rows(wiring.C @ right)
        self.D = _function_of_sources(wiring.D, plant)
        self.states = Subspace(coordinates.inverse @ left, right @ coordinates.T)

    @property
    def drives(self) -> Array:
        """Whether the command to each input can be other than zero, of shape (inputs,)."""
        direct_terms = [self.D.block(source) for source in self.D.blocks]
        gains = np.hstack([self.C, *direct_terms])
        return np.asarray(gains.any(axis=1))

    def keys_among(self, keys: Iterable[Any]) -> list[Any]:
        """Return the key that names each of `set_points`, among some that name just those."""
        named = _named_set_points(keys, self.set_points, self._plant, advice="leave it out")
        return [named[label] for label in self.set_points]

    def on(self, plant: Plant) -> "ControlLaw":
        """Return the law of the same controller on a plant, which may be another one."""
        if plant is self._plant:
            return self
        return ControlLaw(plant, self.controller(), self.set_points)

    def controller(self) -> ControllerLike:
        """Return the controller as it was given, but a bare system without states as its gain K."""
        if isinstance(self._given, System):
            return self._given.as_state_space()
        return locked(self._given)


def _snapshot(
    controller: ControllerLike, wiring: Wiring, plant: Plant
) -> Controller | System | Array | None:
    """Return the user's controller in a form that cannot change, and that can be pickled."""
    if controller is None or isinstance(controller, Controller):
        return controller
    if isinstance(controller, SYSTEMS) and wiring.A.size:
        return as_system(controller, "controller")
    # What is left is a static gain on the estimate, u = -K x̂.
    return -_columns_by_source(wiring.D, plant)["estimate"][~plant.signals.is_disturbance]


def _named_set_points(
    keys: Iterable[Any], available: Sequence[str], plant: Plant, advice: str
) -> dict[str, Any]:
    """Return the user's key for each set point that the keys name, under the controller's label."""
    named: dict[str, Any] = {}
    for key in keys:
        labels = labels_named_by(key, available)
        if not labels:
            labels = labels_named_by(plant.axes.outputs.resolve_alias(key), available)
        if key in labels:
            labels = [key]
        if not labels:
            others = f", but only {listing(available)}" if available else ""
            raise ModelError(
                f"set_points: the controller has no set point {key!r}{others}; {advice}"
            )
        for label in labels:
            if label in named:
                raise ModelError(
                    f"set_points: {label!r} is named twice, as {named[label]!r} and as {key!r}; "
                    "keep one of them"
                )
            named[label] = key
    return named


def _with_set_points(wiring: Wiring, labels: Sequence[str]) -> Wiring:
    """Return a wiring with some of its set points as further sources, which are stacked last."""
    set_points = [wiring.set_points[label] for label in labels]
    B = np.column_stack([wiring.B, *(set_point.B for set_point in set_points)])
    D = np.column_stack([wiring.D, *(set_point.D for set_point in set_points)])
    return wiring._replace(B=B, D=D)


def _columns_by_source(matrix: Array, plant: Plant) -> dict[str, Array]:
    """Split a matrix that acts on the stacked sources into its block for each source."""
    sizes = source_sizes(plant)
    sizes["set_point"] = matrix.shape[1] - sum(sizes.values())
    transposed_blocks = unstacked(matrix.T, sizes)
    return {source: block.T for source, block in transposed_blocks.items()}


def _function_of_sources(matrix: Array, plant: Plant) -> LinearMap:
    """Return a matrix that acts on the stacked sources as a function of the loop's signals."""
    blocks = _columns_by_source(matrix, plant)
    # The user's matrix acts on x̂ in the user's coordinates, and the loop holds it in others.
    blocks["estimate"] = plant.realisation.coordinates.rows(blocks["estimate"])
    return LinearMap(len(matrix), blocks, CANCELLED)


def _refuse_unsettled_filter(A: Array, B: Array, plant: Plant, set_points: Sequence[str]) -> None:
    """Refuse a mode that never settles, and that only a set point or a meter drives.

    No feedback can move it. A and B are those of a minimal realisation, so the command sees it.
    """
    columns = _columns_by_source(B, plant)
    on_inputs = columns.pop("clipped")
    on_set_points = columns.pop("set_point")
    feedback = np.hstack([*columns.values(), on_inputs[:, ~plant.signals.is_measured]])
    fed_back = reduced_eigenvalues(A, feedback)
    if len(fed_back) == len(A):
        return

    sources = {}
    for label, column in zip(set_points, on_set_points.T, strict=True):
        sources[f"the set point {label!r}"] = column
    for index in np.flatnonzero(plant.signals.is_measured):
        sources[f"the meter of {plant.axes.inputs.shown_labels[index]!r}"] = on_inputs[:, index]
    for source, column in sources.items():
        driven = reduced_eigenvalues(A, np.column_stack([feedback, column]))
        modes = without_nearest(driven, fed_back)
        if modes.size:
            raise ModelError(
                f"controller passes {source} through a filter with "
                f"{describe_eigenvalue(dominant_eigenvalue(modes))}, which no feedback reaches, so "
                "a value within its range takes the command without bound; make that filter stable"
            )


# A controller's pole this close to the unit circle counts as on it, as an integrator's is.
MARGINAL = 1e-6


def _refuse_hidden_growth(wiring: Wiring, minimal_A: Array) -> None:
    """Refuse a controller with an unstable mode that its inputs excite, but its output hides."""
    if len(minimal_A) == len(wiring.A):
        return
    excited = _growing(reduced_eigenvalues(wiring.A, wiring.B))
    kept = _growing(np.linalg.eigvals(minimal_A))
    if len(excited) > len(kept):
        unstable_mode = describe_eigenvalue(dominant_eigenvalue(excited))
        raise ModelError(
            f"controller leaves the loop unstable, with {unstable_mode}: that mode cancels in its "
            "output, but its inputs excite it"
        )


def _growing(eigenvalues: Array) -> Array:
    return eigenvalues[abs(eigenvalues) > 1 + MARGINAL]
