import os

# Tests run in several processes, whose BLAS threads would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis
from tests import plants

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def observer():
    return plants.paper_observer()


@pytest.fixture
def plant(observer):
    return observer.plant


@pytest.fixture
def detector(observer):
    return ChiSquaredDetector(observer, 0.01)


@pytest.fixture
def analysis(detector):
    return HiddenAttackAnalysis(detector)
