"""The reach of the noise alone, where inputs have ranges."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants, real_loops

pytestmark = pytest.mark.filterwarnings("ignore:without any attack, the command")


def oven_analysis(ends, **options):
    """Return the analysis of the oven, with a second output that is -0.05 times its heat."""
    names = {"states": ["T"], "inputs": ["heat"], "outputs": ["reading", "draw"]}
    sys = ct.ss(0.97, 0.06, [[1], [0]], [[0], [-0.05]], 2, **names)
    point = {"T": 180, "heat": 40, "reading": 180, "draw": -2}
    plant = rs.Plant(sys, 0.002, [0.04, 1e-4], operating_point=point, input_range={"heat": ends})
    detector = plants.kalman_detector(plant, 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=[[8.0]], horizon=20, **options)


@pytest.mark.parametrize(
    ("ends", "below", "above"), [((39.9, 40.1), 0.1, 0.1), ((39.7, 40.1), 0.3, 0.1)]
)
def test_an_input_and_a_direct_output_keep_to_the_range(ends, below, above):
    analysis = oven_analysis(ends)
    heat = analysis.envelope("heat", risk=1e-6)
    assert_allclose(heat.attack_free, max(below, above))
    assert_allclose(heat.attack_free_above, above)
    assert_allclose(heat.attack_free_below, below)
    draw = analysis.envelope("draw", risk=1e-6)
    assert_allclose(draw.attack_free_above, 0.05 * below)
    assert_allclose(draw.attack_free_below, 0.05 * above)
    report = analysis.safety({"heat": (0, 99), "draw": (-9, 9)}, risk=1e-6)
    assert_allclose(report.attack_free, [*ends, -0.05 * ends[1], -0.05 * ends[0]])

    _, attack_free_band = heat.plot().axes[0, 0].patches
    heights = attack_free_band.get_xy()[:, 1]
    assert_allclose([heights.min(), heights.max()], ends)


def test_a_range_with_one_end_leaves_the_other_side_free():
    table = oven_analysis((39.9, None)).envelope("heat", risk=1e-6).to_pandas()
    assert_allclose(table.attack_free_below, 0.1)
    assert (table.attack_free_above > 1).all()
    assert (table.attack_free_above <= table.above).all()


@pytest.mark.parametrize("ends", [(39.9, 40.1), (39.9, None), (30, 40.2)])
def test_a_loop_that_often_clips_stays_within_its_figure_and_not_the_linear_loops(ends):
    risk = 0.01
    analysis = oven_analysis(ends)
    envelope = analysis.envelope("T", risk=risk)
    linear = oven_analysis((None, None)).envelope("T", risk=risk).attack_free
    run = rs.simulate(analysis.detector, controller=[[8.0]], steps=21, trials=20_000, seed=0)
    (T,) = run.states
    # With this many trials, the share that passes an exact bound is within a third of the risk.
    assert (envelope.attack_free_above < T).mean(axis=0).max() < 1.33 * risk
    assert (-envelope.attack_free_below > T).mean(axis=0).max() < 1.33 * risk
    assert (abs(T) > linear).mean(axis=0).max() > 1.5 * 2 * risk
    assert envelope.attack_free[-1] < 0.9 * envelope.reach[-1]

    report = analysis.safety({"T": (0, 999)}, risk=risk)
    sides = [-envelope.attack_free_below.max(), envelope.attack_free_above.max()]
    assert_allclose(report.attack_free - 180, sides, rtol=0.1)


def test_a_loop_that_seldom_clips_has_the_linear_loops_figure():
    report = real_loops.oven_analysis((-2, 2)).safety({"y[0]": (-9, 9)}, risk=1e-6)
    assert_allclose(report.attack_free, [-0.480148, 0.480148], atol=1e-6)


def test_clips_that_are_rare_but_far_likelier_than_the_risk_count():
    """Past the clip the pull back is constant, so the tail is exponential and not Gaussian."""
    gain = 0.05
    deviation = 1 / np.sqrt(1 - (1 - gain) ** 2)
    clip = 3.2
    ends = {"u[0]": (-clip * gain * deviation, None)}
    plant = rs.Plant.from_matrices(1, 1, 1, 1, 1e-6, input_range=ends)
    detector = plants.kalman_detector(plant, 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=gain, horizon=60)
    (figure,) = analysis.safety({"x[0]": (None, 999)}, risk=1e-6).attack_free
    assert figure > deviation * (4.75**2 + clip**2) / (2 * clip)


def test_the_linear_loops_figure_counts_runs_that_alarm():
    alarm = rs.LimitAlarm({"u[0]": (-0.5, 0.7)})
    report = real_loops.oven_analysis(horizon=5, alarms=alarm).safety({"u[0]": (-9, 9)}, risk=1e-6)
    assert_allclose(report.reaches, [-0.5, 0.7], rtol=1e-3)
    assert_allclose(report.attack_free, [-2.25, 2.25], atol=0.005)


def test_an_alarms_observer_does_not_change_the_figure_of_a_loop_that_clips():
    plain = oven_analysis((39.9, 40.1))
    alarm = rs.LimitAlarm({"T": (0, 999)}, rs.LuenbergerObserver(plain.plant, [0, 0]))
    watched = oven_analysis((39.9, 40.1), alarms=alarm)
    expected = plain.safety({"T": (None, 999)}, risk=1e-6).attack_free
    assert_allclose(watched.safety({"T": (None, 999)}, risk=1e-6).attack_free, expected)
