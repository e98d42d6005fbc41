"""From a probability p to the sets in which one step's attack and noise lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from reachsec.base import checks
from reachsec.base.types import EPS, Array
from reachsec.errors import ModelError
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.quadratic_form import level_exceeded
from reachsec.sets.inputs import Input

NOISE_SETS = ("ball", "covariance", "none")


@dataclass(frozen=True)
class Levels:
    """The sizes of the sets in which one step's inputs lie with probability p.

    Attributes
    ----------
    p : float
        That probability. It is not the chance that the error lies in a bound.
    case : int
        1 if p is at most 1 - false_alarm_rate, and 2 if it is above.
    attack : float
        ζ̄, the bound on ``|ζ|²``.
    noise : float
        v̄, the bound on ``|v|²``, or on ``v' R₁⁻¹ v`` if ``noise_set="covariance"``.
    sensor_noise : float
        The same for η and R₂. It matters only when some sensors are protected.
    """

    p: float
    case: int
    attack: float
    noise: float
    sensor_noise: float


def as_tail(p: Any) -> float:
    """1 - p, which is what the formulas need, and stays exact when p is within rounding of 1."""
    return 1 - checks.as_share(p, "p", at_one="Gaussian noise makes the set at p = 1 unbounded")


def as_risk(risk: Any) -> float:
    """The chance of being beyond a bound."""
    share = checks.as_share(risk, "risk")
    if share >= 0.5:
        raise ModelError(
            "risk is the chance of being beyond the reach, so it must be below 0.5, got "
            f"{share:g}; for a confidence of {share:g}, pass {1 - share:g}"
        )
    return share


def case_of(tail: float, false_alarm_rate: float) -> int:
    """The paper's case. A p that is 1 - rate but for rounding is in Case 1."""
    return 1 if tail >= false_alarm_rate - 2 * EPS else 2


def probable_set(covariance: Array, noise_set: str, tail: float) -> Input:
    """The set that Gaussian noise leaves with probability `tail`."""
    if noise_set == "none":
        return Input(np.zeros((len(covariance), 0)), {1: 0.0})
    if noise_set == "ball":
        level = level_exceeded(np.linalg.eigvalsh(covariance), tail)
        return Input(np.eye(len(covariance)), {1: level})
    factor = psd_factor(covariance)
    rank = factor.shape[1]
    return Input(factor, {1: float(scipy.special.chdtri(rank, tail)) if rank else 0.0})
