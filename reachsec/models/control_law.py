"""A controller connected to a plant, in the one form that every kind takes."""

import numpy as np

from reachsec.base.immutable import Immutable, locked
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.controller import Controller, ControllerLike, as_controller, wire
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, as_system
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.linear_map import CANCELLED, LinearMap
from reachsec.numerics.matrices import dominant, in_words
from reachsec.numerics.modes import Subspace, minimal_part, reduced_eigenvalues

# A controller's pole this close to the unit circle is on it.
MARGINAL = 1e-6


class ControlLaw(Immutable):
    """``x_c⁺ = A x_c + B`` and ``command = C x_c + D``. No controller means a command of 0.

    Modes that nothing in the loop drives, or that never reach the command, are left out, so that
    every way to write a controller gives one law.

    Attributes
    ----------
    B, D : LinearMap
        Functions of the loop's estimate, residual, reading and clipped command.
    states : Subspace
        The maps from the states of the user's system to x_c, and back.
    """

    def __init__(self, plant: Plant, controller: ControllerLike) -> None:
        n, m, k = plant.nstates, plant.noutputs, plant.ninputs
        self._plant, self.is_closed, is_ours = plant, controller is not None, False
        if self.is_closed:
            A, B, C, D, is_ours = wire(as_controller(controller), plant)
            is_dynamic = isinstance(controller, SYSTEMS) and A.size
            self._system = as_system(controller, "controller") if is_dynamic else None
            self._given = controller if isinstance(controller, Controller) else -D[:, :n]
        else:
            A, B, C, D = (np.zeros((i, j)) for i in (0, k) for j in (0, n + 2 * m + k))
        left, right = minimal_part(A, B, C)
        if not is_ours:  # a state of the user's own that grows is a fault, seen or not
            _refuse_hidden_growth(A, B, left @ A @ right)
        own = Coordinates(left @ A @ right)
        self.A, self.C = own.A, own.rows(C @ right)
        self.states = Subspace(own.inverse @ left, right @ own.T)

        def on_signals(M: Array) -> LinearMap:
            blocks = np.hsplit(M, [n, n + m, n + 2 * m])
            blocks[0] = plant.realisation.coordinates.rows(blocks[0])
            names = "estimate", "residual", "reading", "clipped"
            return LinearMap(len(M), dict(zip(names, blocks, strict=True)), CANCELLED)

        self.B, self.D = on_signals(own.columns(left @ B)), on_signals(D)

    @property
    def drives(self) -> Array:
        """Whether the command to each input is other than zero."""
        return np.count_nonzero(np.hstack([self.C, *map(self.D.block, self.D.blocks)]), 1) > 0

    def on(self, plant: Plant) -> "ControlLaw":
        """The same controller on a plant, which may be another."""
        return self if plant is self._plant else ControlLaw(plant, self.controller())

    def controller(self) -> ControllerLike:
        """The controller as it was given, with a static bare system as its gain K."""
        if not self.is_closed:
            return None
        return locked(self._given) if self._system is None else self._system.as_state_space()


def _refuse_hidden_growth(A: Array, B: Array, kept: Array) -> None:
    if len(kept) < len(A):
        driven, seen = (
            x[abs(x) > 1 + MARGINAL] for x in (reduced_eigenvalues(A, B), np.linalg.eigvals(kept))
        )
        if len(driven) > len(seen):
            raise ModelError(
                f"controller leaves the loop unstable, with {in_words(dominant(driven))}: that "
                "mode cancels in its output, but its inputs excite it"
            )
