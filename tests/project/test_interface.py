"""What holds across the whole public interface."""

import inspect
import pickle
import re
import subprocess
import sys
import textwrap

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import reachsec as rs
from tests import plants

STATES, SENSORS = ["cost $a_$", "_x"], ["<b>", "$y$"]


def inherited_from_picos(kind, name):
    return kind.__name__.endswith("Problem") and name not in vars(kind)


def public_callables():
    for name in rs.__all__:
        thing = getattr(rs, name)
        if inspect.isfunction(thing):
            yield thing
        elif not issubclass(thing, Exception):
            for method, function in inspect.getmembers(thing, callable):
                if not (method.startswith("_") or inherited_from_picos(thing, method)):
                    yield function
            if "Parameters" in thing.__doc__:
                yield thing


def test_the_problems_keep_their_documented_paths():
    from reachsec.design.gain.sdp import RedesignProblem
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem

    assert (rs.EllipsoidProblem, rs.RedesignProblem) == (EllipsoidProblem, RedesignProblem)


def test_every_argument_is_documented():
    for function in public_callables():
        doc = inspect.getdoc(function)
        assert doc, function
        entries = re.findall(
            r"^([\w*, ]+?)(?: : .*)?$", doc.partition("Parameters\n")[2], re.MULTILINE
        )
        documented = {name.strip("* ") for entry in entries for name in entry.split(",")}
        assert set(inspect.signature(function).parameters) - {"self"} <= documented, function


def run_python(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_importing_changes_nothing_and_analysis_needs_no_picos():
    run_python("""
        import sys, threading, warnings
        import control, matplotlib, numpy, scipy.stats, scipy.signal

        def state():
            settings = dict.copy(matplotlib.rcParams), dict(control.config.defaults)
            return repr((settings, numpy.geterr(), warnings.filters, threading.active_count()))

        before, loaded = state(), set(sys.modules)
        import reachsec as rs
        assert state() == before
        plant = rs.Plant.from_matrices(0.5, None, 1, 1, 1)
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.hinf(plant), 0.05)
        assert rs.HiddenAttackAnalysis(detector).ellipsoid().volume > 0
        assert not {"picos", "cvxopt", "pandas", "tqdm", "dask"} & (set(sys.modules) - loaded)
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_size_limits_refuse_before_they_allocate():
    run_python("""
        import resource
        import numpy as np, pytest, scipy.sparse
        import reachsec as rs

        plant = rs.Plant.from_matrices(0.5, None, 1, 1, 1)
        observer = rs.LuenbergerObserver.kalman(plant)
        detector = rs.ChiSquaredDetector(observer, 0.05)
        analysis = rs.HiddenAttackAnalysis(detector)
        analysis.worst_case(1)
        with open("/proc/self/statm") as status:
            used = int(status.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
        huge = np.broadcast_to(np.float32(0), (50_000, 50_000))
        for call in (
            lambda: rs.Plant.from_matrices(scipy.sparse.eye(50_000), None, 1, 1, 1),
            lambda: rs.Plant.from_matrices(huge, None, 1, 1, 1),
            lambda: rs.Plant.from_matrices(0.5, None, huge[:, 0], 1, 1),
            lambda: rs.Ellipsoid(huge),
            lambda: rs.Ellipsoid(huge[0]),
            lambda: rs.WindowedChiSquaredDetector(observer, 0.05, window=10**9),
            lambda: rs.simulate(detector, steps=10**5, trials=10**4),
            lambda: analysis.worst_case(1, steps=10**9),
        ):
            with pytest.raises(rs.ModelError, match="past the limit"):
                call()
        assert rs.simulate(detector, steps=5, trials=10**6, record=False).alarm_rate > 0
    """)


@pytest.fixture(scope="module")
def results():
    sys = ct.ss(plants.F, plants.G, np.eye(2), 0, 0.1, states=STATES, outputs=SENSORS)
    plant = rs.Plant(sys, plants.R1, 1)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.05)
    analysis = rs.HiddenAttackAnalysis(detector, controller=plants.lqr_gain(plant))
    gamma = detector.observer.hinf_norm
    alarmed = analysis.design_alarm({"<b>": (None, 4.3)}, risk=1e-3, false_alarm_rate=1e-4)
    ranged = rs.Plant(sys, plants.R1, 1, input_range={0: (-2, 3)})
    ranged = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(ranged), 0.05)
    return {
        "plant": plant,
        "observer": detector.observer,
        "detector": detector,
        "analysis": analysis,
        "levels": analysis.levels(),
        "attack": rs.ZeroAlarmAttack([1, 0], attacked_sensors=["<b>"]),
        "ellipsoid": analysis.ellipsoid(),
        "set": analysis.reachable_set(),
        "design": analysis.redesign_gain(gamma),
        "worst": analysis.worst_case("_x", of="state"),
        "run": rs.simulate(detector, rs.BiasAttack(4, start=5), steps=12, trials=3, seed=0),
        "safety": analysis.safety(dict.fromkeys([*STATES, "<b>"], (-1, 99))),
        "ranking": analysis.rank_sensors(),
        "tradeoff": analysis.tradeoff([gamma, 1.1 * gamma]),
        "response": detector.evaluate(np.ones((2, 5))),
        "controller": rs.Controller.output_feedback(ct.ss(1, [[1, 0]], 0.1, 0, 0.1)),
        "at a risk": analysis.safety({"<b>": (None, 3)}, risk=1e-3),
        "envelope": analysis.envelope("<b>", risk=1e-3),
        "impact": analysis.impact_curve("<b>", [0.1, 0.01], risk=1e-3),
        "choice": analysis.choose_sensors({"<b>": (None, 3.8)}, risk=1e-3),
        "for limits": analysis.redesign_gain(gamma, limits={"<b>": (None, 9)}, risk=1e-3),
        "alarm": alarmed.alarm,
        "alarm design": alarmed,
        "real": rs.HiddenAttackAnalysis(
            ranged,
            controller=plants.lqr_gain(plant),
            horizon=9,
            true_plant=[plant, plant],
            alarms=alarmed.alarm,
        ).safety({"<b>": (None, 3)}, risk=1e-3),
        "monitored": alarmed.alarm.monitor({"u[0]": np.arange(50.0)}),
        "diagnosis": detector.observer.diagnose(
            dict(
                zip(["u[0]", *SENSORS], np.random.default_rng(0).normal(size=(3, 99)), strict=True)
            )
        ),
    }


def test_everything_pickles_prints_and_is_immutable(results):
    for thing in results.values():
        twin = pickle.loads(pickle.dumps(thing))
        assert repr(twin) == repr(thing)
        assert " at 0x" not in repr(thing)
        assert len(repr(thing)) < 600
        for name in (name for name in dir(twin) if not name.startswith("_")):
            value = getattr(twin, name)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable), (thing, name)
        with pytest.raises(AttributeError):
            setattr(twin, next(iter(vars(twin))), None)


SHOWN = {
    "ellipsoid": STATES,
    "set": STATES,
    "design": [*STATES, "before"],
    "worst": STATES,
    "run": [*STATES, "threshold"],
    "safety": ["cost $a_$ >= -1", "<b> <= 99"],
    "ranking": SENSORS,
    "tradeoff": ["volume of the bound"],
    "response": ["statistic", "time"],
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
