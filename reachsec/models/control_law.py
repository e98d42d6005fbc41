"""A controller connected to the observer, in the one form that every kind takes."""

import numpy as np
import scipy.optimize

from reachsec.base.immutable import Immutable, cached, locked
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.controller import Controller, ControllerLike, Wiring, as_controller, wire
from reachsec.models.plant import Plant
from reachsec.models.systems import SYSTEMS, as_system, state_space
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import dominant, in_words, instability
from reachsec.numerics.modes import reduced_eigenvalues, unsettled, without_hidden
from reachsec.numerics.recursion import Recursion

# An algebraic loop whose gain is this close to 1 has no reliable solution.
SINGULAR_LOOP = 1e-9
# A controller's pole this close to the unit circle is on it.
MARGINAL = 1e-6


class ControlLaw(Immutable):
    """``w⁺ = A w + B r + (L r, 0)`` and ``u = Kw w + Kr r``, where w = (x̂, x_c).

    The reading is ȳ = C x̂ + D u + r, so this covers whatever the controller reads. No controller
    means u = 0.

    Attributes
    ----------
    own : Coordinates
        The coordinates of x_c.
    """

    def __init__(self, plant: Plant, controller: ControllerLike) -> None:
        model, n, m = plant.realisation, plant.nstates, plant.noutputs
        self._plant, self.is_closed = plant, controller is not None
        if self.is_closed:
            Ac, Bc, Cc, Dc = wiring = wire(as_controller(controller), plant)
            self._remember(controller, wiring, n)
        else:
            Ac, Bc, Cc, Dc = (np.zeros((i, j)) for i in (0, plant.ninputs) for j in (0, n + 2 * m))
        self.own = own = Coordinates(Ac)
        (Bx, Br, By), (Dx, Dr, Dy) = (np.hsplit(M, [n, n + m]) for M in (own.columns(Bc), Dc))
        Bx, Dx = model.coordinates.rows(Bx), model.coordinates.rows(Dx)
        gains = np.hstack([Dx + Dy @ model.C, own.rows(Cc), Dr + Dy])
        K = _solved(Dy @ model.D, gains)
        entry = np.vstack([model.G, By @ model.D])
        free = np.block(
            [[model.F, np.zeros((n, len(Ac) + m))], [Bx + By @ model.C, own.A, Br + By]]
        )
        self.A, self.B = np.hsplit(free + entry @ K, [len(free)])
        self.Kw, self.Kr = np.hsplit(K, [len(free)])
        if self.is_closed:
            self._check_stable(model.F, model.G, Wiring(own.A, own.columns(Bc), own.rows(Cc), Dc))

    @cached
    def recursion(self) -> Recursion:
        """The recursion of w."""
        return Recursion(self.A)

    def _remember(self, controller: ControllerLike, wiring: Wiring, n: int) -> None:
        is_dynamic = isinstance(controller, SYSTEMS) and wiring.A.size
        self._system = as_system(controller, "controller") if is_dynamic else None
        self._given = controller if isinstance(controller, Controller) else -wiring.D[:, :n]

    def _check_stable(self, F: Array, G: Array, controller: Wiring) -> None:
        """Refuse unstable modes, but for those that no input moves and spare integrators."""
        modes = np.linalg.eigvals(self.A)
        if not instability(modes):
            return
        excused = _removed(np.linalg.eigvals(F), reduced_eigenvalues(F, G))
        Ac, Bc, Cc, _ = controller
        if without_hidden(Ac, Bc, Cc):
            spare = _removed(np.linalg.eigvals(Ac), reduced_eigenvalues(Ac, Bc, Cc))
            excused = np.r_[excused, spare[abs(spare) < 1 + MARGINAL]]
        if unsettled(modes).sum() > len(excused):
            left = _removed(modes[unsettled(modes)], excused)
            raise ModelError(
                f"controller leaves the loop unstable, with {in_words(dominant(left))}; "
                "a gain K acts as u = -K x̂, Controller.output_feedback(sys) as u = -sys(ȳ), and "
                "any other system gives u itself"
            )

    def on(self, plant: Plant) -> "ControlLaw":
        """The same controller on a plant, which may be another."""
        return self if plant is self._plant else ControlLaw(plant, self.controller())

    def controller(self) -> ControllerLike:
        """The controller as it was given, with a static bare system as its gain K."""
        if not self.is_closed:
            return None
        return locked(self._given) if self._system is None else state_space(*self._system)


def _solved(loop_gain: Array, gains: Array) -> Array:
    """K for ``u = loop_gain @ u + gains @ (w, r)``."""
    if not loop_gain.any():
        return gains
    if abs(np.linalg.eigvals(loop_gain) - 1).min() < SINGULAR_LOOP:
        raise ModelError(
            "controller and plant form a singular algebraic loop: the controller's direct term "
            "times the plant's D has the eigenvalue 1, so u has no solution; change that gain, "
            "or delay the reading by a sample"
        )
    return np.linalg.solve(np.eye(len(gains)) - loop_gain, gains)


def _removed(values: Array, others: Array) -> Array:
    """The values that are left when each of the others takes away its nearest."""
    matched = scipy.optimize.linear_sum_assignment(abs(values[:, None] - others))[0]
    return np.delete(values, matched)
