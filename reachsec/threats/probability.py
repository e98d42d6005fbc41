"""The two probabilities that a question can take, and the sets that follow from the paper's p.

The paper's *p* is the chance that one step's attack, and one step's noise, lie in their sets. The
package carries it as the *tail* 1 - p. The set of the noise is a quantile of its Gaussian
distribution. The set of the attack depends on the paper's *case*. In Case 1, p is at most
1 - false_alarm_rate, and the set is what raises no alarm. In Case 2, p is above that, so the set
must also hold some attacks that do alarm.

A *risk* is the chance that a signal is beyond its reach at one sample. It needs no such sets, and
is only checked here.
"""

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
    """Check a user's p, and return the tail 1 - p.

    The tail is what the formulas need, and it stays exact when p is within rounding of 1.
    """
    return 1 - checks.as_share(p, "p", at_one="Gaussian noise makes the set at p = 1 unbounded")


def as_risk(risk: Any) -> float:
    """Check and return a user's risk, which is the chance of being beyond a bound."""
    share = checks.as_share(risk, "risk")
    if share >= 0.5:
        raise ModelError(
            "risk is the chance of being beyond the reach, so it must be below 0.5, got "
            f"{share:g}; for a confidence of {share:g}, pass {1 - share:g}"
        )
    return share


def case_of(tail: float, false_alarm_rate: float) -> int:
    """Return the paper's case, 1 or 2, for the tail 1 - p.

    A p that equals 1 - false_alarm_rate but for rounding is in Case 1.
    """
    if tail >= false_alarm_rate - 2 * EPS:
        return 1
    return 2


# The shapes that a user can choose for the set of the noise.
NOISE_SETS = ("ball", "covariance", "none")


def probable_set(covariance: Array, noise_set: str, tail: float) -> Input:
    """Return the set that one sample of Gaussian noise v leaves with the probability `tail`.

    The noise has the covariance R, of shape (n, n). The set is ``v = factor @ u`` with
    ``|u|² ≤ level``, and that level is the input's budget for a window of one step. `noise_set`
    chooses the shape:

    - "ball" is ``|v|² ≤ level``. There |v|² is a sum of chi-squared variables that are weighted by
      the eigenvalues of R.
    - "covariance" is ``v' R⁻¹ v ≤ level``, within the range of R. That form is chi-squared, with as
      many degrees of freedom as R has rank.
    - "none" is the single point 0.
    """
    n = len(covariance)
    if noise_set == "none":
        factor = np.zeros((n, 0))
        level = 0.0
    elif noise_set == "ball":
        factor = np.eye(n)
        level = level_exceeded(np.linalg.eigvalsh(covariance), tail)
    else:
        factor = psd_factor(covariance)
        rank = factor.shape[1]
        level = float(scipy.special.chdtri(rank, tail)) if rank > 0 else 0.0
    return Input(factor, {1: level})
