"""The operating point, which makes limits and reports absolute."""

import control as ct
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants


def test_the_operating_point_makes_reports_absolute():
    detector, pi = plants.lag_under_pi(operating_point={"y[0]": 50, "u[0]": 20})
    analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.output_feedback(pi))
    report = analysis.safety({"y[0]": (49.6, 51), "u[0]": (0, None)}, risk=1e-6)
    assert_allclose(report.reaches, [50 - 0.473328, 50.473328, 20 - 0.7967], atol=1e-5)
    assert_allclose(report.attack_free[:2], [50 - 0.177882, 50.177882], atol=1e-5)
    assert report.verdicts == ("shown unsafe", "safe", "safe")
    (line, *_) = analysis.envelope("y[0]", risk=1e-6).plot(limits={"y[0]": (49.6, 51)}).lines[0, 0]
    assert line.get_ydata()[0] == pytest.approx(50.177882)
    with pytest.raises(rs.ModelError, match=r"no value for the state 'x\[0\]'"):
        analysis.safety({"x[0]": (0, 1)})
    with pytest.warns(UserWarning, match="already excludes the operating point, 50"):
        assert analysis.safety({"y[0]": (-1, 1)}, risk=1e-6).times[1] == 0


@pytest.mark.filterwarnings("ignore:alias `return_y`")
def test_an_operating_point_from_python_control():
    sys = ct.nlsys(
        lambda t, x, u, params: u - x**2,
        lambda t, x, u, params: 2 * x,
        inputs="q",
        outputs="y",
        states="h",
    )
    point = ct.find_eqpt(sys, [1.0], [9.0], return_y=True)
    plant = rs.Plant.from_continuous(
        ct.linearize(sys, [3.0], [9.0], copy_names=True), 0.1, 1, 1, operating_point=point
    )
    assert plant.operating_point == pytest.approx({"h": 3, "q": 9, "y": 6})
