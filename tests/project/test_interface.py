"""What holds across the whole public interface."""

import inspect
import re
import threading
import warnings

import numpy as np

import reachsec as rs
from tests.fresh_interpreter import run_python
from tests.reference import plants


def inherited_from_picos(kind, name):
    return kind.__name__.endswith("Problem") and name not in vars(kind)


def public_callables():
    for name in rs.__all__:
        public = getattr(rs, name)
        if inspect.isfunction(public):
            yield public
        elif not issubclass(public, Exception):
            for method, function in inspect.getmembers(public, callable):
                if not (method.startswith("_") or inherited_from_picos(public, method)):
                    yield function
            if "Parameters" in public.__doc__:
                yield public


def test_the_problems_keep_their_documented_paths():
    from reachsec.analysis.redesign.sdp import RedesignProblem
    from reachsec.sets.lmi import EllipsoidProblem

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


def test_no_warning_filter_is_ever_touched(analysis):
    filters = warnings.filters
    seen = set()
    done = threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add((warnings.filters is filters, len(warnings.filters)))

    analysis.ellipsoid(0.9, solver="cvxopt")
    watcher = threading.Thread(target=watch)
    watcher.start()
    analysis.ellipsoid(solver="cvxopt")
    rs.LuenbergerObserver.place(plants.random_plant(0, 6, 2), np.linspace(0.1, 0.6, 6))
    done.set()
    watcher.join()
    assert seen == {(True, len(filters))}
