"""Conversion between the linear systems of python-control or SciPy and the package's own `System`.

A user may give a plant, a controller or a filter in state-space form, as a transfer function, or by
its zeros and poles. `as_system` checks any of these, and copies it into a `System`, which is always
in state-space form. `state_space` goes the other way, for the systems that users get back.

A transfer function is realised here, in controller canonical form, and not by python-control. Its
states are then the same whether or not slycot is installed.

Sample times follow python-control: ``dt`` is 0 for a continuous system, a positive number for a
discrete one, True for a discrete one whose sample time is unspecified, and None for either kind.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np
import scipy.linalg
import scipy.signal

from reachsec.base import checks, sizes
from reachsec.base.labels import control_label, numbered, require_distinct_in_control, unique
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.numerics.modes import without_hidden

SystemLike: TypeAlias = (
    "control.StateSpace | control.TransferFunction | scipy.signal.lti | scipy.signal.dlti"
)
# The classes that mark an argument as a system, where it could also be a plain gain.
SYSTEMS = (control.InputOutputSystem, scipy.signal.lti, scipy.signal.dlti)


class System(NamedTuple):
    """A checked copy of a linear system which, unlike python-control's, can be pickled.

    Attributes
    ----------
    matrices
        A, B, C and D.
    dt, name, inputs, outputs, states
        The sample time, the system's name, and the labels of its signals.
    is_realised
        Whether it was given as a transfer function, so that its states are not the user's choice.
    """

    matrices: Sequence[Array]
    dt: float | bool | None
    name: str
    inputs: Labels
    outputs: Labels
    states: Labels
    is_realised: bool = False

    @classmethod
    def unlabelled(cls, matrices: Sequence[Array], dt: float | bool | None, name: str) -> "System":
        """Return the system of A, B, C and D with python-control's default labels."""
        A, _, _, D = matrices
        noutputs, ninputs = D.shape
        inputs = numbered("u", ninputs)
        outputs = numbered("y", noutputs)
        states = numbered("x", len(A))
        return cls(matrices, dt, name, inputs, outputs, states)

    def as_state_space(self) -> control.StateSpace:
        """Return a new python-control system with the same matrices and labels."""
        return state_space(
            self.matrices, self.dt, self.name, self.inputs, self.outputs, self.states
        )


def as_system(sys: SystemLike, name: str) -> System:
    """Check a user's linear system, and return it in state-space form.

    `name` is the argument that an error message blames. SciPy's systems have no name and no labels,
    so they get this name and the default labels.
    """
    is_state_space = isinstance(sys, control.StateSpace | scipy.signal.StateSpace)
    if is_state_space:
        sizes.check_states(len(sys.A))
        matrices = [checks.as_array(getattr(sys, part), f"{name}.{part}") for part in "ABCD"]
    else:
        numerators, denominators = _polynomials(sys, name)
        matrices = _realise(numerators, denominators, is_continuous=not sys.dt, name=name)

    if isinstance(sys, control.InputOutputSystem):
        system = _labelled_like(sys, matrices, name)
    else:
        dt = sys.dt if sys.dt else 0  # SciPy marks a continuous system by None.
        system = System.unlabelled(matrices, dt, name)
    return system._replace(is_realised=not is_state_space)


def _labelled_like(sys: control.InputOutputSystem, matrices: Sequence[Array], name: str) -> System:
    """Return the matrices as a system with the sample time, name and labels of `sys`."""
    nstates = len(matrices[0])
    inputs = tuple(sys.input_labels)
    outputs = tuple(sys.output_labels)
    states = numbered("x", nstates)
    if getattr(sys, "state_labels", None):
        states = tuple(sys.state_labels)

    # python-control keeps a repeated label only once, so a repeat shows as a label too few.
    for kind, labels, count in (
        ("input", inputs, sys.ninputs),
        ("output", outputs, sys.noutputs),
        ("state", states, nstates),
    ):
        if len(labels) != count:
            raise ModelError(
                f"{name} uses a label twice: it needs {count} different {kind} labels, "
                f"got {list(labels)}"
            )
    return System(matrices, sys.dt, str(sys.name), inputs, outputs, states)


def state_space(
    matrices: Sequence[Array],
    dt: float | bool | None,
    name: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str],
) -> control.StateSpace:
    """Return A, B, C and D as a labelled python-control system.

    It keeps every state, and may have no inputs. A repeated label is given a suffix. Each dot in
    the label of an input or output becomes two underscores, as python-control allows none there.
    """
    A, B, C, D = matrices
    require_distinct_in_control([*inputs, *outputs])
    inputs = [control_label(label) for label in inputs]
    outputs = [control_label(label) for label in outputs]
    if not inputs:
        # python-control reads a 1 x 0 matrix as 0 x 0, so build with one input and take it away.
        with_one_input = [A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1))]
        sys = state_space(with_one_input, dt, name, ["u"], outputs, states)
        sys.B = B.copy()
        sys.D = D.copy()
        sys.set_inputs(0)
        return sys

    labels = {"inputs": inputs, "outputs": outputs, "states": states}
    unique_labels = {kind: list(unique(given)) for kind, given in labels.items()}
    return control.ss(A, B, C, D, dt, name=name, remove_useless_states=False, **unique_labels)


# Sample times


def as_sample_time(dt: Any) -> Any:
    """Check and return the sample time of a discrete plant: True, or a positive int or float."""
    if dt is None or (np.isscalar(dt) and dt == 0):
        raise ModelError(
            f"the system must be discrete, but has dt={dt}: sample it with "
            "Plant.from_continuous, or set dt if its matrices are already discrete"
        )
    if dt is True:
        return dt
    step = checks.as_positive(dt, "dt")
    return dt if isinstance(dt, int) else step


def sample_times_agree(dt: float | bool | None, other: float | bool) -> bool:
    """Return whether a system with the sample time `dt` can run with a plant that has `other`."""
    if dt is None:
        return True
    if not dt:
        return False
    if dt is True or other is True:
        return True
    return bool(np.isclose(dt, other, atol=0))


# Transfer functions


def _polynomials(sys: Any, name: str) -> tuple[Any, Any]:
    """Return a transfer function's numerators and denominators, by output and then by input."""
    if isinstance(sys, control.TransferFunction):
        return sys.num, sys.den
    if not isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        raise ModelError(
            f"{name} must be a control.StateSpace or TransferFunction, got {type(sys).__name__}; "
            "build one with control.ss, or control.linearize for a nonlinear model"
        )

    # SciPy's have one input, and one denominator for all of their outputs.
    if isinstance(sys, scipy.signal.ZerosPolesGain):
        numerator, denominator = scipy.signal.zpk2tf(sys.zeros, sys.poles, sys.gain)
    else:
        numerator = sys.num
        denominator = sys.den
    numerators = [[row] for row in np.atleast_2d(numerator)]
    denominators = [[denominator]] * len(numerators)
    return numerators, denominators


class _Block(NamedTuple):
    """The states that the entries with one input and one denominator share.

    The denominator zⁿ + a₁ zⁿ⁻¹ + … + aₙ is held as (a₁, …, aₙ).
    """

    input: int
    denominator: tuple[float, ...]


def _realise(numerators: Any, denominators: Any, is_continuous: bool, name: str) -> list[Array]:
    """Return A, B, C and D for polynomials that are listed by output and then by input.

    Each input gets a controller canonical form for each denominator in its column. Copies of an
    unstable pole that several entries share are then removed, as no observer could see them all.
    """
    noutputs = len(numerators)
    ninputs = len(numerators[0])
    D = np.zeros((noutputs, ninputs))
    C_of_block: dict[_Block, Array] = {}
    for i, j in np.ndindex(D.shape):
        numerator, denominator = _monic(numerators[i][j], denominators[i][j], name)
        order = len(denominator) - 1
        D[i, j] = numerator[0]
        # An entry of zero needs no states, unless it is the whole system.
        if order > 0 and (numerator.any() or D.size == 1):
            block = _Block(j, tuple(denominator[1:]))
            if block not in C_of_block:
                C_of_block[block] = np.zeros((noutputs, order))
            # This is the numerator of what is left of the entry without its direct term.
            C_of_block[block][i] = numerator[1:] - D[i, j] * denominator[1:]

    A, B, C = _side_by_side(C_of_block, noutputs, ninputs)
    if len(C_of_block) > 1:
        A, B, C = _without_hidden_unstable_modes(A, B, C, is_continuous)
    return [A, B, C, D]


def _monic(numerator: Any, denominator: Any, name: str) -> tuple[Array, Array]:
    """Return a proper fraction's polynomials at one length, with the denominator led by 1."""
    numerator = np.trim_zeros(checks.as_array(numerator, name).ravel(), "f")
    denominator = np.trim_zeros(checks.as_array(denominator, name).ravel(), "f")
    relative_degree = len(denominator) - len(numerator)
    if relative_degree < 0:
        raise ModelError(
            f"reachsec cannot realise {name}: it is not proper, as its numerator has the "
            "higher degree; give a derivative term a filter"
        )
    numerator = np.pad(numerator, (relative_degree, 0))
    return numerator / denominator[0], denominator / denominator[0]


def _side_by_side(
    C_of_block: dict[_Block, Array], noutputs: int, ninputs: int
) -> tuple[Array, Array, Array]:
    """Return A, B and C of the blocks in parallel, each in controller canonical form."""
    nstates = sum(len(block.denominator) for block in C_of_block)
    sizes.check_states(nstates)
    A = np.zeros((nstates, nstates))
    B = np.zeros((nstates, ninputs))
    C = np.zeros((noutputs, nstates))
    first = 0
    for block, block_C in C_of_block.items():
        states = slice(first, first + len(block.denominator))
        A[states, states] = scipy.linalg.companion([1, *block.denominator])
        B[first, block.input] = 1
        C[:, states] = block_C
        first = states.stop
    return A, B, C


def _without_hidden_unstable_modes(
    A: Array, B: Array, C: Array, is_continuous: bool
) -> tuple[Array, Array, Array]:
    """Return A, B and C without the unstable modes that no input drives or no output sees."""
    discrete_A = A
    if is_continuous:
        # A short step of Euler's method keeps the modes, and takes the unstable ones outside the
        # unit circle.
        fastest_rate = abs(np.linalg.eigvals(A)).max()
        if fastest_rate == 0:
            fastest_rate = 1.0
        discrete_A = np.eye(len(A)) + A / fastest_rate
    kept = without_hidden(discrete_A, B, C)
    if kept is None:
        return A, B, C
    return kept.left @ A @ kept.right, kept.left @ B, C @ kept.right
