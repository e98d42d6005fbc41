"""The ways to write a controller, which must all give the same loop."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec import HiddenAttackAnalysis, ModelError
from tests.reference import plants
from tests.reference.controllers import reach_under
from tests.reference.plants import detector_from_matrices

Z = ct.tf([1, 0], 1, 1)
PI = 2 + 0.1 * Z / (Z - 1)
DERIVATIVE = 0.5 * (Z - 1) / (Z - 0.3)
LAG = detector_from_matrices(0.97, 0.06, 1, 0.002, 0.03, dt=1)


def test_a_pid_whose_pole_cancels():
    for pid in PI + PI * DERIVATIVE, PI * (1 + DERIVATIVE):
        assert reach_under(LAG, rs.Controller.output_feedback(pid)) == pytest.approx(
            4.74009, rel=1e-5
        )


def with_set_point(pi, pole=1.0):
    """The controller beside a mode that only the set point drives."""
    feedback = ct.ss(-pi, inputs="y[0]", outputs="back", name="back")
    forward = ct.ss(pole, 1, 0.3, 0.5, 1, inputs="sp", outputs="ahead", name="ahead")
    total = ct.summing_junction(["back", "ahead"], "u[0]", dt=1)
    joined = ct.interconnect([feedback, forward, total], inputs=["y[0]", "sp"], outputs=["u[0]"])
    return rs.Controller(joined, references="sp")


def test_two_degrees_of_freedom():
    analysis = rs.HiddenAttackAnalysis(LAG, controller=with_set_point(PI))
    assert analysis.reachable_set(0.99, of="state").support([1]) == pytest.approx(7.70547, rel=1e-5)


seeds = st.integers(0, 10**6)
exponents = st.integers(-6, 6)


@settings(max_examples=12)
@given(seeds, exponents, exponents, st.booleans(), st.sampled_from([None, [0]]))
def test_every_way_to_write_a_controller_gives_one_answer(seed, into, out, integrating, attacked):
    rng = np.random.default_rng(seed)
    u = 10.0**into
    y = 10.0**out
    F = 1.0 if integrating else 0.97
    detector = detector_from_matrices(F, 0.06 / u, [[y], [y]], 0.002, 0.03 * y**2, dt=1)
    pi = (rng.uniform(1, 3) + rng.uniform(0.02, 0.1) * Z / (Z - 1)) * u / y
    lead = rng.uniform(0.1, 0.5) * (Z - 1) / (Z - rng.uniform(0, 0.5))
    pole = rng.choice([0.995, 1.0, 1.3])
    cancelling = (Z - pole) / (Z - pole)
    plain = pi * (1 + lead)
    forms = [
        pi + pi * lead,
        plain * cancelling,
        plain / 2 + plain / 2,
        ct.ss(pi) + ct.ss(pi) * ct.ss(lead),
        ct.ss(lead) * ct.ss(pi) + ct.ss(pi),
    ]
    forms = [
        rs.Controller(
            ct.ss(-x, inputs="y[0]", outputs="u[0]")
            if isinstance(x, ct.StateSpace)
            else ct.tf(-x, inputs="y[0]", outputs="u[0]")
        )
        for x in (plain, *forms)
    ]
    forms.append(with_set_point(ct.ss(plain), pole))
    options = {
        "attacked_sensors": attacked,
        "horizon": 40 if integrating and not attacked else None,
    }
    results = []
    for controller in forms:
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=controller, noise_set="covariance", **options
        )
        results.append(
            [
                analysis.reachable_set(of="state").support([1]),
                analysis.ellipsoid(of="state").mean_radius,
            ]
        )
    np.testing.assert_allclose(
        results, [results[0]] * len(results), rtol=3e-3 if attacked else 1e-5
    )


def test_an_unstable_mode_that_is_excited_is_refused_even_if_it_cancels():
    hidden = ct.ss(np.diag([1.0, 1.2]), [[1], [1]], [[0.1, 0]], 2.1, 1)
    with pytest.raises(rs.ModelError, match=r"eigenvalue 1\.2.*excite"):
        reach_under(LAG, rs.Controller.output_feedback(hidden))


def test_a_controller_without_a_sample_time_takes_the_plants():
    same = [
        reach_under(LAG, rs.Controller.output_feedback(ct.ss(1, 1, 0.1, 2.1, dt)))
        for dt in (1, None)
    ]
    assert same[0] == same[1]
    with pytest.raises(rs.ModelError, match="c2d"):
        reach_under(LAG, rs.Controller.output_feedback(ct.ss(1, 1, 0.1, 2.1, 0)))


def test_a_set_point_that_is_named_like_the_residual():
    detector = detector_from_matrices([[0.9, 0.1], [0, 0.8]], [0, 1], [1, 0], 0.01, 0.01)
    sys = detector.observer.plant.sys
    K = ct.dlqr(sys, np.eye(2), 1)[0]
    law = ct.ss(
        [], [], [], np.c_[0.14, -K], True, inputs=["r[0]", "xhat[0]", "xhat[1]"], outputs="u[0]"
    )
    with pytest.warns(UserWarning, match='set point.*references="r"'):
        reach_under(detector, rs.Controller(law), "x[0]")
    assert reach_under(detector, rs.Controller(law, references="r"), "x[0]") == pytest.approx(
        1.862, abs=1e-3
    )


def test_a_bare_system_that_could_read_the_sensors_warns():
    detector, pi = plants.lag_under_pi()
    with pytest.warns(UserWarning, match="Controller.output_feedback"):
        analysis = rs.HiddenAttackAnalysis(detector, controller=-pi, noise_set="covariance")
    assert analysis.reachable_set(of="state").support("y[0]") == pytest.approx(0.359, abs=1e-3)


def test_python_controls_own_state_feedback(observer):
    plant = observer.plant
    K = ct.dlqr(plants.F, plants.G, np.eye(3), 1, integral_action=plants.C)[0]
    estimator = observer.sys[:2, :]
    sys, _ = ct.create_statefbk_iosystem(
        plant.sys, K, estimator=estimator, integral_action=plants.C
    )
    controllers = (
        rs.Controller(sys, references=["xd", "ud"]),
        rs.Controller.state_feedback(K, integral_action=plants.C),
    )
    first, second = (
        rs.HiddenAttackAnalysis(rs.ChiSquaredDetector(observer, 0.01), controller=x).ellipsoid(
            of="state"
        )
        for x in controllers
    )
    assert_allclose(first.shape_matrix, second.shape_matrix, rtol=1e-6)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (np.ones((2, 1)), r"controller must have shape \(1, 2\).*transpose"),
        ([[np.nan, 0]], "controller.*NaN"),
        ([[-30, 0]], r"unstable, with the eigenvalue 3\.39"),
        (ct.dlqr(plants.F, plants.G, np.eye(2), 1), "the gain alone"),
        (ct.ss(0.5, 1, 1, 0, True), "2 inputs and 1 outputs"),
        (ct.ss(-1, [[1, 1]], 1, 0), "must be discrete"),
        (ct.nlsys(None, lambda t, x, u, params: u[0], inputs=2, outputs=1), "StateSpace"),
    ],
)
def test_bad_controllers(detector, controller, message):
    with pytest.raises(ModelError, match=message):
        HiddenAttackAnalysis(detector, controller=controller)
