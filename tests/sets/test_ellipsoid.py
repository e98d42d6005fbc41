import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reachsec import Ellipsoid, ModelError


def test_measures_of_a_known_ellipse():
    ellipse = Ellipsoid([4, 9], [1, 0], labels=["a", "b"])
    assert ellipse.volume == pytest.approx(6 * np.pi)
    assert ellipse.mean_radius == pytest.approx(6**0.5)
    assert_allclose(ellipse.semi_axes, [3, 2])
    assert_allclose(ellipse.P, np.diag([1 / 4, 1 / 9]))
    assert ellipse.support("a") == 3
    assert_allclose(ellipse.support([[1, -1], [0, 0]]), [3, 1])
    assert ellipse.contains([3, 0]) is True
    assert ellipse.contains([[1, 3.001], [3, 0]]).tolist() == [True, False]
    assert ellipse.project("b").labels == ("b",)
    assert ellipse.project("b").volume == pytest.approx(6)


@pytest.mark.parametrize("angle", [0, 0.7])
def test_a_flat_ellipsoid_has_no_thickness(angle):
    U = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    flat = U @ Ellipsoid(np.diag([1, 0]))
    assert flat.contains(U @ [[0, 0.5, 1.01], [1e-3, 0, 0]]).tolist() == [False, True, False]
    assert (flat.volume, flat.mean_radius, flat.log_volume) == (0, 0, -np.inf)
    assert_allclose(flat.semi_axes, [1, 0])
    with pytest.raises(ModelError, match="flat"):
        _ = flat.P


def test_log_volume_is_finite_where_the_volume_underflows():
    tiny = Ellipsoid(1e-8 * np.eye(100))
    unit = Ellipsoid(np.eye(100))
    assert tiny.log_volume == pytest.approx(unit.log_volume + 100 * np.log(1e-4))
    assert tiny.mean_radius == pytest.approx(1e-4)


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_geometry_does_not_depend_on_units(seed, n):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(n, n)) + 3 * np.eye(n)
    s = 10 ** rng.uniform(-6, 6, n)
    u = rng.normal(size=(n, 20))
    edge = s[:, None] * B @ (u / np.linalg.norm(u, axis=0))
    ellipsoid = np.diag(s) @ Ellipsoid(B @ B.T)
    assert ellipsoid.contains(edge).all()
    assert not ellipsoid.contains(1.0001 * edge).any()
    radius = (abs(np.linalg.det(B)) * s.prod()) ** (1 / n)
    assert ellipsoid.mean_radius == pytest.approx(radius, rel=1e-8)
    assert np.exp(np.log(ellipsoid.semi_axes).mean()) == pytest.approx(radius, rel=1e-6)
    outline = ellipsoid.boundary([n - 1, 0])
    assert_allclose(outline.max(1), np.linalg.norm(B, axis=1)[[-1, 0]] * s[[-1, 0]], rtol=1e-4)


def test_contains_takes_a_simulations_arrays():
    assert Ellipsoid(np.eye(2)).contains(np.zeros((2, 3, 4))).shape == (3, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ellipsoid([[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: Ellipsoid(np.eye(2), [0, 0, 0]), r"center.*\(2,\)"),
        (lambda: Ellipsoid(np.eye(2), labels="ab"), "labels"),
        (lambda: Ellipsoid([]), "at least one"),
        (lambda: Ellipsoid(np.eye(2)).contains(np.zeros((5, 2))), "transpose"),
        (lambda: Ellipsoid(np.eye(2)).support([1, np.nan]), "NaN"),
        (lambda: Ellipsoid(np.eye(2)).project([0, 0]), "twice"),
        (lambda: Ellipsoid(np.eye(2)).plot([0, "z"]), r"'x\[0\]', 'x\[1\]'"),
        (lambda: Ellipsoid(np.eye(2)).plot(ax="here"), "Axes"),
        (lambda: np.eye(3) @ Ellipsoid(np.eye(2)), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ModelError, match=message):
        call()
