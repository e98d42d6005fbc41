"""The border with python-control's system objects."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from reachsec.base import checks, limits
from reachsec.base.labels import unique
from reachsec.base.types import Array
from reachsec.errors import ModelError


def as_state_space(sys: Any, name: str) -> control.StateSpace:
    """A linear python-control system, in state-space form."""
    if isinstance(sys, control.TransferFunction):
        labels = {"inputs": sys.input_labels, "outputs": sys.output_labels, "name": sys.name}
        try:
            return control.ss(sys, **labels)
        except (ValueError, NotImplementedError, TypeError) as failure:
            raise ModelError(
                f"python-control cannot realise {name} ({failure}); pass a StateSpace"
            ) from None
    if not isinstance(sys, control.StateSpace):
        raise ModelError(
            f"{name} must be a control.StateSpace or TransferFunction, got {type(sys).__name__}; "
            "build one with control.ss, or control.linearize for a nonlinear model"
        )
    limits.check_states(len(sys.A))
    return sys


def matrices_of(sys: control.StateSpace, name: str) -> list[Array]:
    """Checked copies of A, B, C and D."""
    return [checks.as_array(getattr(sys, part), f"{name}.{part}") for part in "ABCD"]


def state_space(
    matrices: Sequence[Array],
    dt: float | bool,
    name: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str],
) -> control.StateSpace:
    """A labelled system, which may have no inputs."""
    A, B, C, D = matrices
    labels = {"name": name, "outputs": list(unique(outputs)), "states": list(unique(states))}
    if inputs:
        return control.ss(A, B, C, D, dt, inputs=list(unique(inputs)), **labels)
    # python-control reads a 1 x 0 matrix as 0 x 0, so build with one input and take it away.
    sys = control.ss(A, np.zeros((len(A), 1)), C, 0, dt, **labels)
    sys.B, sys.D = B.copy(), D.copy()
    sys.set_inputs(0)
    return sys
