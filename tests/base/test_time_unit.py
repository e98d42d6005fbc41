"""Every time that is printed or drawn names its unit, and a table's columns keep their names."""

import numpy as np
import pytest

import reachsec as rs
from tests.reference import plants


def analysis_with(dt):
    plant = rs.Plant.from_matrices(0.9, 0.1, 1, 0.002, 0.04, dt=dt, input_range={"u[0]": (-50, 50)})
    detector = plants.kalman_detector(plant, 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=1.0, horizon=10)


def x_label(result):
    return result.plot().axes[-1, 0].get_xlabel()


@pytest.mark.parametrize(("dt", "unit"), [(1, "s"), (True, "samples")])
def test_tables_and_plots_name_the_unit(dt, unit):
    analysis = analysis_with(dt)
    envelope = analysis.envelope("y[0]", risk=1e-6)
    curve = analysis.impact_curve("y[0]", [0.01], risk=1e-6)
    report = analysis.safety({"y[0]": (None, 3)}, risk=1e-6)
    tables = [(envelope, "time"), (curve, "time_between_alarms"), (report, "response_time")]
    for table, name in [*tables, (report, "time")]:
        assert f"{name} ({unit}) " in " ".join([*repr(table).split(), ""])
        assert f"<th>{name} ({unit})</th>" in table._repr_html_()
        assert name in table.to_pandas()

    assert x_label(curve) == f"mean time between false alarms ({unit})"
    assert x_label(analysis.worst_case("y[0]")) == f"time ({unit})"
    assert x_label(analysis.detector.evaluate(np.zeros(5))) == f"time ({unit})"
    axes = envelope.plot(limits=(None, 0.01)).axes[0, 0]
    assert axes.get_xlabel() == f"time since the attack began ({unit})"
    assert axes.texts[0].get_text() == f"0 {unit}"


@pytest.mark.filterwarnings("ignore:log")
def test_a_logs_own_numbers_are_not_called_seconds():
    log = {"t": 2000.0 * np.arange(9), "u[0]": np.zeros(9), "y[0]": np.zeros(9)}
    assert x_label(analysis_with(2).detector.monitor(log)) == "time (as in the log)"
