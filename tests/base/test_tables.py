"""Results as tables, in pandas and in notebooks."""

import sys

import control as ct
import pytest

import reachsec as rs
from tests.reference import plants


@pytest.mark.parametrize(
    "name", ["safety", "ranking", "envelope", "impact", "diagnosis", "alarm design", "real"]
)
def test_notebook_output_escapes_labels(results, name):
    html = results[name]._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


def test_tables_keep_every_column():
    plant = rs.Plant(ct.ss(plants.F, plants.G, plants.C, 0, 2, states=["time", "alarm"]), 1, 1)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.05)
    run = rs.simulate(detector, steps=4, trials=3, seed=0)
    table = run.to_pandas()
    assert table.shape == (12, 10)
    assert table[table["trial"] == 1]["time_2"].tolist() == run.states[0, 1].tolist()
    assert table["time"][:4].tolist() == [0, 2, 4, 6]
    assert detector.evaluate([0, 9]).to_pandas()["alarm"].tolist() == [False, True]
    assert len(rs.simulate(detector, steps=4, record=False).to_pandas()) == 2


def test_a_missing_extra_says_how_to_install_it(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results["safety"].to_pandas()
