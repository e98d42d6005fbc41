"""The control law: a controller that is connected to a plant, in the one form that the loop uses.

However the user described the controller, it becomes

    x_c⁺ = A x_c + B(sources),    command = C x_c + D(sources).

The *sources* are the signals of the loop that a controller may read: the estimate x̂, the residual
r, the readings ȳ and the clipped command. `reachsec.models.controller` makes those connections.
This module then drops the modes that play no part in the loop, and moves the rest into coordinates
that are safe to compute in.
"""

import numpy as np

from reachsec.base.immutable import Immutable, locked
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.controller import (
    Controller,
    ControllerLike,
    Wiring,
    as_controller,
    source_sizes,
    wire,
)
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, System, as_system
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.linear_map import CANCELLED, LinearMap, unstacked
from reachsec.numerics.matrices import describe_eigenvalue, dominant_eigenvalue
from reachsec.numerics.modes import Subspace, minimal_part, reduced_eigenvalues


class ControlLaw(Immutable):
    """``x_c⁺ = A x_c + B`` and ``command = C x_c + D``. No controller means a command of 0.

    Modes that nothing in the loop drives, or that never reach the command, are left out, so that
    every way to write a controller gives one law.

    Attributes
    ----------
    is_closed : bool
        Whether there is a controller, so that the loop is closed.
    A, C : ndarray
        Matrices of shape (controller states, controller states) and (inputs, controller states).
    B, D : LinearMap
        Functions of the loop's ``estimate``, ``residual``, ``reading`` and ``clipped`` command. The
        estimate is in the coordinates of the plant's realisation.
    states : Subspace
        The maps from the states of the user's system to x_c, which is `left`, and back.
    """

    def __init__(self, plant: Plant, controller: ControllerLike) -> None:
        self._plant = plant
        self.is_closed = controller is not None
        if self.is_closed:
            wiring = wire(as_controller(controller), plant)
        else:
            nsources = sum(source_sizes(plant).values())
            wiring = Wiring.static(np.zeros((plant.ninputs, nsources)))
        self._given = _snapshot(controller, wiring, plant)

        left, right = minimal_part(wiring.A, wiring.B, wiring.C)
        minimal_A = left @ wiring.A @ right
        if not wiring.is_realised:
            # The user chose these states, so one that grows is a fault even if it is never seen.
            _refuse_hidden_growth(wiring, minimal_A)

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

    def on(self, plant: Plant) -> "ControlLaw":
        """Return the law of the same controller on a plant, which may be another one."""
        if plant is self._plant:
            return self
        return ControlLaw(plant, self.controller())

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
    return -_columns_by_source(wiring.D, plant)["estimate"]


def _columns_by_source(matrix: Array, plant: Plant) -> dict[str, Array]:
    """Split a matrix that acts on the stacked sources into its block for each source."""
    transposed_blocks = unstacked(matrix.T, source_sizes(plant))
    return {source: block.T for source, block in transposed_blocks.items()}


def _function_of_sources(matrix: Array, plant: Plant) -> LinearMap:
    """Return a matrix that acts on the stacked sources as a function of the loop's signals."""
    blocks = _columns_by_source(matrix, plant)
    # The user's matrix acts on x̂ in the user's coordinates, and the loop holds it in others.
    blocks["estimate"] = plant.realisation.coordinates.rows(blocks["estimate"])
    return LinearMap(len(matrix), blocks, CANCELLED)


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
