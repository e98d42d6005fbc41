"""The set that bounded inputs can have left in a stable system, against direct sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reachsec as rs
from reachsec.sets import past as past_module
from reachsec.sets.past import Past

RANGES = np.array([[-1.0, 1.0], [0.0, 3.0], [-20.0, 0.5]])


def random_system(seed, spectral_radius, state_units=(1.0, 1.0, 1.0, 1.0)):
    """Return A, B and some rows, of a system whose states are measured in the given units."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    A *= spectral_radius / abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(4, len(RANGES)))
    rows = rng.normal(size=(5, 4))
    units = np.array(state_units)
    return A * units / units[:, None], B / units[:, None], rows * units


def direct_supports(A, B, rows, lag_count):
    """Add up, lag by lag, the better end of each input."""
    supports = np.zeros(len(rows))
    for _ in range(lag_count):
        at_both_ends = (rows @ B)[:, :, None] * RANGES
        supports += at_both_ends.max(axis=2).sum(axis=1)
        rows = rows @ A
    return supports


systems = st.builds(
    random_system,
    seed=st.integers(0, 1000),
    spectral_radius=st.sampled_from([0.1, 0.9, 0.98]),
    state_units=st.tuples(*[st.sampled_from([1e-5, 1.0, 1e5])] * 4),
)


@given(systems)
def test_a_support_is_the_direct_sum(system):
    A, B, rows = system
    past = Past(A, B, RANGES)
    expected = direct_supports(A, B, rows, 1200)
    supports = past.supports(rows)
    assert (supports >= expected * (1 - 1e-12)).all()
    assert supports == pytest.approx(expected, rel=1e-6)
    assert (past.rough_supports(rows) >= expected).all()


@given(systems)
def test_the_best_history_keeps_its_ranges_and_attains_the_support(system):
    A, B, (row, *_) = system
    past = Past(A, B, RANGES)
    history = past.best(past.gains(row))
    record = past.record(history)
    assert (record >= RANGES[:, :1] * (1 + 1e-12)).all()
    assert (record <= RANGES[:, 1:] * (1 + 1e-12)).all()

    state = np.zeros(len(A))
    for values in record.T:
        state = A @ state + B @ values
    (support,) = past.supports(row[None])
    assert row @ state == pytest.approx(support, rel=1e-5)
    assert row @ past.state(history) == pytest.approx(support, rel=1e-5)


def test_a_slow_system_is_summed_to_its_end():
    pole = 1 - 1e-5
    past = Past(np.array([[pole]]), np.array([[1 - pole]]), np.array([[-1.0, 3.0]]))
    assert past.supports(np.array([[1.0], [-1.0]])) == pytest.approx([3, 1], rel=1e-6)


def test_a_sum_that_stops_early_is_still_a_bound():
    A, B, rows = random_system(0, 0.995)
    expected = direct_supports(A, B, rows, 5000)
    past = Past(A, B, RANGES)
    for options in {"tolerances": 0.05 * expected}, {"enough": 1.05 * expected}:
        supports = past.supports(rows, **options)
        assert (supports > expected).all()
        assert (supports <= 1.05 * expected).all()


def test_rows_between_those_that_are_summed_get_a_close_bound(monkeypatch):
    A, B, (row, *_) = random_system(1, 0.98)
    rows = np.array([row @ np.linalg.matrix_power(A, lag) for lag in range(200)])
    expected = direct_supports(A, B, rows, 1200)
    past = Past(A, B, RANGES)
    monkeypatch.setattr(past_module, "SUPPORT_WORK", 1e6)
    supports = past.supports(rows)
    assert (supports >= expected * (1 - 1e-12)).all()
    assert (supports > expected * (1 + 1e-6)).any()
    assert (supports <= past.rough_supports(rows) * (1 + 1e-12)).all()


def test_a_system_that_never_settles_is_refused():
    with pytest.raises(rs.SolverError, match="too close to instability"):
        Past(np.eye(1), np.eye(1), RANGES[:1])
