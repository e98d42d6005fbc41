from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec.models.loop import Band
from reachsec.numerics.linear_map import LinearMap
from reachsec.threats.saturation.bounds import _ends_from_alarms
from tests.reference import plants
from tests.reference.physical_loop import reach
from tests.reference.real_loops import (
    HOT,
    RISK,
    drawn_case,
    heater,
    oven,
    oven_analysis,
)


def seconds_until_t2_is_hot(analysis, aim):
    """Return how soon T2 passes 65 °C at full heat, after 180 s of silent attack.

    The attack aims at T2 as it will be `aim` seconds later. It spends 0.9 of the noise that the
    risk allows, in standard deviations, and the noise afterwards spends the rest. This can really
    happen, so no sound response time is longer.
    """
    plant = analysis.plant
    deviations = scipy.stats.norm.isf(RISK)
    silent = analysis.worst_case(
        plant.C[1] @ np.linalg.matrix_power(plant.F, aim),
        of="state",
        risk=scipy.stats.norm.sf(0.9 * deviations),
        steps=180,
    )
    assert not silent.response.alarms.any()
    deviations_left = np.sqrt(1 - 0.9**2) * deviations
    x = silent.response.states[:, 0, -1]
    covariance = np.zeros_like(plant.F)
    for seconds in range(1000):
        noise = deviations_left * np.sqrt(plant.C[1] @ covariance @ plant.C[1])
        if plant.operating_point["T2"] + plant.C[1] @ x + noise > 65:
            return seconds
        x = plant.F @ x + plant.G @ [50, 50]
        covariance = plant.F @ covariance @ plant.F.T + plant.process_noise
    return np.inf


def test_the_heaters_that_saturate():
    analysis = heater()
    report = analysis.safety(HOT | {"Q1": (0, 100)}, risk=RISK)
    assert report.verdicts == ("shown unsafe", "safe", "safe", "safe")
    levels = np.array([54.736, 47.904])
    bounds = report.reaches[:2] - levels
    attained = report.attained[:2] - levels
    assert (bounds >= [17.2858, 15.0059]).all()
    assert (bounds <= 1.02 * attained).all()
    run = report.attacks[0].response
    assert not run.alarms.any()
    assert abs(run.inputs).max() == 50
    assert run.outputs[0, 0, -1] == pytest.approx(attained[0])
    assert report.response_times.tolist() == [0, 42, np.inf, np.inf]
    assert seconds_until_t2_is_hot(analysis, aim=42) == 42
    assert "clipping of 'Q1', 'Q2'" in " ".join(report.guarantee.split())


@pytest.mark.parametrize(
    ("ends", "side", "attack"),
    [((-2, 2), 1, 4.6803), ((-40, 2), -1, 5.6183), ((None, 2), -1, 5.6183)],
)
def test_the_ovens_ranges(ends, side, attack):
    analysis = oven_analysis(ends, horizon=100)
    assert attack * (1 - 1e-4) <= reach(analysis, "y[0]", side) <= 1.04 * attack
    witness = analysis.worst_case([side], of="state", risk=RISK)
    assert witness.reach == pytest.approx(attack, rel=2e-3)
    envelope = analysis.envelope("y[0]", risk=RISK)
    assert envelope.above[-1] < 4.7
    assert (envelope.below[-1] > 5.6) == (side < 0)


@pytest.mark.parametrize("horizon", [100, 10**5, None])
def test_a_range_that_no_command_reaches_gives_the_linear_answer(horizon):
    linear, ranged = (oven_analysis(ends, horizon=horizon) for ends in (None, (-9, 30)))
    assert reach(linear, "y[0]") <= reach(ranged, "y[0]") <= 1.001 * reach(linear, "y[0]")
    assert ranged.ellipsoid(of="state").volume == pytest.approx(linear.ellipsoid(of="state").volume)


@pytest.mark.parametrize("horizon", [10**5, None])
def test_a_stable_plant_with_closed_ranges_always_has_a_bound(horizon):
    analysis = oven_analysis((-2, 2), horizon=horizon)
    alone = 2 * 2 + scipy.stats.norm.isf(RISK) * np.sqrt(0.002 / (1 - 0.97**2))
    report = analysis.safety({"y[0]": (-4, 5)}, risk=RISK)
    assert report.reaches[1] == pytest.approx(alone, rel=1e-5)
    assert report.verdicts == ("shown unsafe", "safe")
    assert (
        report.times[0]
        == oven_analysis((-2, 2), horizon=64).safety({"y[0]": (-4, 5)}, risk=RISK).times[0]
    )
    assert report.response_times.tolist() == [0, np.inf]


FEATURES = ["", "unstable", "true", "protected", "actuator", "alarms true protected actuator"]


@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize("features", FEATURES)
@given(st.integers(0, 10**6), st.sampled_from([-1, 1]), st.integers(-6, 6))
@settings(max_examples=2)
def test_no_clipped_attack_passes_the_bound(features, seed, sign, power):
    plain, case = (
        drawn_case(seed, "ranges " + features, plants.BUILT_IN[seed % 5], x)
        for x in (1.0, 10.0**power)
    )
    analysis = case.analysis(30)
    envelope = analysis.envelope("y[0]", risk=1e-3, steps=2)
    best = 10.0**power * max(plain.patterns(2, sign, 1e-3))
    bound = envelope.above[-1] if sign > 0 else envelope.below[-1]
    assert 0.7 * bound < best <= bound * (1 + 1e-6)
    report = analysis.safety({"y[0]": (None, 0) if sign > 0 else (0, None)}, risk=1e-3)
    attack = report.attacks[0]
    output, alarmed = case.replayed(attack)
    assert not alarmed
    assert not attack.response.alarms.any()
    assert output == pytest.approx(report.attained[0], rel=1e-6)
    assert 0.6 < output / report.reaches[0] <= 1


@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize("features", ["", "unstable"])
def test_crossings_stay_within_the_risk(features):
    case = drawn_case(1, "ranges " + features)
    analysis = case.analysis(12)
    report = analysis.safety({"y[0]": (None, 0)}, risk=0.01)
    attack = report.attacks[0]
    run = rs.simulate(
        case.detector,
        attack.against_random_noise(),
        steps=attack.steps + 1,
        trials=200_000,
        seed=0,
        controller=attack.controller,
    )
    last = case.model.C[0] @ run.states[..., -1]
    assert not run.alarms.any()
    assert np.mean(last > report.reaches[0]) <= 0.01 < np.mean(last > 0.85 * report.reaches[0])


@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize(("pole", "horizon"), [(1.05, 600), (1.3, 200), (1.05, None)])
def test_clipping_can_lose_an_unstable_plant(pole, horizon):
    def verdict(**ranges):
        detector = rs.ChiSquaredDetector(
            rs.LuenbergerObserver.kalman(oven(pole, 1, **ranges)), 0.01
        )
        analysis = rs.HiddenAttackAnalysis(
            detector,
            controller=0.5,
            horizon=horizon,
            attacked_sensors=[],
            attacked_actuators={0: 0.1},
        )
        return analysis.safety({"y[0]": (None, 30)}, risk=RISK).verdict

    assert (verdict(), verdict(input_range={0: (-0.15, 0.15)})) == ("safe", "shown unsafe")


def test_an_attacked_actuator_stays_in_its_range():
    def analysis(**ranges):
        plant = rs.Plant.from_matrices(0.9, 1, 1, 1e-5, 1e-4, **ranges)
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
        return rs.HiddenAttackAnalysis(
            detector, controller=0.5, horizon=20, attacked_sensors=[], attacked_actuators={0: 0.03}
        )

    plain = analysis()
    clipped = analysis(input_range={0: (-0.03, 0.03)})
    assert reach(clipped, "u[0]") == 0.03 < reach(plain, "u[0]")


def test_anti_windup_reads_the_clipped_command():
    detector = oven_analysis((-2, 2)).detector

    def release(tracking):
        """The samples for which the input stays clipped after a long bias has ended."""
        pi = ct.ss(
            1 - tracking,
            [[2.1 * tracking - 0.1, tracking]],
            1,
            [[-2.1, 0]],
            2,
            inputs=["y[0]", "u[0]"],
            outputs="u[0]",
        )
        eta = np.r_[np.full(200, -9.0), np.zeros(300)]
        run = rs.simulate(
            detector, steps=500, controller=rs.Controller(pi), noise=(0 * eta, eta), from_rest=True
        )
        return np.sum(run.inputs[0, 0, 200:] == 2)

    assert release(0.2) == 0
    assert release(0.0) > 100


def test_sets_hold_the_clipped_loop_or_are_refused():
    analysis = oven_analysis((-3, 1), horizon=60)
    up, down = (analysis.worst_case([side], of="state").reach for side in (1, -1))
    reachable = analysis.reachable_set(of="state")
    assert not reachable.exact
    assert_allclose(reachable.boundary()[0, :2], [up, -down], rtol=0.1)
    assert reachable.support([1]) >= up
    assert (
        analysis.ellipsoid(of="state").support([1]) >= reachable.support([-1]) * 0.99 >= down * 0.99
    )
    assert analysis.confidence_region(0.9, of="state").support([1]) > 2
    assert analysis.ellipsoid().volume == oven_analysis(horizon=60).ellipsoid().volume
    with pytest.raises(rs.UnboundedSetError, match="clipping"):
        oven_analysis((None, 1.9)).reachable_set(of="state")


def test_a_command_that_is_often_clipped_is_named():
    with pytest.warns(UserWarning, match="'u.0.' would be clipped at 0.0"):
        reach(oven_analysis((-1, 2), horizon=5), "y[0]")


def test_response_times_are_nearly_attained():
    analysis = heater(horizon=25)
    report = analysis.safety(HOT, risk=RISK)
    assert_allclose(report.response_times, [63, 183], atol=2)
    assert "response_time" in repr(report)
    assert heater(25, ranges=False).safety(HOT, risk=RISK).response_times is None
    plant = analysis.plant
    z = scipy.stats.norm.isf(RISK)
    for index, allowed in enumerate(report.response_times.astype(int)):
        # A silent attack with half of the unlikely noise, and then full heat with the rest.
        rows = [
            plant.C[index] @ np.linalg.matrix_power(plant.F, k)
            for k in range(int(1.05 * allowed) + 1)
        ]
        silent = analysis.worst_case(
            rows[-1], of="state", risk=scipy.stats.norm.sf(0.4 * z), steps=25
        )
        assert not silent.response.alarms.any()
        pushes = np.array(rows[-2::-1]) @ plant.process_noise
        x = silent.response.states[:, 0, -1]
        for push in pushes * np.sqrt(1 - 0.4**2) * z / np.sqrt(np.vdot(pushes, rows[-2::-1])):
            x = plant.F @ x + plant.G @ [50, 50] + push
        assert plant.C[index] @ x + plant.operating_point[f"T{index + 1}"] > 65


def test_response_times_are_those_of_a_sweep():
    analysis = oven_analysis((-2, 2), horizon=20)
    report = analysis.safety({"y[0]": (None, 3.5)}, risk=RISK)
    k = np.arange(200)
    z = scipy.stats.norm.isf(RISK)
    soonest = []
    spread = np.sqrt(0.002 * (1 - 0.97 ** (2 * k)) / (1 - 0.97**2))
    for share in 0.01, 0.4, 0.5, 0.6, 0.7:  # of the unlikely noise, before the alarm
        x = analysis.worst_case("y[0]", of="state", risk=scipy.stats.norm.sf(share * z)).reach
        assert x > 1.7
        later = 0.97**k * x + 4 * (1 - 0.97**k) + np.sqrt(1 - share**2) * z * spread
        soonest.append(2 * np.argmax(later > 3.5))
    assert report.response_times[0] == min(soonest)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oven(input_range={"u[0]": (1, 1)}), "empty"),
        (lambda: oven(input_range={"u[0]": (2, 1)}), "low <= high"),
        (lambda: oven(input_range={"u[0]": (1, 2)}), "excludes the operating point"),
        (lambda: oven(input_range={"heat": (-1, 2)}), "'heat' is unknown"),
        (
            lambda: rs.HiddenAttackAnalysis(
                oven_analysis((-2, 2)).detector,
                controller=rs.Controller(
                    ct.ss([], [], [], [[-1, 0.5]], 2, inputs=["y[0]", "u[0]"], outputs="u[0]")
                ),
            ),
            "algebraic loop",
        ),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(rs.ModelError, match=message):
        call()


def test_only_a_band_on_one_command_proves_that_it_never_clips():
    ranges = np.array([[-1.0, 1.0], [-1.0, 1.0]])

    def ends_under(weights):
        band = Band("band", LinearMap(1, {"clipped": np.array([weights])}), -0.1, 0.2)
        threat = SimpleNamespace(ranges=ranges, alarm_bands=[band])
        return _ends_from_alarms(threat, [0, 1]).tolist()

    unknown = [-np.inf, np.inf]
    assert ends_under([0.0, 1.0]) == [unknown, [-0.1, 0.2]]
    # Both commands can be large while their difference is small.
    assert ends_under([1.0, -1.0]) == [unknown, unknown]
    assert ends_under([0.01, 0.0]) == [unknown, unknown]
