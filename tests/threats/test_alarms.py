"""The reach of an attacker who must also keep a limit alarm silent."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference import plants
from tests.reference.physical_loop import reach
from tests.reference.real_loops import RISK, drawn_case, on_a_copy, oven, oven_analysis

ROWS = [
    ({"u[0]": (-2.3, 2.3)}, 30, None, 3.502785),
    ({"u[0]": (-2.3, 2.3)}, 100, None, 5.245813),
    ({"y[0]": (-0.5, 0.5)}, 30, None, 3.274759),
    ({"y[0]": (-0.5, 0.5)}, 100, None, 5.554737),
    (None, None, None, 1.724436),
    (None, None, oven(G=0.072), 1.894436),
]


@pytest.mark.parametrize(("levels", "horizon", "true", "expected"), ROWS)
def test_the_ovens_reach_under_an_alarm(levels, horizon, true, expected):
    alarm = rs.LimitAlarm(levels) if levels else on_a_copy(-0.85, 0.85)
    report = oven_analysis(horizon=horizon, alarms=alarm, true_plant=true).safety(
        {"y[0]": (None, 1)}, risk=RISK
    )
    assert expected - 1e-6 <= report.reaches[0] <= expected + 1e-3
    assert report.attained[0] == pytest.approx(expected, rel=1e-3)
    run = report.attacks[0].response
    assert run.limit_alarms.shape == (1, *run.alarms.shape)
    assert not run.alarms.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize("kind", plants.BUILT_IN)
@given(st.integers(0, 10**6), st.sampled_from([-1, 1]), st.integers(-6, 6))
@settings(max_examples=2)
def test_bound_and_attack_meet_the_cone_program(kind, seed, sign, power):
    features = ["", "protected true", "actuator unstable", "protected actuator"][seed % 4]
    plain, case = (drawn_case(seed, "alarms " + features, kind, x) for x in (1.0, 10.0**power))
    truth = 10.0**power * next(plain.patterns(15, sign, 1e-3))
    analysis = case.analysis(15)
    envelope = analysis.envelope("y[0]", risk=1e-3)
    assert (
        truth * (1 - 1e-5) <= (envelope.above if sign > 0 else envelope.below)[-1] <= 1.01 * truth
    )
    attack = analysis.worst_case(sign * case.true.C[0], of="state", risk=1e-3, steps=15)
    output, alarmed = case.replayed(attack)
    assert not alarmed
    assert sign * output == pytest.approx(truth, rel=0.01)


def test_a_one_sided_alarm_caps_one_side():
    analysis = oven_analysis(alarms=on_a_copy(None, 0.85))
    assert reach(analysis, "y[0]") == pytest.approx(1.724436, abs=1e-5)
    assert reach(analysis, "y[0]", -1) == pytest.approx(5.823613, rel=2e-3)


NARROW = {"y[0]": (None, 0.8)}


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda: oven_analysis(alarms=rs.LimitAlarm({"T": (-1, 1)})),
            rs.ModelError,
            "'T' is unknown",
        ),
        (
            lambda: rs.LimitAlarm({"T": (-1, 1)}, oven_analysis().observer),
            rs.ModelError,
            "'T' is unknown",
        ),
        (
            lambda: rs.LimitAlarm({"u[0]": (-1, 1)}, oven_analysis().observer),
            rs.ModelError,
            "an input",
        ),
        (
            lambda: oven_analysis(alarms=rs.LimitAlarm({"y[0]": (1, 2)})),
            rs.ModelError,
            "exclude the operating",
        ),
        (lambda: on_a_copy(1, 2), rs.ModelError, "exclude the operating"),
        (lambda: on_a_copy(None, None), rs.ModelError, "finite level"),
        (lambda: oven_analysis(alarms=NARROW), rs.ModelError, "instance of LimitAlarm"),
        (
            lambda: oven_analysis(
                alarms=rs.LimitAlarm(NARROW, rs.LuenbergerObserver(oven(G=0.07), 0))
            ),
            rs.ModelError,
            "another plant.*matrices",
        ),
    ],
)
def test_errors_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
