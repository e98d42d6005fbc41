"""Finding the modes of a system that never settle, and removing those that do not matter.

A mode is *unsettled* if its eigenvalue is on or outside the unit circle, as an integrator's is.
One such mode would make every bound infinite. But it does not matter if it is *hidden*, which
means that no input drives it (it is uncontrollable) or that no output sees it (it is unobservable).

`split_by_stability` separates the unsettled modes from the others by an ordered Schur form.
`without_hidden` removes the hidden ones among them, by Kalman's decomposition of that small part
alone. `minimal_part` removes hidden modes of any kind. The system is x⁺ = A x + B u and y = C x,
with A as (n, n), B as (n, inputs) and C as (outputs, n).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import STABILITY_MARGIN, balance


class Subspace(NamedTuple):
    """A part of the state space, with k dimensions, given by bases with ``left @ right = I``.

    The system on this part is ``left @ A @ right``, ``left @ B`` and ``C @ right``.

    Attributes
    ----------
    left : ndarray
        The map from the whole state to the part's own, as (k, n).
    right : ndarray
        The map back, as (n, k).
    """

    left: Array
    right: Array


# Rounding scatters an eigenvalue that is repeated k times by the k-th root of this.
SCATTER = 1e4 * EPS

# No more scatter than this is put down to rounding.
WIDEST_SCATTER = 1e-3


def never_settles(eigenvalues: Array) -> Array:
    """Return whether each of some eigenvalues, as (n,), belongs to an unsettled mode.

    Rounding scatters a repeated eigenvalue on the unit circle, such as a double integrator's, into
    a cluster that lies partly inside the circle, but it leaves their mean alone. So all of a tight
    cluster count as unsettled if their mean does.
    """
    moduli = abs(eigenvalues)
    is_unsettled = moduli >= 1 - STABILITY_MARGIN
    on_the_circle = eigenvalues[is_unsettled & (moduli < 1 + WIDEST_SCATTER)]

    cluster_sizes = np.arange(1, len(eigenvalues) + 1)
    for eigenvalue in on_the_circle:
        # The candidate cluster of each size is that many of the nearest eigenvalues.
        distances = abs(eigenvalues - eigenvalue)
        nearest = np.argsort(distances)
        is_tight = distances[nearest] <= np.minimum(SCATTER ** (1 / cluster_sizes), WIDEST_SCATTER)
        means = np.cumsum(eigenvalues[nearest]) / cluster_sizes
        has_unsettled_mean = abs(means) >= 1 - STABILITY_MARGIN
        largest_size = cluster_sizes[is_tight & has_unsettled_mean].max(initial=0)
        is_unsettled[nearest[:largest_size]] = True
    return is_unsettled


def split_by_stability(A: Array) -> tuple[Subspace, Subspace]:
    """Return the invariant subspaces of A for its unsettled modes, and for its settling ones.

    A does not couple the two. The `right` basis of the first is orthonormal. Raise a `SolverError`
    if the two kinds of mode are too close to separate.
    """
    # The Schur form is reordered to [[T₁₁, T₁₂], [0, T₂₂]], with the unsettled modes in T₁₁.
    T, U = scipy.linalg.schur(A)
    is_unsettled = never_settles(_schur_eigenvalues(T))
    T, U, _, _, count, _, _, has_failed = scipy.linalg.lapack.dtrsen(is_unsettled, T, U, job="N")
    if has_failed:
        raise SolverError("the modes that settle are too close to those that do not to tell apart")

    # The solution of Sylvester's equation T₁₁ X - X T₂₂ = T₁₂ removes the coupling T₁₂.
    X = np.zeros((count, len(A) - count))
    if X.size:
        X, overflow_scale, _ = scipy.linalg.lapack.dtrsyl(
            T[:count, :count], T[count:, count:], T[:count, count:], isgn=-1
        )
        X /= overflow_scale

    leading = U[:, :count]
    trailing = U[:, count:]
    unsettled = Subspace(leading.T + X @ trailing.T, leading)
    settling = Subspace(trailing.T, trailing - leading @ X)
    return unsettled, settling


def _schur_eigenvalues(T: Array) -> Array:
    """Return the eigenvalues of a real Schur form, in the order of its diagonal."""
    eigenvalues = T.diagonal().astype(complex)
    # A complex pair has a block [[a, b], [c, a]], whose eigenvalues are a ± i √|b c|.
    pairs = np.flatnonzero(T.diagonal(-1))
    eigenvalues[pairs] += 1j * np.sqrt(abs(T[pairs, pairs + 1] * T[pairs + 1, pairs]))
    eigenvalues[pairs + 1] = eigenvalues[pairs].conj()
    return eigenvalues


# In balanced units, a coupling below this is the rounding of one that is zero.
HIDDEN = 1e-11


def without_hidden(
    A: Array, B: Array, C: Array | None = None, hidden: float = HIDDEN
) -> Subspace | None:
    """Return the subspace that is left without the hidden unsettled modes, or None if it has none.

    All settling modes are kept, and come first in the subspace. If C is None, every state is seen,
    so only the modes that B does not drive are removed. A coupling that is below `hidden`, in
    balanced units, counts as zero.
    """
    if not A.size:
        return None
    is_all_seen = C is None
    if C is None:
        C = np.zeros((0, len(A)))

    # Inputs and outputs have units of their own, which are evened out in turn with the states'.
    scale = np.ones(len(A))
    for _ in range(2):
        A, B, C, further_scale = balance(A, _unit_columns(B), _unit_columns(C.T).T)
        scale *= further_scale

    unsettled, settling = split_by_stability(A)
    unsettled_count = len(unsettled.left)
    if unsettled_count == 0:
        return None

    # `kept` is a basis, within the unsettled part, of what is driven, and then of what is seen too.
    unsettled_A = unsettled.left @ A @ unsettled.right
    unsettled_B = unsettled.left @ _unit_columns(B) / np.linalg.norm(unsettled.left, 2)
    kept = _controllable_basis(unsettled_A, unsettled_B, hidden)
    if not is_all_seen:
        # What a system's outputs see is what the inputs of its transpose drive.
        transposed_A = kept.T @ unsettled_A.T @ kept
        transposed_C = (unsettled.right @ kept).T @ _unit_columns(C.T)
        kept = kept @ _controllable_basis(transposed_A, transposed_C, hidden)
    if kept.shape[1] == unsettled_count:
        return None

    left = np.vstack([settling.left, kept.T @ unsettled.left])
    right = np.hstack([settling.right, unsettled.right @ kept])
    return Subspace(left / scale, right * scale[:, None])


def reduced_eigenvalues(A: Array, B: Array, C: Array | None = None) -> Array:
    """Return the eigenvalues of A, but for those of the modes that `without_hidden` removes."""
    kept = without_hidden(A, B, C)
    if kept is not None:
        A = kept.left @ A @ kept.right
    return np.linalg.eigvals(A)


def without_nearest(values: Array, removed: Array) -> Array:
    """Return the values that are left when each of the `removed` takes away its nearest."""
    distances = abs(values[:, None] - removed)
    matched, _ = scipy.optimize.linear_sum_assignment(distances)
    return np.delete(values, matched)


# Removing hidden modes may change each entry of the frequency response by this share.
RESPONSE_TOLERANCE = 1e-8

# Near a mode on the unit circle, rounding alone moves the response, so removing one is given more.
UNSETTLED_RESPONSE_TOLERANCE = 1e-5


def minimal_part(A: Array, B: Array, C: Array) -> Subspace:
    """Return the subspace that B drives and C sees, on which the system is a minimal realisation.

    Modes are removed only if the frequency response then stays the same. If none is removed, both
    bases are the identity.
    """
    kept = Subspace(np.eye(len(A)), np.eye(len(A)))
    reductions = [
        (without_hidden, UNSETTLED_RESPONSE_TOLERANCE),
        (_controllable_and_observable, RESPONSE_TOLERANCE),
    ]
    for reduction, tolerance in reductions:
        if len(kept.left) == 0:
            break
        system = _restricted(A, B, C, kept)
        within_kept = reduction(*system)
        if within_kept is None:
            continue
        smaller = Subspace(within_kept.left @ kept.left, kept.right @ within_kept.right)

        before = _swept_response(*system)
        after = _swept_response(*_restricted(A, B, C, smaller))
        rounding = EPS * abs(C) @ abs(B)
        if (abs(before - after) <= tolerance * abs(before) + rounding).all():
            kept = smaller
    return kept


def _restricted(A: Array, B: Array, C: Array, part: Subspace) -> tuple[Array, Array, Array]:
    """Return A, B and C on a subspace."""
    return part.left @ A @ part.right, part.left @ B, C @ part.right


def _swept_response(A: Array, B: Array, C: Array) -> Array:
    """Return C (zI - A)⁻¹ B on a grid of frequencies, as (frequencies, outputs, inputs)."""
    # The grid, in radians per sample, stays clear of any poles at z = 1 and z = -1.
    angles = np.geomspace(1e-4, 3, 30)
    z = np.exp(1j * angles)[:, None, None]
    stacked_B = np.broadcast_to(B, (len(angles), *B.shape))
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, stacked_B)


def _controllable_and_observable(A: Array, B: Array, C: Array) -> Subspace | None:
    """Return the subspace that is left without any hidden mode, or None if no mode is hidden."""
    A, B, C, scale = balance(A, _unit_columns(B), _unit_columns(C.T).T)
    driven = _controllable_basis(A, _unit_columns(B), HIDDEN)
    transposed_A = driven.T @ A.T @ driven
    transposed_C = driven.T @ _unit_columns(C.T)
    kept = driven @ _controllable_basis(transposed_A, transposed_C, HIDDEN)
    if kept.shape[1] == len(A):
        return None
    return Subspace(kept.T / scale, kept * scale[:, None])


def _unit_columns(B: Array) -> Array:
    """Return B with each column divided by its largest magnitude. A zero column stays zero."""
    largest = abs(B).max(axis=0, initial=0.0)
    return B / np.maximum(largest, np.finfo(float).tiny)


def _controllable_basis(A: Array, B: Array, hidden: float) -> Array:
    """Return an orthonormal basis, as (n, k), of the span of B, A B, A² B and so on.

    This is the staircase algorithm. The entries of B must be of size 1 or less. A direction is left
    out if its length, relative to the matrix that produced it, is below `hidden`.
    """
    n = len(A)
    basis = np.zeros((n, 0))
    candidates = B
    candidate_scale = 1.0
    while candidates.size and basis.shape[1] < n:
        # Gram-Schmidt needs a second pass to be orthogonal to working precision.
        for _ in range(2):
            candidates = candidates - basis @ (basis.T @ candidates)
        directions, lengths, _ = np.linalg.svd(candidates, full_matrices=False)
        new_directions = directions[:, lengths > hidden * candidate_scale]
        new_directions = new_directions[:, : n - basis.shape[1]]

        basis = np.hstack([basis, new_directions])
        candidates = A @ new_directions
        candidate_scale = float(np.linalg.norm(A, 2))
    return basis
