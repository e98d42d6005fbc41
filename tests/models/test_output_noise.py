"""The part of an innovation that is real motion, against a plant that holds it in white states."""

import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import generated_logs, identified_reach

F = np.array([[0.6, 0.1], [0, 0.4]])
G = np.array([[0.5, 0.1], [0.1, 0.4]])
C = np.array([[1, 0.3], [0.2, 1]])
L = np.array([[0.2, 0], [0.05, 0.1]])
TOTAL = np.array([[0.04, 0.01], [0.01, 0.09]])
OWN = np.diag([0.02, 0.03])
LABELS = {"inputs": ["a", "b"], "outputs": ["y", "z"]}
RISK = 1e-6
LIMIT = {"y": (None, 4.0)}
FEEDBACK = rs.Controller.output_feedback(ct.ss([], [], [], 0.4 * np.eye(2), 1))
RANGES = {"input_range": {"a": (-8, 6), "b": (-2, 2)}}


def innovation_plant(own=OWN, **options):
    sys = ct.ss(F, G, C, 0, 1, **LABELS)
    return rs.Plant.from_innovations(sys, L, TOTAL, sensor_noise=own, **options)


def white_state_plant(own=OWN, **options):
    """Return y = C x + w + η, x⁺ = F x + G u + L (w + η), in which w is two more states."""
    zeros = np.zeros((2, 2))
    A = np.block([[F, L], [zeros, zeros]])
    sys = ct.ss(A, np.vstack([G, zeros]), np.hstack([C, np.eye(2)]), 0, 1, **LABELS)
    process = scipy.linalg.block_diag(L @ own @ L.T, TOTAL - own)
    return rs.Plant(sys, process, own, cross_covariance=np.vstack([L @ own, zeros]), **options)


def detector_of(plant):
    gain = np.pad(L, [(0, plant.nstates - 2), (0, 0)])
    return rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, gain), 0.01)


def both_analyses(own=OWN, plant_options=None, **options):
    options.setdefault("controller", FEEDBACK)
    plants = [build(own, **plant_options or {}) for build in (innovation_plant, white_state_plant)]
    return [rs.HiddenAttackAnalysis(detector_of(plant), **options) for plant in plants]


LOOPS = {
    "linear": {},
    "protected sensor": {"attacked_sensors": ["z"], "horizon": 12},
    "alarm on the reading": {
        "attacked_sensors": ["z"],
        "alarms": [rs.LimitAlarm({"y": (-0.3, 0.3)})],
        "horizon": 12,
    },
    "clipped": {"plant_options": {"input_range": {"a": (-0.5, 0.5), "b": (-1, 1)}}, "horizon": 12},
    "ranges": {"plant_options": RANGES},
    "unknown": {"plant_options": RANGES, "controller": rs.Controller.unknown()},
    "load": {"plant_options": {"disturbances": {"b": (-1, 2)}}, "controller": None},
}


@pytest.mark.filterwarnings("ignore:.*(clipp|no controller)")
@pytest.mark.parametrize("own", [OWN, 0 * OWN], ids=["some motion", "all motion"])
@pytest.mark.parametrize("loop", LOOPS)
def test_a_verdict_is_that_of_the_plant_with_white_states(loop, own):
    ours, theirs = [each.safety(LIMIT, risk=RISK) for each in both_analyses(own, **LOOPS[loop])]
    assert_allclose(ours.reaches, theirs.reaches, rtol=3e-3)
    assert_allclose(ours.attack_free, theirs.attack_free, rtol=3e-3)
    assert_allclose(ours.attained, theirs.attained, rtol=1e-2)
    assert_allclose(ours.breakdown["noise"], theirs.breakdown["noise"], rtol=1e-2)
    assert_allclose(ours.times, theirs.times)
    if "plant_options" in LOOPS[loop] and loop != "load":
        assert_allclose(ours.response_times, theirs.response_times)


RESULTS = {
    "envelope": lambda analysis: analysis.envelope("y", risk=RISK, steps=8).reach,
    "error": lambda analysis: analysis.envelope("y", risk=RISK, steps=8, of="error").reach,
    "impact": lambda analysis: analysis.impact_curve("z", [1e-2, 1e-4], risk=RISK).reaches,
    "ranges": lambda analysis: list(analysis.design_ranges(LIMIT, risk=RISK).values()),
    "alarm": lambda analysis: analysis.design_alarm({"y": (None, 1.6)}, risk=RISK).alarm.limits[
        "y"
    ][1],
    "sensors": lambda analysis: analysis.choose_sensors({"y": (None, 1.2)}, risk=RISK).cost,
}


@pytest.mark.filterwarnings("ignore:.*(clipp|would ring)")
@pytest.mark.parametrize("result", RESULTS)
def test_curves_and_designs_are_those_of_the_plant_with_white_states(result):
    controller = FEEDBACK
    if result == "alarm":
        controller = rs.Controller.unknown()
    ours, theirs = both_analyses(controller=controller)
    assert_allclose(RESULTS[result](ours), RESULTS[result](theirs), rtol=3e-3)


def test_a_gain_for_limits_is_judged_with_the_motion():
    design = both_analyses()[0].redesign_gain(50, limits=LIMIT, risk=RISK)
    observer = rs.LuenbergerObserver(white_state_plant(), np.pad(design.gain, [(0, 2), (0, 0)]))
    theirs = rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.01), controller=FEEDBACK)
    assert_allclose(design.report.reaches, theirs.safety(LIMIT, risk=RISK).reaches, rtol=1e-4)


def test_a_true_plant_brings_its_own_motion_in_its_own_order():
    swap = [1, 0]
    sys = ct.ss(F, G, C[swap], 0, 1, inputs=["a", "b"], outputs=["z", "y"])
    both = np.ix_(swap, swap)
    swapped = rs.Plant.from_innovations(sys, L[:, swap], TOTAL[both], sensor_noise=OWN[both])

    def reach(model, true_plant=None):
        options = {"controller": FEEDBACK, "true_plant": true_plant}
        analysis = rs.HiddenAttackAnalysis(detector_of(model), **options)
        return analysis.safety(LIMIT, risk=RISK).reaches

    still = innovation_plant(None)
    assert_allclose(reach(still, swapped), reach(white_state_plant()), rtol=1e-4)
    assert_allclose(reach(innovation_plant(), still), reach(still), rtol=1e-4)
    assert reach(innovation_plant()) > 1.1 * reach(still)


@pytest.mark.parametrize("question", [{"risk": RISK}, {"p": 0.95}])
@pytest.mark.parametrize("sensors", [None, ["z"]])
def test_a_worst_case_replays_to_its_reach(question, sensors):
    analysis, _ = both_analyses(attacked_sensors=sensors, horizon=10)
    worst = analysis.worst_case("y", of="state", **question)
    replay = worst.response
    assert not replay.alarms.any()
    assert replay.outputs[0, 0, -1] == pytest.approx(worst.reach)
    assert C[0] @ replay.states[:, 0, -1] + worst.output_noise[0, -1] == pytest.approx(worst.reach)
    assert worst.output_noise[0, -1] > 0.2
    assert worst.reach == pytest.approx(analysis.safety(LIMIT, **question).reaches[0], rel=0.01)


def test_simulated_outputs_move_and_the_rest_of_a_reading_is_the_sensors_own():
    response = rs.simulate(detector_of(innovation_plant()), steps=20, trials=3000, seed=1)
    motion = response.outputs - np.tensordot(C, response.states, 1)
    parts = np.vstack([motion, response.sensor_noise - motion]).reshape(4, -1)
    assert_allclose(np.cov(parts), scipy.linalg.block_diag(TOTAL - OWN, OWN), atol=1e-3)


@pytest.mark.parametrize("method", ["lmi", "paper"])
@pytest.mark.parametrize("sensors", [None, ["z"]])
def test_a_set_of_states_is_unchanged_but_its_outputs_go_further(method, sensors):
    detectors = [detector_of(innovation_plant(own)) for own in (OWN, None)]
    moving, still = [rs.HiddenAttackAnalysis(each, attacked_sensors=sensors) for each in detectors]
    ellipsoid = moving.ellipsoid(method=method)
    assert_allclose(ellipsoid.shape_matrix, still.ellipsoid(method=method).shape_matrix, rtol=1e-4)
    assert "outputs move further" in " ".join(ellipsoid.guarantee.split())
    assert "further" not in still.ellipsoid(method=method).guarantee

    exact = moving.reachable_set()
    assert exact.support("y") > exact.support(C[0]) + 0.2
    assert ellipsoid.support("y") >= exact.support("y")


def test_a_confidence_region_holds_an_output_with_its_motion():
    region = rs.HiddenAttackAnalysis(detector_of(innovation_plant())).confidence_region(0.99)
    deviation = np.sqrt((TOTAL - OWN)[0, 0])
    assert region.support("y") - region.support(C[0]) >= scipy.stats.norm.isf(0.01) * deviation


def test_an_output_that_is_only_noise_is_not_bounded_by_the_ranges():
    sys = ct.ss(0.5, 1, 0, 1, 1, inputs="u", outputs="y")
    plant = rs.Plant.from_innovations(sys, 0, 1, sensor_noise=0, input_range={"u": (-1, 1)})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, 0), 0.01)
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.unknown())
    (reach,) = analysis.safety(LIMIT, risk=RISK).reaches
    assert reach == pytest.approx(1 + scipy.stats.norm.isf(RISK), rel=1e-3)


def test_a_label_of_both_a_state_and_its_sensor_means_the_output():
    reaches = []
    for state in "y", "x":
        sys = ct.ss(0.5, 1, 1, 0, 1, states=state, outputs="y")
        plant = rs.Plant.from_innovations(sys, 0.1, 1, sensor_noise=0)
        analysis = rs.HiddenAttackAnalysis(
            rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, 0.1), 0.01), controller=0.1
        )
        reaches.append(analysis.safety(LIMIT, risk=RISK).reaches)
    assert_allclose(*reaches)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8), min_size=2, max_size=2))
def test_the_motion_does_not_depend_on_the_units(exponents):
    units = 10.0 ** np.array(exponents)
    squares = np.outer(units, units)
    sys = ct.ss(F, G, units[:, None] * C, 0, 1, **LABELS)
    plant = rs.Plant.from_innovations(sys, L / units, TOTAL * squares, sensor_noise=OWN * squares)
    assert_allclose(plant.output_noise / squares, TOTAL - OWN, atol=1e-12)
    from_readings, unread = plant.realisation.output_noise
    covariance = from_readings @ plant.sensor_noise @ from_readings.T + unread @ unread.T
    assert_allclose(covariance / squares, TOTAL - OWN, atol=1e-12)


def test_a_plant_that_is_built_again_keeps_its_motion(fast_lag):
    true, log = fast_lag
    model = rs.Plant.identify(log, "u[0]", "y[0]", 1)
    parts = model.sys, model.process_noise, model.sensor_noise
    options = {"cross_covariance": model.cross_covariance, "operating_point": model.operating_point}
    rebuilt = rs.Plant(*parts, output_noise=model.output_noise, **options)
    K = np.array([[0.05]])
    assert identified_reach.ratio(true, K, rebuilt) == pytest.approx(
        identified_reach.ratio(true, K, model)
    )
    with pytest.raises(rs.ModelError, match="output_noise is far larger"):
        rs.Plant(*parts, output_noise=5, **options)


def test_other_plants_have_no_motion():
    assert not innovation_plant(None).output_noise.any()
    assert not white_state_plant().output_noise.any()
    assert not innovation_plant(TOTAL).output_noise.round(12).any()


@pytest.fixture(scope="module")
def fast_lag():
    true = rs.Plant.from_matrices(0.1, 1, 1, 1, 0.01, dt=1)
    return true, generated_logs.run(true, 4000, hold=5)


@pytest.mark.parametrize("own", [None, 0.01])
def test_the_innovation_is_not_taken_for_sensor_noise(fast_lag, own):
    true, log = fast_lag
    plant = rs.Plant.identify(log, "u[0]", "y[0]", order=1, sensor_noise=own)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    assert identified_reach.reach_by_sums(true, np.array([[0.05]]), detector) == pytest.approx(
        4.97, rel=0.02
    )
    assert plant.nstates == 1
    assert identified_reach.ratio(true, np.array([[0.05]]), plant) == pytest.approx(1.01, abs=0.04)


def test_the_own_noise_outlasts_a_new_fit_and_a_pickle(fast_lag):
    _, log = fast_lag
    log = log.rename(columns={"y[0]": "TIC.PV"}).iloc[:1000]
    plant = rs.Plant.identify(log, "u[0]", "TIC.PV", 1, sensor_noise=pd.Series({"TIC.PV": 0.5}))
    noisier = log.assign(**{"TIC.PV": log["TIC.PV"] + np.random.default_rng(9).normal(size=1000)})
    refitted = pickle.loads(pickle.dumps(plant)).fit_noise(noisier)
    assert refitted.is_identified
    assert refitted.sensor_noise > 1.7 * plant.sensor_noise
    for each in plant, refitted:
        assert 0.3 < (each.sensor_noise - each.output_noise).item() <= 0.5


def test_the_chance_error_of_a_slow_noise_counts_as_motion():
    true = rs.Plant.from_matrices(0.95, 0.1, 1, 0.002, 0.01, dt=1)
    log = generated_logs.run(true, 2000)
    plant = rs.Plant.identify(log, "u[0]", "y[0]", 1, sensor_noise=0.01)
    rng = np.random.default_rng(0)
    motion = scipy.signal.lfilter([1], [1, -0.95], np.sqrt(0.002) * rng.normal(size=(200, 2000)))
    scatter = np.var(motion + 0.1 * rng.normal(size=motion.shape), axis=1).std()
    added = (plant.output_noise - plant.sensor_noise + 0.01).item()
    assert 1.3 * scatter < added < 3 * scatter


def test_an_own_noise_that_the_log_cannot_hold_is_not_used(fast_lag):
    with pytest.warns(UserWarning, match=r"gives 'y\[0\]' the variance 1.5, .*not used"):
        plant = rs.Plant.identify(fast_lag[1], "u[0]", "y[0]", 1, sensor_noise=1.5)
    assert_allclose(
        plant.output_noise, rs.Plant.identify(fast_lag[1], "u[0]", "y[0]", 1).output_noise
    )
    with pytest.warns(UserWarning, match="a combination of"):
        plant = innovation_plant([[0.039, -0.05], [-0.05, 0.089]])
    assert_allclose(plant.output_noise, TOTAL)


@pytest.mark.parametrize("own", [-1, np.nan, [1, 2], {"other": 1}, "much"])
def test_a_bad_own_noise_is_refused_before_the_log_is_read(own):
    with pytest.raises(rs.ModelError, match="sensor_noise"):
        rs.Plant.identify({}, "u", "y", sensor_noise=own)


@pytest.mark.slow
@pytest.mark.parametrize("speed", identified_reach.POLES)
def test_an_identified_reach_is_not_below_the_true_one(speed):
    ratios = np.array([[*identified_reach.ratios(speed, seed).values()] for seed in (0, 3)])
    assert ratios.min() >= 0.95
    assert np.median(ratios[..., 1]) < 1.1
