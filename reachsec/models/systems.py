"""The border with the system objects of python-control and SciPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np
import scipy.linalg
import scipy.signal

from reachsec.base import checks, sizes
from reachsec.base.labels import numbered, unique
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.numerics.modes import without_hidden

SystemLike: TypeAlias = (
    "control.StateSpace | control.TransferFunction | scipy.signal.lti | scipy.signal.dlti"
)
SYSTEMS = control.InputOutputSystem, scipy.signal.lti, scipy.signal.dlti


class System(NamedTuple):
    """A checked copy of a linear system which, unlike python-control's, pickles."""

    matrices: Sequence[Array]
    dt: float | bool | None
    name: str
    inputs: Labels
    outputs: Labels
    states: Labels
    is_realised: bool = False  # from a transfer function, so that the states are our choice

    @classmethod
    def unlabelled(cls, matrices: Sequence[Array], dt: float | bool | None, name: str) -> "System":
        """A system with python-control's default labels."""
        (outputs, inputs), states = matrices[3].shape, len(matrices[0])
        labels = numbered("u", inputs), numbered("y", outputs), numbered("x", states)
        return cls(matrices, dt, name, *labels)

    def as_state_space(self) -> control.StateSpace:
        """A new python-control system."""
        return state_space(
            self.matrices, self.dt, self.name, self.inputs, self.outputs, self.states
        )


def agree(dt: float | bool | None, other: float | bool) -> bool:
    """Whether a system can run at a plant's sample time. None and True leave it open."""
    return dt is None or bool(dt and (dt is True or other is True or np.isclose(dt, other, atol=0)))


def as_system(sys: SystemLike, name: str) -> System:
    """A linear system, in state-space form."""
    if isinstance(sys, control.StateSpace | scipy.signal.StateSpace):
        sizes.check_states(len(sys.A))
        matrices = [checks.as_array(getattr(sys, part), f"{name}.{part}") for part in "ABCD"]
    elif isinstance(sys, control.TransferFunction):
        matrices = realised(sys.num, sys.den, not sys.dt, name)
    elif isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        if isinstance(sys, scipy.signal.ZerosPolesGain):
            num, den = scipy.signal.zpk2tf(sys.zeros, sys.poles, sys.gain)
        else:
            num, den = sys.num, sys.den
        rows = np.atleast_2d(num)
        matrices = realised(rows[:, None], [[den]] * len(rows), not sys.dt, name)
    else:
        raise ModelError(
            f"{name} must be a control.StateSpace or TransferFunction, got {type(sys).__name__}; "
            "build one with control.ss, or control.linearize for a nonlinear model"
        )
    is_realised = not isinstance(sys, control.StateSpace | scipy.signal.StateSpace)
    if not isinstance(sys, control.InputOutputSystem):
        return System.unlabelled(matrices, sys.dt or 0, name)._replace(is_realised=is_realised)
    states = getattr(sys, "state_labels", None) or numbered("x", len(matrices[0]))
    labels = tuple(sys.input_labels), tuple(sys.output_labels), tuple(states)
    counts = sys.ninputs, sys.noutputs, len(matrices[0])
    for kind, found, count in zip(("input", "output", "state"), labels, counts, strict=True):
        if len(found) != count:
            raise ModelError(
                f"{name} uses a label twice: it needs {count} different {kind} labels, "
                f"got {list(found)}"
            )
    return System(matrices, sys.dt, str(sys.name), *labels, is_realised)


def state_space(
    matrices: Sequence[Array],
    dt: float | bool | None,
    name: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str],
) -> control.StateSpace:
    """A labelled python-control system, which may have no inputs, and keeps every state."""
    A, B, C, D = matrices
    options = {"name": name, "outputs": list(unique(outputs)), "states": list(unique(states))}
    if inputs:
        named = list(unique(inputs))
        return control.ss(A, B, C, D, dt, inputs=named, remove_useless_states=False, **options)
    # python-control reads a 1 x 0 matrix as 0 x 0, so build with one input and take it away.
    sys = state_space(
        [A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1))], dt, name, ["u"], outputs, states
    )
    sys.B, sys.D = B.copy(), D.copy()
    sys.set_inputs(0)
    return sys


# Transfer functions in state-space form, the same whether or not slycot is installed.


def realised(numerators: Any, denominators: Any, continuous: bool, name: str) -> list[Array]:
    """A, B, C and D for polynomials that are listed by output and then by input.

    Each input gets a controller canonical form for each denominator in its column. Copies of an
    unstable pole that several entries share are then removed, as no observer could see them all.
    """
    D = np.zeros((len(numerators), len(numerators[0])))
    readouts: dict[tuple[int, tuple[float, ...]], Array] = {}
    for i, j in np.ndindex(D.shape):
        num, den = (
            np.trim_zeros(checks.as_array(part[i][j], name).ravel(), "f")
            for part in (numerators, denominators)
        )
        if len(num) > len(den):
            raise ModelError(
                f"reachsec cannot realise {name}: it is not proper, as its numerator has the "
                "higher degree; give a derivative term a filter"
            )
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den[1:] / den[0]
        D[i, j] = num[0]
        if den.size and (num.any() or D.size == 1):
            rows = readouts.setdefault((j, tuple(den)), np.zeros((len(D), len(den))))
            rows[i] = num[1:] - num[0] * den
    sizes.check_states(sum(len(den) for _, den in readouts))
    blocks = (scipy.linalg.companion([1, *den]) for _, den in readouts)
    A = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
    entries = (np.outer(np.eye(len(den))[0], np.eye(D.shape[1])[j]) for j, den in readouts)
    B = np.vstack([np.zeros((0, D.shape[1])), *entries])
    C = np.hstack([np.zeros((len(D), 0)), *readouts.values()])
    if len(readouts) > 1:
        # A short step of Euler's method keeps the modes, and takes the unstable ones outside.
        rate = abs(np.linalg.eigvals(A)).max() or 1.0
        if kept := without_hidden(np.eye(len(A)) + A / rate if continuous else A, B, C):
            A, B, C = kept.left @ A @ kept.right, kept.left @ B, C @ kept.right
    return [A, B, C, D]
