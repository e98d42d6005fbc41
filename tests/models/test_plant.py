import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from reachsec import ModelError, Plant
from tests.reference.plants import R1, C, F, G

FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda M: tuple(map(tuple, M)),
    "matrix": lambda M: M.view(np.matrix),
    "float32": np.float32,
    "sparse": scipy.sparse.csc_matrix,
    "sparse array": scipy.sparse.coo_array,
    "DataFrame": pd.DataFrame,
    "complex zero": lambda M: M + 0j,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_array_form_becomes_float64(form):
    plant = Plant.from_matrices(*map(form, (F, G, C, R1, np.eye(1))))
    for actual, expected in (plant.F, F), (plant.G, G), (plant.process_noise, R1):
        assert (type(actual), actual.dtype) == (np.ndarray, np.float64)
        assert_allclose(actual, expected, rtol=1e-6)


def test_small_integers_do_not_wrap_around():
    big = np.array([[200, 150], [150, 200]], dtype=np.uint8)
    plant = Plant.from_matrices(F, None, big, big, scipy.sparse.csc_matrix(big))
    assert plant.process_noise[0, 1] == plant.sensor_noise[0, 1] == 150
    assert (plant.C @ plant.C)[0, 0] == 62500


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (2, 2 * np.eye(2)),
        ([1, 3], np.diag([1, 3])),
        (0, np.zeros((2, 2))),
        ([[1, 0.3], [0.3 + 4e-16, 1]], [[1, 0.3], [0.3, 1]]),
        (np.diag([1, -1e-16]), np.diag([1, 0])),
        (np.float32([[0.1], [0.7]]) * np.float32([0.1, 0.7]), [[0.01, 0.07], [0.07, 0.49]]),
    ],
)
def test_forms_of_a_covariance(given, expected):
    noise = Plant.from_matrices(F, G, C, given, 1).process_noise
    assert_allclose(noise, expected, rtol=1e-6)
    assert_array_equal(noise, noise.T)


def test_flat_arrays_take_the_only_shape_that_fits():
    plant = Plant.from_matrices(F, G.ravel(), C.ravel(), R1, 1)
    assert (plant.G.shape, plant.C.shape) == ((2, 1), (1, 2))
    scalar = Plant.from_matrices(0.5, [1, 2], [1, 1, 1], 1, 1)
    assert (scalar.nstates, scalar.ninputs, scalar.noutputs) == (1, 2, 3)


@pytest.mark.parametrize("dt", [True, 1, 0.05])
def test_dt_and_labels_are_kept(dt):
    sys = ct.ss(F, G, C, 0, dt, states=["a", "b"], inputs="pump", outputs="level", name="rig")
    plant = pickle.loads(pickle.dumps(Plant(sys, R1, 1)))
    assert (plant.dt, type(plant.dt), type(plant.sys.dt)) == (dt, type(dt), type(dt))
    assert (plant.sys.name, plant.sys.state_labels) == ("rig", ["a", "b"])
    assert (plant.input_labels, plant.output_labels) == (["pump"], ["level"])


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (2, 2)])
def test_a_plant_without_inputs_has_a_sys(n, m):
    sys = Plant.from_matrices(0.5 * np.eye(n), None, np.ones((m, n)), 1, 1).sys
    assert (sys.ninputs, Plant(sys, 1, 1).G.shape) == (0, (n, 0))


def test_a_transfer_function_keeps_its_response():
    tf = ct.tf([1, 0.2], [1, -0.9, 0.2], 0.1)
    assert Plant(tf, 1, 1).sys(0.3j) == pytest.approx(tf(0.3j))


def test_nothing_that_the_user_holds_can_change_a_plant():
    sys = ct.ss(F, G, C, 0, True)
    noise = R1.copy()
    plant = Plant(sys, noise, 1)
    sys.A[0, 0] = noise[0, 0] = 9
    plant.sys.A[0, 0] = 9
    assert (plant.F[0, 0], plant.sys.A[0, 0], plant.process_noise[0, 0]) == (0.84, 0.84, 0.45)
    for version in plant, pickle.loads(pickle.dumps(plant)):
        with pytest.raises(ValueError, match="read-only"):
            version.F[0, 0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            version.F = F


def test_continuous_noise_is_sampled_exactly():
    A = np.array([[0, 1], [-4, -0.5]])
    intensity = np.array([[0.2, 0.1], [0.1, 3]])
    sys = ct.ss(A, [[0], [1]], C, 0)
    plant = Plant.from_continuous(sys, 0.7, intensity, 1)
    held = ct.c2d(sys, 0.7)
    integral, _ = scipy.integrate.quad_vec(
        lambda t: scipy.linalg.expm(A * t) @ intensity @ scipy.linalg.expm(A.T * t), 0, 0.7
    )
    assert_allclose(plant.process_noise, integral, rtol=1e-10)
    assert_allclose(np.c_[plant.F, plant.G], np.c_[held.A, held.B], rtol=1e-12)


def test_a_stiff_continuous_plant_does_not_overflow():
    plant = Plant.from_continuous(ct.ss(np.diag([-1e6, -1]), G, C, 0), 1, 2, 1)
    assert_allclose(np.diag(plant.process_noise), [1e-6, 1 - np.exp(-2)], rtol=1e-9)


def matrices(**changes):
    usual = {"F": F, "G": G, "C": C, "process_noise": R1, "sensor_noise": 1}
    return lambda: Plant.from_matrices(**usual | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plant(ct.ss(F, G, C, 0), R1, 1), "from_continuous"),
        (lambda: Plant(ct.ss(F, G, C, 0, None), R1, 1), "set dt"),
        (lambda: Plant(ct.ss(F * np.nan, G, C, 0, True), R1, 1), r"sys\.A.*NaN"),
        (lambda: Plant(F, R1, 1), "control.StateSpace"),
        (lambda: Plant(ct.ss([], [], [], 1, True), 1, 1), "at least one state"),
        (lambda: Plant(ct.tf([1, 0, 0], [1, 0.5], True), 1, 1), "cannot realise"),
        (lambda: Plant.from_continuous(ct.ss(F, G, C, 0, True), 1, R1, 1), "already discrete"),
        (lambda: Plant.from_continuous(ct.ss(F, G, C, 0), True, R1, 1), "dt"),
        (lambda: Plant.from_continuous(ct.ss(F, G, C, 0), 1e6, R1, 1), "overflows"),
        (matrices(dt=-1), "dt must be positive"),
        (matrices(F=[[1, np.inf], [0, 1]]), r"F.*inf at \(0, 1\)"),
        (matrices(F=F * 1j), "F has complex"),
        (matrices(F=[[1, 2], [3]]), "rectangular"),
        (matrices(F=np.ones((2, 3))), r"F must have shape \(2, 2\)"),
        (matrices(F=scipy.sparse.eye(10**6)), "limit of 4,000"),
        (matrices(G=G.T), r"G must have shape \(2, inputs\).*transpose"),
        (matrices(C="1 0"), "C must be real"),
        (matrices(process_noise=None), "process_noise"),
        (matrices(process_noise=np.eye(3)), r"process_noise.*\(2, 2\)"),
        (matrices(process_noise=[[1, 0.3], [0.4, 1]]), r"entry \(0, 1\) is 0.3"),
        (matrices(process_noise=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (matrices(sensor_noise=-1e-30), "sensor_noise.*eigenvalue"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ModelError, match=message):
        call()
