"""Bounds and attacks on generated loops in service, against sums, cone programs and replays.

Each loop has several disturbances with uneven ranges, and as a rule meters, direct terms and set
points. The package gets it in mixed units and around an operating point, and the references do not.
"""

import dataclasses
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference.service_cases import (
    ALARMS,
    DETECTORS,
    PREFIXES,
    TRUE_PLANTS,
    ServiceCase,
    drawn,
)
from tests.reference.service_runs import checked_reach, evolved_reach

# The loops' thresholds are not tuned to their true plants or ranges, and the analysis says so.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A reference may pass a bound by this share, which is the accuracy of its own solver.
SOLVER_ERROR = 1e-6
# A bound, and an attack, must come within this share of the reference.
GAP = 0.01
# The package's own search may stop this share above the true reach.
SEARCH_GAP = 2e-3
SEEDS = st.integers(0, 10**6)
AT_RISK = {"risk": 1e-4}
# The runs that are bred have no noise, so a large risk leaves a bound little to spare.
NEARLY_NOISELESS = {"risk": 0.3}
# They must reach this share of the bound, as runs that came nowhere near it would check nothing.
LEAST_SHARE = 0.3


class Aim(NamedTuple):
    """The first entry of one of a case's signals, upwards for a side of 1 and downwards for -1.

    Its methods ask the package, and return deviations towards that side in plain units.
    """

    case: ServiceCase
    signal: str
    side: int
    chance: dict

    @property
    def label(self):
        return self.case.labels[PREFIXES[self.signal]][0]

    @property
    def of(self):
        return "error" if self.signal == "e" else "state"

    @property
    def weights(self):
        return self.side * np.eye(len(self.case.loop.honest.C[self.signal]))[0]

    def safety(self, analysis):
        """Return the bound, and the report on a limit so near that an attack crosses it."""
        level = self.case.point[self.label] if self.of == "state" else 0
        unit = self.side * self.case.unit[self.label]
        limit = level + 1e-3 * unit
        ends = (None, limit) if self.side > 0 else (limit, None)
        report = analysis.safety({self.label: ends}, of=self.of, **self.chance)
        return (report.reaches[0] - level) / unit, report

    def envelope(self, analysis, steps=None):
        envelope = analysis.envelope(self.label, steps=steps, of=self.of, **self.chance)
        return (envelope.above if self.side > 0 else envelope.below) / self.case.unit[self.label]

    def replayed(self, worst):
        """Return what an attack attains in a replay by hand, which must be what it claims."""
        reach = checked_reach(self.case, worst, self.signal, self.weights, **self.chance)
        assert reach == pytest.approx(worst.reach / self.case.unit[self.label], rel=1e-6)
        return reach

    def cone(self, steps):
        arguments = (self.case.detector, self.signal, self.weights, steps)
        return self.case.loop.cone_reach(*arguments, **self.chance)

    def sums(self, steps, threshold):
        return self.case.loop.summed(self.signal, self.weights, steps, threshold, **self.chance)


def _assert_tight(bounds, truths):
    assert np.all(bounds >= truths - SOLVER_ERROR * abs(truths)), "the bound is too small"
    assert np.all(bounds <= truths + GAP * abs(truths)), "the bound is loose"


def _assert_matches_the_cone_program(aim, steps):
    """Check the envelope, the verdict and its attack at the sample that reaches furthest."""
    analysis = aim.case.analysis(steps)
    envelope = aim.envelope(analysis)
    bound, report = aim.safety(analysis)
    furthest = int(envelope.argmax())
    truth = aim.cone(furthest)

    _assert_tight(envelope[furthest], truth)
    _assert_tight(bound, truth)
    assert (1 - GAP) * truth <= aim.replayed(report.attacks[0]) <= bound


@settings(max_examples=12)
@given(
    seed=SEEDS,
    signal=st.sampled_from(["x", "true", "got", "e"]),
    side=st.sampled_from([1, -1]),
    is_from_rest=st.sampled_from([False, False, True]),
)
def test_the_bound_and_the_attack_match_a_cone_program(seed, signal, side, is_from_rest):
    case = ServiceCase(drawn(seed))
    # A p above the chance of no false alarm would let the attack raise alarms.
    chance = {"p": 0.9 * (1 - case.detector.false_alarm_rate)} if is_from_rest else AT_RISK
    _assert_matches_the_cone_program(Aim(case, signal, side, chance), steps=8)


@settings(max_examples=12)
@given(seed=SEEDS, signal=st.sampled_from(["x", "true", "got"]), side=st.sampled_from([1, -1]))
def test_every_sample_matches_direct_sums_with_and_without_an_attack(seed, signal, side):
    case = ServiceCase(drawn(seed))
    aim = Aim(case, signal, side, AT_RISK)
    analysis = case.analysis(40)
    _assert_tight(aim.envelope(analysis), aim.sums(40, case.detector.threshold))

    _, report = aim.safety(analysis)
    attack_free = side * case.plain(aim.label, report.attack_free[0])
    assert attack_free == pytest.approx(aim.sums(0, threshold=None)[0], rel=1e-4)


@settings(max_examples=6)
@given(seed=SEEDS, side=st.sampled_from([1, -1]))
def test_the_endless_bound_is_the_most_of_long_sums(seed, side):
    case = ServiceCase(drawn(seed, dynamics="stable", controller="pi"))
    aim = Aim(case, "x", side, AT_RISK)
    bound, _ = aim.safety(case.analysis(None))
    _assert_tight(bound, aim.sums(400, case.detector.threshold).max())


@pytest.mark.parametrize("steps", [0, 6])
def test_the_worst_case_of_a_given_length_attains_the_cone_program(steps):
    aim = Aim(ServiceCase(drawn(3, protected=(0,))), "true", 1, AT_RISK)
    worst = aim.case.analysis(None).worst_case(aim.label, of="state", steps=steps, **AT_RISK)
    assert worst.steps == steps
    assert aim.replayed(worst) == pytest.approx(aim.cone(steps), rel=GAP)
    assert not worst.response.alarms.any()


FEATURES = [
    *({"detector": detector} for detector in DETECTORS[1:]),
    {"protected": (0,)},
    {"has_attacked_actuator": True},
    *({"true_plant": kind} for kind in TRUE_PLANTS),
]


def _name(feature):
    return ", ".join(f"{name}={value}" for name, value in feature.items())


@pytest.mark.parametrize("feature", FEATURES, ids=_name)
def test_each_feature_matches_a_cone_program(feature):
    seed = FEATURES.index(feature)
    case = ServiceCase(drawn(seed, dynamics="stable", **feature))
    _assert_matches_the_cone_program(Aim(case, "x", (-1) ** seed, AT_RISK), steps=6)


@pytest.mark.parametrize(
    ("alarm", "seed", "protected", "signal"),
    [
        ("command", 0, (), "got"),
        ("reading", 2, (0,), "true"),
        ("meter", 1, (), "x"),
        ("copy", 0, (), "true"),
        ("copy without meters", 0, (), "true"),
        ("estimate without meters", 2, (), "x"),
    ],
)
def test_a_limit_alarm_that_binds_matches_a_cone_program(alarm, seed, protected, signal):
    case = ServiceCase(drawn(seed, dynamics="stable", alarm=alarm, protected=protected))
    side = 1 if case.loop.bands[0].high else -1
    aim = Aim(case, signal, side, AT_RISK)
    _assert_matches_the_cone_program(aim, steps=6)

    unalarmed = dataclasses.replace(case.loop, bands=[])
    without_alarm = unalarmed.cone_reach(case.detector, signal, aim.weights, 6, **AT_RISK)
    assert aim.cone(6) < (1 - GAP) * without_alarm


def _all_together(seed, detector):
    """Return a case with a protected sensor, an attacked actuator and a limit alarm at once."""
    features = {"protected": (1,), "has_attacked_actuator": True, "alarm": ALARMS[seed]}
    # With a true plant, the analysis first simulates the false alarms of a detector with memory.
    true_plant = TRUE_PLANTS[-1] if detector in ("chi_squared", "windowed") else None
    features |= {"dynamics": "stable", "detector": detector, "true_plant": true_plant}
    return ServiceCase(drawn(seed, **features))


@pytest.mark.parametrize("detector", DETECTORS)
def test_all_features_together_match_a_cone_program(detector):
    case = _all_together(DETECTORS.index(detector), detector)
    _assert_matches_the_cone_program(Aim(case, "true", 1, AT_RISK), steps=5)


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_bound_without_a_horizon_is_not_below_one_with(detector):
    aim = Aim(_all_together(DETECTORS.index(detector), detector), "x", -1, AT_RISK)
    within_horizon, _ = aim.safety(aim.case.analysis(25))
    endless, _ = aim.safety(aim.case.analysis(None))
    assert min(endless, within_horizon) >= aim.cone(25) * (1 - SOLVER_ERROR)
    assert endless >= within_horizon * (1 - SEARCH_GAP)


def _worst_steady_offset(loop):
    """Return the most that |ζ|² is without noise, over the corners of the disturbances' ranges."""
    honest = loop.honest
    settled = np.linalg.solve(np.eye(loop.size) - honest.A, honest.B["d"])
    corners = np.reshape(np.meshgrid(*loop.ranges["d"]), (len(loop.ranges["d"]), -1))
    offsets = (honest.C["r"] @ settled + honest.D["r"]["d"]) @ corners
    return (offsets * np.linalg.solve(loop.residual_covariance, offsets)).sum(axis=0).max()


@settings(max_examples=4)
@given(seed=SEEDS)
def test_an_impact_curve_is_tuned_and_bounded_in_service(seed):
    case = ServiceCase(drawn(seed, meters=("none", "attacked", "none", "protected")))
    rates = np.array([1e-2, 1e-5])
    curve = case.analysis(20).impact_curve("x0", rates, **AT_RISK)

    thresholds = scipy.stats.ncx2.isf(rates, case.choices.sensors, _worst_steady_offset(case.loop))
    assert curve.thresholds == pytest.approx(thresholds, rel=1e-5)
    for reach, threshold in zip(curve.reaches, curve.thresholds, strict=True):
        sums = [Aim(case, "x", side, AT_RISK).sums(20, threshold) for side in (1, -1)]
        _assert_tight(reach / case.unit["x0"], np.max(sums))


def test_an_impact_curve_keeps_the_protected_sensors_and_the_alarm():
    case = _all_together(0, "chi_squared")
    rate = case.detector.false_alarm_rate
    curve = case.analysis(5).impact_curve("x0", [rate], **AT_RISK)
    truths = [Aim(case, "x", side, AT_RISK).cone(k) for side in (1, -1) for k in range(6)]
    assert curve.reaches[0] / case.unit["x0"] == pytest.approx(max(truths), rel=GAP)


def test_ranges_that_are_never_reached_change_nothing():
    case = ServiceCase(drawn(2, dynamics="stable", clip=200))
    _assert_matches_the_cone_program(Aim(case, "x", 1, AT_RISK), steps=6)


def _assert_no_run_passes_the_bound(aim, steps):
    """Check a bound against bred runs and its own attack, and return the share that they reach."""
    case = aim.case
    analysis = case.analysis(steps)
    bound, report = aim.safety(analysis)
    runs = evolved_reach(case.loop, case.detector, aim.signal, aim.weights, steps)
    assert (runs <= aim.envelope(analysis) * (1 + SOLVER_ERROR)).all()
    assert runs.max() <= bound * (1 + SOLVER_ERROR)
    assert aim.replayed(report.attacks[0]) <= bound

    endless, _ = aim.safety(case.analysis(None))
    assert endless >= bound * (1 - SOLVER_ERROR)
    return runs.max() / bound


CLIPPED = [
    {"clip": 0.5, "controller": "feedforward", "has_anti_windup": True},
    {"clip": 0.5, "controller": "pi", "alarm": "copy"},
    *(
        pytest.param(feature, marks=pytest.mark.slow)
        for feature in [
            {"clip": 0.9, "controller": "integral", "has_attacked_actuator": True},
            {"clip": 0.3, "controller": "pi", "true_plant": "own disturbance"},
            {"clip": 0.7, "controller": "pi", "protected": (1,), "detector": "mewma"},
        ]
    ),
]


@pytest.mark.parametrize("feature", CLIPPED, ids=_name)
def test_no_run_passes_the_bound_of_a_loop_that_clips_before_the_attack(feature):
    case = ServiceCase(drawn(4, dynamics="stable", states=2, commands=1, **feature))
    share = _assert_no_run_passes_the_bound(Aim(case, "x", 1, NEARLY_NOISELESS), steps=5)
    assert share > LEAST_SHARE


def test_an_attack_may_begin_once_a_load_has_overpowered_the_heater():
    sys = ct.ss(0.97, [[0.06, 0.03]], 1, 0, 2, inputs=["heat", "load"], outputs="T")
    ranges = {"input_range": {"heat": (-2, 2)}, "disturbances": {"load": (-10, 10)}}
    plant = rs.Plant(sys, 0.002, 0.04, **ranges)
    analysis = rs.HiddenAttackAnalysis(
        rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3),
        controller=rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2)),
        horizon=5,
    )
    at_start = analysis.envelope("T", **AT_RISK).above[0]

    # The linear loop would reject a steady load, but the real one settles with the heat at its low.
    settled = (0.03 * 10 - 0.06 * 2) / (1 - 0.97)
    at_full_heat = (0.03 * 10 + 0.06 * 2) / (1 - 0.97)
    noise = scipy.stats.norm.isf(AT_RISK["risk"]) * np.sqrt(0.002 / (1 - 0.97**2))
    assert settled + noise <= at_start <= (at_full_heat + noise) * (1 + GAP)


@pytest.mark.parametrize("alarm", [None, "copy", "estimate without meters"])
def test_no_run_passes_the_bound_for_an_unknown_controller(alarm):
    case = ServiceCase(drawn(7, dynamics="stable", controller="unknown", alarm=alarm))
    share = _assert_no_run_passes_the_bound(Aim(case, "x", -1, NEARLY_NOISELESS), steps=5)
    assert share > LEAST_SHARE


@settings(max_examples=5)
@given(seed=SEEDS, side=st.sampled_from([1, -1]))
def test_an_unknown_controller_reaches_as_far_as_any_commands_in_range(seed, side):
    aim = Aim(ServiceCase(drawn(seed, controller="unknown")), "true", side, AT_RISK)
    bound, _ = aim.safety(aim.case.analysis(3))
    _assert_tight(bound, aim.sums(0, threshold=None)[0])


@pytest.mark.parametrize("input_range", [None, {"heat": (-1, None)}])
def test_an_alarm_on_a_protected_reading_holds_back_commands_without_a_range(input_range):
    sys = ct.ss(0, 1, 1, 0, 1, inputs="heat", outputs="T", states="x")
    plant = rs.Plant(sys, 0.01, 0.01, input_range=input_range)
    analysis = rs.HiddenAttackAnalysis(
        rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3),
        controller=rs.Controller.unknown(),
        horizon=5,
        attacked_sensors=[],
        alarms=rs.LimitAlarm({"T": (-2, 2)}),
    )
    # The temperature passes its reading by the sensor's noise, and the error is the process noise.
    noise = 0.1 * scipy.stats.norm.isf(AT_RISK["risk"])
    _assert_tight(analysis.safety({"T": (None, 5)}, **AT_RISK).reaches[0], 2 + noise)
    _assert_tight(analysis.safety({"x": (None, 5)}, of="error", **AT_RISK).reaches[0], noise)


def test_an_attack_leaves_alone_a_command_without_a_range_that_cannot_move_the_signal():
    identity = np.eye(2)
    sys = ct.ss(identity / 2, identity, identity, 0, 1, inputs=["heat", "fan"], outputs=["T", "P"])
    plant = rs.Plant(sys, identity / 100, identity / 100, input_range={"heat": (-1, 1)})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.unknown(), horizon=5)
    (attack,) = analysis.safety({"T": (None, 1)}, **AT_RISK).attacks

    noise = scipy.stats.norm.isf(AT_RISK["risk"]) * np.sqrt(0.01 / (1 - 0.5**2))
    assert attack.reach == pytest.approx(2 + noise, rel=GAP)
    assert not attack.commands["fan"].any()


@pytest.mark.parametrize("seed", range(6))
def test_a_searched_attack_keeps_to_a_range_that_ends_at_zero(seed):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(3, 3))
    F *= 0.9 / abs(np.linalg.eigvals(F)).max()
    G = rng.normal(size=(3, 3))
    C = rng.normal(size=(2, 3))
    plant = rs.Plant.from_matrices(F, G, C, 0.01, 0.01, disturbances={1: (0, 0.3), 2: (-0.2, 0)})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, attacked_sensors=[0], horizon=15)
    attack = analysis.worst_case([1, 0, 0], risk=1e-3)
    for records in attack.disturbances, attack.past["disturbances"]:
        assert records["u[1]"].min() >= 0
        assert records["u[2]"].max() <= 0
