"""Plants from the systems of python-control and SciPy."""

import control as ct
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.plants import kalman_detector


def test_python_controls_settings_change_nothing(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", None)
    plant = rs.Plant.from_matrices([[0.5, 1], [0, 0]], [1, 0], [1, 0], 0.45, 1)
    assert rs.HiddenAttackAnalysis(kalman_detector(plant)).reachable_set().support(
        "y[0]"
    ) == pytest.approx(8.446, abs=1e-3)
    assert plant.sys.nstates == 2


def test_a_transfer_function_has_one_realisation():
    plant = rs.Plant.from_continuous(ct.tf(400, [1, 4, 400]), 0.01, 1, 1)
    assert rs.HiddenAttackAnalysis(kalman_detector(plant)).reachable_set().support(
        "y[0]"
    ) == pytest.approx(12046, abs=1)


@pytest.mark.parametrize(
    ("numerators", "denominators", "states"),
    [
        ([[[1]], [[1]]], [[[1, -0.5]], [[1, -0.8]]], 2),
        ([[[1], [2]]], [[[1, -1.5, 0.5], [1, -1.8, 0.8]]], 3),
        ([[[1], [2]], [[3], [6]]], [[[1, -1.2]] * 2] * 2, 1),
    ],
)
def test_transfer_matrices_need_no_slycot(numerators, denominators, states):
    sys = ct.tf(numerators, denominators, 1)
    plant = kalman_detector(rs.Plant(sys, 1, 1)).observer.plant
    assert plant.nstates == states
    assert_allclose(plant.sys(0.3 + 2j), sys(0.3 + 2j), rtol=1e-10)


def test_scipys_systems():
    discrete = scipy.signal.dlti([1], [1, -0.5], dt=0.1)
    for form in discrete, discrete.to_ss(), discrete.to_zpk():
        assert (rs.Plant(form, 1, 1).F.item(), rs.Plant(form, 1, 1).dt) == (0.5, 0.1)
    assert rs.Plant.from_continuous(
        scipy.signal.lti([1], [1, 2]), 0.5, 1, 1
    ).F.item() == pytest.approx(np.exp(-1))
