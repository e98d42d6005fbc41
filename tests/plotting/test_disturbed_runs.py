"""The panels that disturbances, meters and set points add to the plot of a run."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.loaded_loop import LoadedLoop, loaded_oven
from tests.reference.real_loops import PI


def y_labels(plot):
    return [axes.get_ylabel() for axes in plot.axes.ravel()]


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_each_signal_that_moves_gets_a_panel_in_the_units_of_its_range():
    detector = plants.kalman_detector(loaded_oven(measured=True))
    loads = [[10, 10, 10], [9, 12, 11]]
    values = {"disturbances": {"load": loads}, "set_points": {"T": [180, 182, 182]}}
    attack = rs.BiasAttack({"load": 1}, start=2)
    run = rs.simulate(detector, attack, steps=3, trials=2, controller=PI, **values)

    plot = run.plot(trial=1)
    assert y_labels(plot) == ["error", "disturbance", "set point", "statistic"]
    _, load_axes, set_point_axes, _ = plot.axes.ravel()
    assert legend_of(load_axes) == ["load", "meter of load"]
    assert_allclose([line.get_ydata() for line in load_axes.lines[:2]], [[9, 12, 11], [9, 12, 12]])
    assert_allclose(set_point_axes.lines[0].get_ydata(), [180, 182, 182])
    assert y_labels(run.plot(ax=plt.subplots(2)[1])) == ["error", "statistic"]
    assert y_labels(rs.simulate(detector, steps=3).plot()) == ["error", "statistic"]


def test_many_signals_share_their_panels_as_deviations():
    loop = LoadedLoop(0, draught=True)
    disturbances = {label: high for label, (_, high) in loop.disturbances.items()}
    set_points = {label: high for label, (_, high) in loop.set_points.items()}
    plot = loop.simulate(steps=3, disturbances=disturbances, set_points=set_points).plot()
    assert y_labels(plot)[1:3] == ["disturbance, as deviation", "set point, as deviation"]
    load_axes = plot.axes[1, 0]
    assert legend_of(load_axes) == ["load", "feed", "draught"]
    assert_allclose(load_axes.lines[0].get_ydata(), disturbances["load"] - loop.input_levels[0])


def test_the_label_of_a_disturbance_stays_text():
    label = r"$\cost$"
    sys = ct.ss(0.5, 1, 1, 0, True, inputs=[label])
    detector = plants.kalman_detector(rs.Plant(sys, 1, 1, disturbances={label: (-1, 1)}))
    plot = rs.simulate(detector, steps=3, disturbances={label: np.ones(3)}).plot()
    plot.figure.canvas.draw()
    assert legend_of(plot.axes[1, 0]) == [label]
