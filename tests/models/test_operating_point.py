"""The operating point, which makes limits and reports absolute."""

import functools

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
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


def tank(level_unit=1.0, time_unit=1.0, dt=0):
    """Return a tank that settles at a level of 4 units under an inflow of 4."""

    def rate(t, h, q, params):
        change = (0.05 * q - 0.1 * np.sqrt(h / level_unit)) * level_unit / time_unit
        return h + dt * change if dt else change

    return ct.nlsys(rate, None, inputs="q", outputs="h", states="h", dt=dt)


def plants_at(point, level_unit=1.0, time_unit=1.0, noise=1e-4):
    """Return a function for each way to build the tank's linear plant at a point."""
    continuous = ct.ss(-0.035 / time_unit, 0.05 * level_unit / time_unit, 1, 0)
    sys = ct.c2d(continuous, time_unit)
    R = noise * level_unit**2
    options = {"operating_point": point}
    return [
        lambda: rs.Plant.from_continuous(continuous, time_unit, R / time_unit, R, **options),
        lambda: rs.Plant(sys, R, R, **options),
        lambda: rs.Plant.from_matrices(sys.A, sys.B, 1, R, R, **options),
        lambda: rs.Plant.from_innovations(sys, 0.5, R, **options),
    ]


@pytest.mark.filterwarnings("ignore:number of constraints")
@pytest.mark.parametrize(("level_unit", "time_unit"), [(1, 1), (1e9, 1e-3), (1e-6, 1e3)])
@pytest.mark.parametrize("noise", [1e-4, 0])
def test_a_point_that_is_no_equilibrium_is_refused(level_unit, time_unit, noise):
    level = [2 * level_unit]
    for dt in 0, time_unit:
        sys = tank(level_unit, time_unit, dt)
        search = functools.partial(ct.find_operating_point, sys, level, [4], root_method="lm")
        held = search(outputs=level, input_indices=[0], return_result=True)
        assert held.result.success
        with_outputs = search(
            outputs=level, input_indices=[0], return_result=True, return_outputs=True
        )
        plain = search(outputs=level, input_indices=[0])
        for point in held, plain, tuple(held), tuple(with_outputs):
            for build in plants_at(point, level_unit, time_unit, noise):
                with pytest.raises(rs.ModelError, match=r"no equilibrium.*'x\[0\]'"):
                    build()

        free = search(return_result=True)
        for point in free, tuple(free):
            for build in plants_at(point, level_unit, time_unit, noise):
                assert build().operating_point["x[0]"] == pytest.approx(4 * level_unit)


@pytest.mark.filterwarnings("ignore:number of constraints")
@pytest.mark.parametrize("return_result", [False, True])
def test_a_search_that_failed_is_refused(return_result):
    fixed = {"state_indices": [0], "input_indices": [0], "return_result": return_result}
    failed = ct.find_operating_point(tank(), [2], [4], root_method="lm", **fixed)
    for point in failed, tuple(failed):
        with pytest.raises(rs.ModelError, match="did not converge"):
            plants_at(point)[0]()


def test_a_rough_search_is_accepted_if_the_noise_hides_its_error():
    rough = ct.find_operating_point(tank(), [2], [4], root_method="broyden1")
    assert plants_at(rough, noise=0.01)[0]().operating_point["x[0]"] == pytest.approx(4, abs=1e-3)


def searched(states, inputs, residuals):
    result = scipy.optimize.OptimizeResult(success=True, fun=np.array(residuals))
    return ct.OperatingPoint(np.array(states), np.array(inputs), result=result)


@pytest.mark.parametrize("noise", [[1e10, 1e-20], 0])
def test_each_state_is_judged_in_its_own_units(noise):
    def build(residuals):
        point = searched([1e9, 1e-6], [1], residuals)
        F = np.diag([0.9, 0.9])
        return rs.Plant.from_matrices(F, [1e8, 1e-7], [1, 0], noise, 1, operating_point=point)

    assert build([1e-4, 1e-19]).operating_point["x[1]"] == 1e-6
    with pytest.raises(rs.ModelError, match=r"no equilibrium.*'x\[1\]'"):
        build([1e-4, 1e-8])


@pytest.mark.parametrize("noise", [[0, 1e-4], 0])
@pytest.mark.parametrize("pole", [1, 1.1])
def test_a_rest_at_zero_is_accepted(noise, pole):
    point = searched([5, 1e-17], [0], [1e-18, -1e-17])
    F = [[1, 0.1], [0, pole]]
    assert rs.Plant.from_matrices(F, [0, 1], [1, 0], noise, 1, operating_point=point)


@pytest.mark.filterwarnings("ignore:number of constraints")
def test_a_search_that_leaves_a_state_out_gets_a_warning():
    cart = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - x[1]], None, inputs=1, states=2)
    sys = ct.linearize(cart, [0, 3], [3])
    search = functools.partial(
        ct.find_operating_point, cart, [0, 3], [1], state_indices=[0, 1], deriv_indices=[1]
    )
    with pytest.warns(UserWarning, match="may be no equilibrium"):
        rs.Plant.from_continuous(sys, 0.1, 1e-4, 1, operating_point=search())
    with pytest.raises(rs.ModelError, match="is no equilibrium"):
        rs.Plant.from_continuous(sys, 0.1, 1e-4, 1, operating_point=searched([0, 3], [1], [-2]))


def test_a_label_with_two_operating_values_is_refused():
    sys = ct.ss(0.9, 0.1, 1, 0, 1, states="T", outputs="T")
    plant = rs.Plant(sys, 0.01, 0.01, operating_point=([300], [1], [27]))
    analysis = rs.HiddenAttackAnalysis(plants.kalman_detector(plant), controller=1)
    with pytest.raises(rs.ModelError, match="300 for the state and 27 for the output"):
        analysis.safety({"T": (None, 310)})


def test_the_labels_of_tables_name_each_operating_value_once():
    F = pd.DataFrame(np.diag([0.9, 0.8]), ["a", "b"], ["a", "b"])
    C = pd.DataFrame([[10, 0], [0, 1]], ["a", "gauge"], ["a", "b"])
    with pytest.raises(rs.ModelError, match="'a' is ambiguous"):
        rs.Plant.from_matrices(F, [1, 1], C, 1, 1, operating_point={"a": 3})
    point = (pd.Series({"b": 2, "a": 1}), [0])
    plant = rs.Plant.from_matrices(F, [1, 1], C, 1, 1, operating_point=point)
    assert plant.operating_point == {"x[0]": 1, "x[1]": 2, "u[0]": 0}
