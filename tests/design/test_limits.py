import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.threats.limits import as_limits
from tests.reference import brute_force, plants
from tests.reference.plants import detector_from_matrices

RISK = 1e-6


def under_lqr(detector, **options):
    return rs.HiddenAttackAnalysis(
        detector, controller=plants.output_lqr(detector.observer.plant), **options
    )


@pytest.mark.parametrize(
    ("name", "gamma", "reaches"),
    [
        ("paper", 1.86, [8.062, 5.496, 5.238]),
        ("quadtank_nonminphase", 2.2789, [8.301, 3.626, 3.182]),
    ],
)
def test_reference_designs(name, gamma, reaches, observer, request):
    if name != "paper":
        request.getfixturevalue("_published")
    analysis = under_lqr(
        rs.ChiSquaredDetector(observer, 0.05)
        if name == "paper"
        else plants.published_detector(name),
        noise_set="covariance",
    )
    limits = {"y[0]": (None, 6)}
    design = analysis.redesign_gain(gamma, limits=limits, risk=RISK)
    for_volume = analysis.redesign_gain(gamma)
    reports = design.previous_report, for_volume.analysis.safety(limits, risk=RISK), design.report
    assert_allclose([report.reaches[0] for report in reports], reaches, rtol=0.01)
    assert brute_force.noise_norm(analysis.plant, design.gain) <= gamma


def test_a_gain_stays_put_in_the_directions_that_no_limit_sees():
    analysis = under_lqr(plants.random_detector(9, 50, 1), horizon=8)
    gamma = 1.03 * analysis.observer.hinf_norm
    limits = {"x[0]": (-5, 5)}
    design = analysis.redesign_gain(gamma, limits=limits, risk=RISK)
    assert (
        design.report.ratios.max()
        < analysis.redesign_gain(gamma).analysis.safety(limits, risk=RISK).ratios.max()
    )
    assert np.linalg.norm(design.gain) < 100 * np.linalg.norm(analysis.observer.gain)


@pytest.mark.parametrize(("seed", "radius", "horizon"), [(0, 0.85, None), (3, 1.03, 25)])
def test_a_design_for_several_limits_is_a_local_optimum(seed, radius, horizon):
    analysis = under_lqr(plants.random_detector(seed, 3, 2, radius), horizon=horizon)
    reaches = analysis.safety(dict.fromkeys(["x[0]", "y[1]", "u[0]"], (None, 1)), risk=RISK).reaches
    limits = {
        label: (-x, 2 * x) for label, x in zip(["x[0]", "y[1]", "u[0]"], reaches, strict=True)
    }
    design = analysis.redesign_gain(1.2 * analysis.observer.hinf_norm, limits=limits, risk=RISK)

    def ratios(L):
        observer = rs.LuenbergerObserver(analysis.plant, L.reshape(3, 2))
        return (
            under_lqr(analysis.detector.with_observer(observer), horizon=horizon)
            .safety(limits, risk=RISK)
            .ratios
        )

    def room(x):
        return [
            *(x[0] - ratios(x[1:])[::2]),
            design.gamma - brute_force.noise_norm(analysis.plant, x[1:].reshape(3, 2), 200),
        ]

    def least_from(gain):
        result = scipy.optimize.minimize(
            lambda x: x[0],
            np.r_[ratios(gain).max(), gain.ravel()],
            jac=lambda x: np.eye(7)[0],
            method="SLSQP",
            bounds=[(0, 2), *((x - 0.02, x + 0.02) for x in gain.ravel())],
            constraints={"type": "ineq", "fun": room},
            options={"maxiter": 60, "eps": 1e-6, "ftol": 1e-5},
        )
        assert result.success
        assert min(room(result.x)) > -1e-4
        return result.x[0]

    best = design.report.ratios.max()
    assert best < 1
    assert least_from(design.gain) >= best * (1 - 1e-3)


@pytest.mark.parametrize("kind", plants.BUILT_IN)
@pytest.mark.parametrize(("sensors", "risk"), [(None, 1e-4), (None, None), ([1], 1e-4)])
def test_the_gradient_matches_finite_differences(kind, sensors, risk):
    plant = plants.coupled_plant(2, 3, 2)
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(plant), 0.05)
    controller = rs.Controller.state_feedback(plants.lqr_gain(plant), filter_gain=0.1 * plant.C.T)
    study = rs.HiddenAttackAnalysis(
        detector, controller=controller, attacked_sensors=sensors, horizon=12
    )._study(None, "state", risk)

    def objective(L):  # a new one each time, as a search that starts warm stops at another point
        return RoomObjective(study, as_limits({"y[0]": (-9, 9)}, study))(L)

    L = 0.8 * detector.observer.gain
    step = 2e-3 * np.random.default_rng(0).normal(size=(3, 2))
    change = (objective(L + step).value - objective(L - step).value) / 2
    slope = objective(L).gradient
    assert np.vdot(slope, step) == pytest.approx(
        change, abs=0.02 * np.linalg.norm(slope) * np.linalg.norm(step)
    )


@pytest.mark.slow
def test_a_design_with_a_protected_sensor_and_a_cusum():
    analysis = under_lqr(
        plants.random_detector(1, 2, 2, kind="cusum"), attacked_sensors=[0], horizon=4
    )
    gamma = 1.1 * analysis.observer.hinf_norm
    limits = {"x[0]": (-9, 9)}
    design = analysis.redesign_gain(gamma, limits=limits, risk=RISK)
    for_volume = analysis.redesign_gain(gamma).analysis.safety(limits, risk=RISK)
    assert design.report.ratios.max() <= min(
        for_volume.ratios.max(), 0.995 * design.previous_report.ratios.max()
    )


def test_designs_that_cannot_be():
    detector = plants.cart()
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=plants.lqr_gain(detector.observer.plant)
    )
    with pytest.raises(rs.UnboundedSetError, match="horizon="):
        analysis.redesign_gain(99, limits={"position": (-1, 1)}, risk=RISK)
    with pytest.raises(rs.ModelError, match="risk needs limits"):
        analysis.redesign_gain(99, risk=RISK)


@pytest.mark.parametrize("sensors", [1, 2])
def test_a_design_for_an_input_alone_ends_at_the_zero_gain(sensors):
    observer = detector_from_matrices(0.6, 1, np.ones((sensors, 1)), 0.04, 0.01).observer
    detector = plants.make_detector("windowed" if sensors > 1 else "", observer, 0.01)
    gamma = 2.5 * sensors * observer.hinf_norm
    with pytest.warns(UserWarning, match="L = 0"):
        design = rs.HiddenAttackAnalysis(detector, controller=0.3).redesign_gain(
            gamma, limits={"u[0]": (-1, 1)}, risk=RISK
        )
    assert not design.gain.any()
