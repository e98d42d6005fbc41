"""Plots of every result, on new axes and on the user's own."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import reachsec as rs
from tests.reference import plants
from tests.reference.results import SENSORS, STATES


@pytest.mark.filterwarnings("ignore:No artists")
def test_a_users_legend_keeps_its_place_and_each_entry_once():
    _, ax = plt.subplots()
    ax.legend()
    rs.Ellipsoid(np.eye(2)).plot(ax=ax, label="first")
    ax.legend(loc="lower right")
    plot = rs.Ellipsoid(2 * np.eye(2)).plot(ax=ax, label="second")
    assert [text.get_text() for text in plot.legend.get_texts()] == ["first", "second"]
    plot.figure.canvas.draw()
    corner = ax.transAxes.inverted().transform(plot.legend.get_window_extent().p0)
    assert corner[0] > 0.5 > corner[1]


def test_plots_take_aliases_and_leave_the_users_artists_alone(analysis):
    _, ax = plt.subplots()
    ax.errorbar([0], [0], [1], label=r"$\alpha$")
    ax.bar([1], [1], label="bars")
    plot = rs.simulate(analysis.detector, steps=5, seed=0).plot_cloud(
        ax=ax, c="r", ms=2, ls="-", label="$ours$"
    )
    assert [(x.get_text(), x.get_parse_math()) for x in plot.legend.get_texts()] == [
        (r"$\alpha$", True),
        ("bars", True),
        ("$ours$", False),
    ]
    assert ax.set_xlabel(r"$\beta$").get_parse_math()
    ax.legend([plt.Line2D([], [])], ["proxy"], title="mine")
    plot = analysis.ellipsoid().plot(ax=ax, label="bound")
    assert (ax.get_xlabel(), plot.legend.get_title().get_text()) == (r"$\beta$", "mine")
    assert {"proxy", "bars", "$ours$", "bound"} < {x.get_text() for x in plot.legend.get_texts()}


SHOWN = {
    "ellipsoid": STATES,
    "set": STATES,
    "design": [*STATES, "before"],
    "worst": STATES,
    "run": [*STATES, "threshold"],
    "safety": ["cost $a_$ >= -1", "<b> <= 99"],
    "ranking": SENSORS,
    "tradeoff": ["volume of the bound"],
    "response": ["statistic", "time (s)"],
    "envelope": ["<b>", "attack-free"],
    "impact": ["reach of <b>"],
    "choice": ["<b> <= 3.8"],
    "for limits": ["<b> <= 9", "before"],
    "diagnosis": SENSORS,
    "alarm design": ["<b> <= 4.3", "alarm's level"],
    "real": ["<b> <= 3"],
    "monitored": ["threshold"],
}


@pytest.mark.parametrize("name", SHOWN)
def test_plots_return_a_control_plot_and_show_labels_as_typed(results, name):
    plot = results[name].plot()
    assert isinstance(plot, ct.ControlPlot)
    assert plot.lines.shape == plot.axes.shape
    plot.figure.canvas.draw()  # "$a_$" is no valid formula
    texts = {t.get_text(): t.get_parse_math() for t in plot.figure.findobj(plt.Text)}
    assert [texts[label] for label in SHOWN[name]] == [False] * len(SHOWN[name])
    _, axes = plt.subplots(len(plot.axes))
    assert list(results[name].plot(ax=axes).axes[:, 0]) == list(np.ravel(axes))


def test_sets_in_one_plane_share_axes_and_a_legend(results):
    first = results["ellipsoid"].plot(label="_first")
    results["set"].plot(label="$second")
    last = results["run"].plot_cloud(bound=results["design"].ellipsoid)
    assert last.axes[0, 0] is first.axes[0, 0]
    entries = [text.get_text() for text in last.legend.get_texts()]
    assert entries == ["_first", "$second", "bound", "simulated"]
    swapped = results["ellipsoid"].plot(STATES[::-1])
    assert swapped.figure is not first.figure
    (line,) = swapped.lines[0, 0]
    assert line.get_xdata().max() == pytest.approx(results["ellipsoid"].support("_x"), rel=1e-4)


def test_a_plant_with_one_state_plots_as_intervals():
    analysis = rs.HiddenAttackAnalysis(plants.random_detector(0, 1, 1))
    (line,) = analysis.reachable_set().plot().lines[0, 0]
    (outer,) = analysis.ellipsoid().plot().lines[0, 0]
    assert line.get_xdata() == pytest.approx(outer.get_xdata(), rel=1e-3)
