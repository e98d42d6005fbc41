"""Whether a log starts at the operating point, decided row by row.

A filter that starts at the operating point is the very observer that is analysed. But if the plant
is elsewhere, that filter raises a burst of alarms. So it is trusted until its residuals *deny* the
start, and the state at the start counts as unknown from that row on. No row is judged with the help
of later ones.

An error x₀ of the first estimate adds O x₀ to the whitened residuals, where O stacks Σ^(-1/2) C Aᵏ.
The test correlates the residuals so far with each column of O. From a true start, each of those n
*scores* is standard normal at every row.
"""

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.logs.tables import empty_rows
from reachsec.numerics.matrices import correlation, orbit

# An unknown state adds this much to the squared whitened residuals, so the readings outweigh it.
UNKNOWN_STATE = 1e7
# At the start it adds at least this many times what the first readings show,
UNKNOWN_STATE_MARGIN = 1e3
# but never more than this, or Σ would be lost in the rounding of Σ + C P C'.
LARGEST_UNKNOWN_STATE = 1e11

# A true start is denied with about this chance.
SIGNIFICANCE = 0.01
# A score soon stops changing, so looking at it in every row is like this many independent tests.
LOOKS = 5
# An error of the first estimate shows within this many time constants of the predictor.
TIME_CONSTANTS = 20
# The test holds about this many entries of O at most.
MOST_ENTRIES = 400_000
# This is added to the Gramian's correlations, so that a direction that is hardly seen stays finite.
REGULARISER = 1e-6


class StartTest:
    """The test of a start at the operating point, for one steady filter.

    Parameters
    ----------
    A, whitened_C, gramian : ndarray
        The predictor's matrix F - L C, Σ^(-1/2) C, and their observability Gramian W.
    radius : float
        The spectral radius of A.

    Attributes
    ----------
    sample_count : int
        The test looks at this many samples at most.
    """

    def __init__(self, A: Array, whitened_C: Array, gramian: Array, radius: float) -> None:
        m, n = whitened_C.shape
        memory = int(TIME_CONSTANTS / (1 - radius))
        self.sample_count = 2 * n + min(memory, MOST_ENTRIES // (m * n))
        self._fewest_samples = min(100, 2 * n)
        self._critical_square = scipy.special.chdtri(1, SIGNIFICANCE / (LOOKS * n))

        # Each column of this factor of W⁻¹ is an error with the same effect on the residuals.
        scale, unit_gramian = correlation(gramian)
        scale = np.where(scale > 0, scale, np.inf)  # a state that no sensor sees gets no variance
        eigenvalues, eigenvectors = np.linalg.eigh(unit_gramian)
        self._unit_errors = eigenvectors / np.sqrt(abs(eigenvalues) + REGULARISER) / scale[:, None]

        # The columns of O are turned so that each begins one reading later than the one before. An
        # error that shows only late, as in a speed or behind a dead time, then has its own score.
        responses = orbit(A.T, whitened_C.T, self.sample_count).reshape(n, -1).T @ self._unit_errors
        rotation, _ = np.linalg.qr(responses[:n].T)
        self._responses = (responses @ rotation).reshape(-1, m, n)
        # The floor keeps a response that is all rounding from counting.
        self._variances = np.cumsum((self._responses**2).sum(axis=1), axis=0) + 1 / UNKNOWN_STATE

    def first_denial(self, white_errors: Array) -> int | None:
        """Return the first sample from which the start counts as unknown, or None if there is none.

        `white_errors` are the steady filter's from the start, as (samples, m), for `sample_count`
        samples at most. The test ends at the first NaN. If that comes too early to have shown
        anything, it counts as a denial.
        """
        incomplete = np.flatnonzero(np.isnan(white_errors).any(axis=1))
        count = int(incomplete[0]) if incomplete.size else len(white_errors)
        products = np.einsum("km,kmn->kn", white_errors[:count], self._responses[:count])
        critical_sums = np.sqrt(self._critical_square * self._variances[:count])
        is_denied = (abs(np.cumsum(products, axis=0)) > critical_sums).any(axis=1)
        if is_denied.any():
            return int(np.argmax(is_denied))
        if incomplete.size and count < self._fewest_samples:
            return count
        return None

    def unknown_start(self, outputs: Array, whitener: Array, denial: int) -> Array:
        """Return P, as (n, n), for a start that was denied at some sample of a run's `outputs`.

        It is a large multiple of W⁻¹. The multiple rests on the readings up to the denial, or on
        the first ones if those come later.
        """
        first_read = int(np.argmin(empty_rows(outputs)))
        first_outputs = np.nan_to_num(outputs[first_read : max(first_read, denial) + 1])
        squared_size = np.square(first_outputs @ whitener.T).sum(axis=1).max()
        multiple = np.clip(
            UNKNOWN_STATE_MARGIN * squared_size, UNKNOWN_STATE, LARGEST_UNKNOWN_STATE
        )
        return multiple * self._unit_errors @ self._unit_errors.T
