"""Published benchmark plants. They are not distributed: REACHSEC_PLANTS names their folder."""

import control as ct
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from reachsec import (
    HiddenAttackAnalysis,
    Plant,
    SolverError,
    UnboundedSetError,
    ZeroAlarmAttack,
    simulate,
)
from tests.reference import brute_force, plants

pytestmark = pytest.mark.skipif(
    not plants.PUBLISHED.is_dir(), reason="no published plants; set REACHSEC_PLANTS"
)

SMALL = [
    *["laub2", "quadtank_minphase", "quadtank_nonminphase", "l1011_aircraft", "chemical_plant"],
    *["distillation8", "ammonia_reactor", "rolling_mill"],
]
MEDIUM = ["power_plant20", "jet_engine", "building", "pde"]
LARGE = ["cd_player", "heat", "iss", "beam", "fom"]
METHODS = ["paper", "lmi", "minkowski"]


@pytest.mark.parametrize(
    "name", [*(pytest.param(name, marks=pytest.mark.slow) for name in LARGE), *MEDIUM, *SMALL]
)
def test_reference_values_and_containment(name):
    analysis = HiddenAttackAnalysis(plants.published_detector(name))
    C = analysis.plant.C
    known = plants.reference(name)
    D = np.c_[
        C.T / np.linalg.norm(C, axis=1),
        np.random.default_rng(0).normal(size=(C.shape[1], 10 if name in LARGE else 200)),
    ]
    reach = analysis.reachable_set().support(D)
    figures = {"noise_level": analysis.levels().noise, "support": reach[0]}
    for method in METHODS:
        bound = analysis.ellipsoid(method=method)
        assert (bound.support(D) >= reach).all()
        figures[method] = bound.mean_radius
    assert figures["minkowski"] < figures["lmi"] < figures["paper"]
    tolerances = {
        "noise_level": 1e-6,
        "support": 1e-6,
        "paper": 1e-4,
        "lmi": 1e-4,
        "minkowski": 1e-3,
    }
    for key, tolerance in tolerances.items():
        if known.get(key):
            assert figures[key] == pytest.approx(known[key], rel=tolerance, abs=0)
    if name in SMALL:
        assert analysis.ellipsoid(solver="cvxopt").mean_radius == pytest.approx(
            known["lmi"], rel=1e-4
        )


@pytest.mark.parametrize("name", SMALL + MEDIUM)
def test_a_replayed_worst_case(name):
    detector = plants.published_detector(name)
    analysis = HiddenAttackAnalysis(detector)
    d = detector.observer.plant.C[0]
    worst = analysis.worst_case(d)
    records = worst.process_noise, worst.sensor_noise, worst.attack
    _, errors, residuals = brute_force.replay(detector.observer, *records)
    assert not detector.evaluate(residuals).alarms.any()
    assert 0.999 <= d @ errors[:, -1] / analysis.reachable_set().support(d) <= 1


@pytest.mark.filterwarnings("ignore:gamma=.*admits L = 0")
@pytest.mark.parametrize("name", MEDIUM)
def test_redesign_improves_on_kalman(name):
    analysis = HiddenAttackAnalysis(plants.published_detector(name))
    design = analysis.redesign_gain(1.2 * analysis.observer.hinf_norm)
    assert brute_force.noise_norm(analysis.plant, design.gain, 600) <= design.gamma
    assert design.ellipsoid.mean_radius < 0.99 * analysis.ellipsoid().mean_radius


@pytest.mark.parametrize("name", ["satellite", "b767_flutter", "power_plant26"])
def test_unstable_plants_are_refused(name):
    with pytest.raises(UnboundedSetError, match="eigenvalue"):
        HiddenAttackAnalysis(plants.published_detector(name)).ellipsoid()


@pytest.mark.parametrize("name", ["paper_machine", "drum_boiler"])
def test_barely_stable_plants_get_a_sound_bound_or_a_clear_error(name):
    analysis = HiddenAttackAnalysis(plants.published_detector(name))
    # Along a left eigenvector the series is geometric.
    values, vectors = np.linalg.eig(analysis.plant.F.T)
    pole = values.real.max()
    d = vectors[:, values.real.argmax()].real
    exact = sum(np.linalg.norm(d @ B) for B in brute_force.error_factors(analysis)) / (1 - pole)
    for method in METHODS:
        assert analysis.ellipsoid(method=method).support(d) >= exact
    with pytest.raises(SolverError, match="ellipsoid"):
        analysis.reachable_set().support(d)


@pytest.mark.parametrize("name", ["l1011_aircraft", "distillation8", "jet_engine", "satellite"])
def test_subset_attacks_stay_inside(name):
    detector = plants.published_detector(name)
    rng = np.random.default_rng(0)
    analysis = HiddenAttackAnalysis(detector, attacked_sensors=[1], noise_set="covariance")
    strength = rng.uniform(0, 0.6, (100, 1))
    noise = [x * strength for x in brute_force.bounded_noise(analysis, "covariance", rng, 100, 300)]
    attack = ZeroAlarmAttack(attacked_sensors=[1])
    D = analysis.plant.C.T
    run = simulate(detector, attack, steps=300, trials=100, seed=0, noise=noise, from_rest=True)
    worst = analysis.worst_case(D[:, 0]).response
    assert not worst.alarms.any()
    cloud = np.c_[brute_force.before_any_alarm(run), worst.errors[:, 0]]
    assert cloud.shape[1] > 500
    assert (D.T @ cloud <= analysis.reachable_set().support(D)[:, None]).all()
    assert all(analysis.ellipsoid(method=method).contains(cloud).all() for method in METHODS)


@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
@pytest.mark.parametrize("name", ["building", "pde"])
def test_what_loadmat_returns(name):
    raw = scipy.io.loadmat(plants.PUBLISHED / f"{name}.mat")
    plant = Plant.from_matrices(raw["A"], raw["B"], raw["C"], 1, 1)
    with np.load(plants.PUBLISHED / f"{name}.npz") as clean:
        for matrix, key in zip((plant.F, plant.G, plant.C), "ABC", strict=True):
            assert_allclose(matrix, clean[key])
        step = float(clean["ts"])
    sampled = Plant.from_continuous(ct.ss(plant.F, plant.G, plant.C, 0), step, 1, 1)
    assert_allclose(sampled.F, plants.published_detector(name).observer.plant.F, atol=1e-9)
