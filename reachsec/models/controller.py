"""Controllers that read the state estimate."""

from typing import Any

import control
import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import Immutable, locked
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.models.systems import as_state_space, matrices_of, state_space
from reachsec.numerics.matrices import instability


class ControlLaw(Immutable):
    """The estimate and the controller's states, w = (x̂, x_c), which the residual drives.

    ``w⁺ = A w + (L r, 0)`` and ``u = feedback @ w``. No controller means u = 0.
    """

    def __init__(self, plant: Plant, controller: Any) -> None:
        n, inputs = plant.nstates, plant.ninputs
        self._dt, self._nstates = plant.dt, n
        self.is_closed = controller is not None
        if self.is_closed and not inputs:
            raise ModelError("controller needs a plant with inputs, but this one has none")
        if isinstance(controller, control.InputOutputSystem):
            sys = _checked_system(plant, controller)
            Ac, Bc, Cc, Dc = matrices_of(sys, "controller")
            self._labels = sys.name, sys.input_labels, sys.output_labels, sys.state_labels
        else:
            Ac, Bc, Cc = np.zeros((0, 0)), np.zeros((0, n)), np.zeros((inputs, 0))
            Dc = -_checked_gain(plant, controller)
        self.feedback = np.hstack([Dc, Cc])
        self.A = np.block([[plant.F + plant.G @ Dc, plant.G @ Cc], [Bc, Ac]])
        if self.is_closed and (problem := instability(np.linalg.eigvals(self.A))):
            raise ModelError(
                f"controller leaves the loop unstable, with {problem}; a gain K acts as "
                "u = -K x̂, and a StateSpace gives u itself"
            )

    def controller(self) -> Any:
        """The controller: a gain K if it has no states, and else a system."""
        if not self.is_closed:
            return None
        n = self._nstates
        if len(self.A) == n:
            return locked(-self.feedback)
        parts = [self.A[n:, n:], self.A[n:, :n], self.feedback[:, n:], self.feedback[:, :n]]
        return state_space(parts, self._dt, *self._labels)


def _checked_gain(plant: Plant, gain: Any) -> Array:
    if gain is None:
        return np.zeros((plant.ninputs, plant.nstates))
    if isinstance(gain, tuple) and [np.ndim(part) for part in gain] == [2, 2, 1]:
        raise ModelError("controller must be the gain alone: K, _, _ = control.dlqr(...)")
    return checks.as_matrix(gain, "controller", plant.ninputs, plant.nstates)


def _checked_system(plant: Plant, controller: Any) -> control.StateSpace:
    sys = as_state_space(controller, "controller")
    if (sys.ninputs, sys.noutputs) != (plant.nstates, plant.ninputs):
        raise ModelError(
            f"controller must read x̂ and give u, so it needs {plant.nstates} inputs and "
            f"{plant.ninputs} outputs; got {sys.ninputs} and {sys.noutputs}"
        )
    unspecified = sys.dt is True or plant.dt is True
    if sys.nstates and not (sys.dt and (unspecified or np.isclose(sys.dt, plant.dt, atol=0))):
        raise ModelError(
            f"controller must be discrete with the plant's dt={plant.dt}, got dt={sys.dt}; "
            "sample it with control.c2d"
        )
    return sys
