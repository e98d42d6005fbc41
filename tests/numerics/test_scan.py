import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from reachsec.numerics.scan import FEW_STATES, STRETCH, linear_scan

# Up to 4 stretches are stepped in turn. Past 4 * STRETCH + 1 of them, so that their starts are more
# steps apart than that, the recursion between the starts is cut into stretches too.
BOUNDARIES = [1, 4 * STRETCH, 5 * STRETCH, (4 * STRETCH + 1) * STRETCH]
LENGTHS = [boundary + offset for boundary in BOUNDARIES for offset in (-1, 0, 1)]


def plain_loop(A, pushes, first, both_sides):
    states = [first]
    for k, push in enumerate(pushes):
        step_matrix = A[k] if A.ndim == 3 else A
        moved = step_matrix @ states[-1]
        if both_sides:
            moved = moved @ step_matrix.T
        states.append(moved + push)
    return np.array(states)


@pytest.mark.parametrize("is_changing", [False, True])
@pytest.mark.parametrize("kind", ["vector", "matrix", "covariance"])
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 5, FEW_STATES + 1]),
    has_pushes=st.booleans(),
)
def test_the_scan_agrees_with_a_plain_loop(kind, is_changing, seed, n, has_pushes):
    rng = np.random.default_rng(seed)
    shape = {"vector": (n,), "matrix": (n, 3), "covariance": (n, n)}[kind]
    both_sides = kind == "covariance"
    longest = max(LENGTHS)
    # Rotations forget nothing, so an error at any step is still there at the end.
    rotations = np.linalg.qr(rng.normal(size=(longest if is_changing else 1, n, n)))[0]
    first = rng.normal(size=shape)
    pushes = rng.normal(size=(longest, *shape)) if has_pushes else np.zeros((longest, *shape))
    expected = plain_loop(rotations if is_changing else rotations[0], pushes, first, both_sides)

    for length in LENGTHS:
        A = rotations[:length] if is_changing else rotations[0]
        arguments = (A, pushes[:length], first)
        originals = [argument.copy() for argument in arguments]
        states = linear_scan(*arguments, both_sides)
        assert states.shape == (length + 1, *shape)
        assert_allclose(states, expected[: length + 1], rtol=0, atol=1e-9)
        for argument, original in zip(arguments, originals, strict=True):
            assert_array_equal(argument, original)
