"""The plant and its noise."""

import math
from typing import Any, Self

import control
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import Immutable
from reachsec.base.labels import numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.systems import as_state_space, matrices_of, state_space
from reachsec.numerics.matrices import symmetric


class Plant(Immutable):
    """A discrete linear plant with Gaussian noise.

    The model is ``x⁺ = F x + G u + v`` and ``y = C x + D u + η``. A covariance may be a
    matrix, a vector of variances, or a scalar that multiplies the identity.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        A discrete system. Its matrices, ``dt`` and labels are copied.
    process_noise : array_like
        R₁, the covariance of v. It may be singular.
    sensor_noise : array_like
        R₂, the covariance of η. It may be singular.
    initial_covariance : array_like, optional
        R₀, the spread of the first state in simulations of a plant with no steady state.

    Attributes
    ----------
    F, G, C, D : ndarray
        The matrices of the model.
    dt : float or True
        The sample time, as given.
    nstates, ninputs, noutputs : int
        The sizes.
    process_noise, sensor_noise, initial_covariance : ndarray
        The covariances, as full matrices. The last is None if it was not given.
    """

    def __init__(
        self,
        sys: Any,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        initial_covariance: ArrayLike | None = None,
    ) -> None:
        sys = as_state_space(sys, "sys")
        self.dt = _sample_time(sys.dt)
        self.F, self.G, self.C, self.D = matrices_of(sys, "sys")
        self.nstates, self.ninputs, self.noutputs = len(self.F), self.G.shape[1], len(self.C)
        if not self.nstates or not self.noutputs:
            raise ModelError("sys must have at least one state and one output")
        self._name = str(sys.name)
        self._states = _labels(sys.state_labels, self.nstates, "state")
        self._inputs = _labels(sys.input_labels, self.ninputs, "input")
        self._outputs = _labels(sys.output_labels, self.noutputs, "output")
        self.process_noise = checks.as_covariance(process_noise, "process_noise", self.nstates)
        self.sensor_noise = checks.as_covariance(sensor_noise, "sensor_noise", self.noutputs)
        self.initial_covariance = (
            None
            if initial_covariance is None
            else checks.as_covariance(initial_covariance, "initial_covariance", self.nstates)
        )

    @classmethod
    def from_matrices(
        cls,
        F: ArrayLike,
        G: ArrayLike | None,
        C: ArrayLike,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        initial_covariance: ArrayLike | None = None,
        *,
        dt: float | bool = True,
    ) -> Self:
        """Build a plant from its matrices.

        Parameters
        ----------
        F, G, C : array_like
            The matrices of the model, dense or sparse. `G` is None for a plant with no inputs.
        process_noise, sensor_noise, initial_covariance : array_like
            As for `Plant`.
        dt : float or True
            The sample time; True leaves it unspecified.
        """
        n = checks.square_size(F, "F")
        F = checks.as_matrix(F, "F", n, n)
        G = np.zeros((n, 0)) if G is None else checks.as_matrix(G, "G", n, "inputs")
        C = checks.as_matrix(C, "C", "outputs", n)
        if not C.size:
            raise ModelError("F and C must have at least one state and one output")
        sys = state_space(
            [F, G, C, np.zeros((len(C), G.shape[1]))],
            _sample_time(dt),
            "plant",
            numbered("u", G.shape[1]),
            numbered("y", len(C)),
            numbered("x", n),
        )
        return cls(sys, process_noise, sensor_noise, initial_covariance)

    @classmethod
    def from_continuous(
        cls, sys: Any, dt: float, process_noise: ArrayLike, sensor_noise: ArrayLike
    ) -> Self:
        """Sample a continuous system with a zero-order hold.

        Parameters
        ----------
        sys : control.StateSpace or control.TransferFunction
            A continuous system.
        dt : float
            The sample time.
        process_noise : array_like
            The intensity of the white noise that drives dx/dt. It is sampled exactly.
        sensor_noise : array_like
            The covariance of the noise on each sample of y.
        """
        sys = as_state_space(sys, "sys")
        if sys.dt:
            raise ModelError(f"sys is already discrete (dt={sys.dt}); pass it to Plant")
        step = checks.as_positive(dt, "dt")
        A, B, C, D = matrices_of(sys, "sys")
        if not len(A):
            raise ModelError("sys must have at least one state")
        intensity = checks.as_covariance(process_noise, "process_noise", len(A))
        with np.errstate(all="ignore"):
            F, G, R1 = _sampled(A, B, intensity, step)
        if not np.isfinite(R1).all() or not np.isfinite(F).all():
            raise ModelError(f"sys overflows within one sample of dt={dt}; use a shorter dt")
        labels = sys.input_labels, sys.output_labels, sys.state_labels
        return cls(state_space([F, G, C, D], _sample_time(dt), sys.name, *labels), R1, sensor_noise)

    @property
    def sys(self) -> control.StateSpace:
        """The noise-free plant from u to y, as a new `control.StateSpace`."""
        matrices = [self.F, self.G, self.C, self.D]
        return state_space(matrices, self.dt, self._name, self._inputs, self._outputs, self._states)

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self._states)

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self._inputs)

    @property
    def output_labels(self) -> list[str]:
        """The names of the sensors."""
        return list(self._outputs)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: nstates={self.nstates}, ninputs={self.ninputs}, "
            f"noutputs={self.noutputs}, dt={self.dt}>"
        )


def sample_times(plant: Plant, count: int) -> Array:
    """The times of the first samples, one unit apart if the sample time is unspecified."""
    return np.arange(count) * float(plant.dt)


def _sample_time(dt: Any) -> Any:
    if dt is None or (np.isscalar(dt) and dt == 0):
        raise ModelError(
            f"the system must be discrete, but has dt={dt}: sample it with "
            "Plant.from_continuous, or set dt if its matrices are already discrete"
        )
    if dt is True:
        return dt
    step = checks.as_positive(dt, "dt")
    return dt if isinstance(dt, int) else step


def _labels(labels: list[str], count: int, kind: str) -> Labels:
    if len(labels) != count:
        raise ModelError(f"sys needs {count} different {kind} labels, got {labels}")
    return tuple(labels)


def _sampled(A: Array, B: Array, intensity: Array, dt: float) -> tuple[Array, Array, Array]:
    """F, G and the noise covariance of one sample.

    Van Loan's exponential holds exp(-A dt), which overflows for a stiff A, so it is taken
    over a short step that is then doubled.
    """
    n, inputs = B.shape
    held = scipy.linalg.expm(np.block([[A, B], [np.zeros((inputs, n + inputs))]]) * dt)
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    intensity = intensity / np.outer(scale, scale)
    size = abs(intensity).max() or 1.0
    doublings = max(0, math.frexp(np.linalg.norm(A, 1) * dt)[1])
    joint = np.block([[-A, intensity / size / dt], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(joint * (dt / 2**doublings))
    step = exponential[n:, n:].T
    R1 = step @ exponential[:n, n:]
    for _ in range(doublings):
        R1, step = R1 + step @ R1 @ step.T, step @ step
    return held[:n, :n], held[:n, n:], symmetric(R1) * size * dt * np.outer(scale, scale)
