"""Transfer functions in state-space form, the same whether or not slycot is installed."""

from typing import Any

import numpy as np
import scipy.linalg

from reachsec.base import checks, sizes
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.numerics.modes import without_hidden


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
