import os

# Tests run in several processes, whose BLAS threads would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import matplotlib.pyplot as plt
import pytest
from hypothesis import Phase, settings

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis
from tests.reference import plants
from tests.reference.results import every_result

# A seed does not shrink to anything simpler, and trying takes minutes.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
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


@pytest.fixture(scope="session")
def results():
    return every_result()


@pytest.fixture
def _published():
    if not plants.PUBLISHED.is_dir():
        pytest.skip("the published plants are not here; set REACHSEC_PLANTS")


@pytest.fixture
def _logs():
    if not plants.LOGS.is_dir():
        pytest.skip("the heater logs are not beside the published plants")
