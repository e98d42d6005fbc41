import numpy as np
import pytest
import scipy.stats

from reachsec import (
    ChiSquaredDetector,
    CusumDetector,
    Detector,
    HiddenAttackAnalysis,
    MewmaDetector,
    ModelError,
    UnboundedSetError,
    WindowedChiSquaredDetector,
    check_detector,
)
from tests import plants


class Largest(Detector):
    def update(self, state, zeta):
        return state, abs(zeta).max(0)

    def energy_budget(self, window):
        return window * self.observer.plant.noutputs * self.threshold**2


class ForgetsTheCorners(Largest):
    def energy_budget(self, window):
        return window * self.threshold**2


class ForgetsTheThreshold(CusumDetector):
    def energy_budget(self, window):
        return window * self.bias + 0.98 * self.threshold


class ForgetsTheCeiling(WindowedChiSquaredDetector):
    def energy_budget(self, window):
        return max(1, window / self.window) * self.threshold


class ForgetsTheSwing(MewmaDetector):
    def energy_budget(self, window):
        return window * self.threshold / (self.smoothing * (2 - self.smoothing))


class NarrowFilter(ChiSquaredDetector):
    def quiet_filter(self):
        return 0.9 * np.eye(2)


class WrongShape(Largest):
    def update(self, state, zeta):
        return state, abs(zeta)


class Mutates(Largest):
    def update(self, state, zeta):
        return state, np.abs(zeta, out=zeta).max(0)


class Random(Largest):
    def update(self, state, zeta):
        return state, abs(zeta).max(0) + np.random.default_rng().random()


class MixesTrials(Largest):
    def update(self, state, zeta):
        return state, abs(zeta).max(0) / abs(zeta).mean()


class WrongRate(ChiSquaredDetector):
    def exact_alarm_rate(self, threshold):
        return scipy.stats.chi2.sf(threshold, 1)


class Lenient(ChiSquaredDetector):
    def update(self, state, zeta):
        return state, (zeta**2).sum(0) / 4

    def energy_budget(self, window):
        return 4 * window * self.threshold


class Counts(Largest):
    def update(self, state, zeta):
        return state, (abs(zeta) > 1).sum(0).astype(float)

    def energy_budget(self, window):
        return np.inf


@pytest.fixture
def observer():
    return plants.random_detector(1, 3, 2).observer


def test_two_methods_buy_tuning_bounds_and_redesign(observer):
    detector = Largest(observer, 0.05)
    assert detector.threshold == pytest.approx(scipy.stats.norm.isf((1 - 0.95**0.5) / 2), rel=0.005)
    check_detector(detector)
    analysis = HiddenAttackAnalysis(detector)
    worst = analysis.worst_case([1, 0, 0])
    assert not analysis.reachable_set().exact
    assert not worst.response.alarms.any()
    assert 0.6 < worst.reach / analysis.reachable_set().support([1, 0, 0]) <= 1
    design = analysis.redesign_gain(1.05 * observer.hinf_norm)
    assert type(design.analysis.detector) is Largest
    assert design.ellipsoid.volume < analysis.ellipsoid().volume


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (ForgetsTheCorners, {}, r"energy_budget\(1\).*too small"),
        (ForgetsTheThreshold, {"bias": 3}, r"energy_budget\(1\).*too small"),
        (ForgetsTheCeiling, {"window": 12}, r"energy_budget\(13\).*too small"),
        (ForgetsTheSwing, {"smoothing": 0.3}, r"energy_budget\(1\).*too small"),
        (NarrowFilter, {}, "quiet_filter.*too small"),
        (WrongShape, {}, "must return.*shapes"),
        (Mutates, {}, "changes its arguments"),
        (Random, {}, "different statistics"),
        (MixesTrials, {}, "depends on the others"),
        (WrongRate, {}, "declared as 0.04.*measures 0.13"),
    ],
)
def test_check_detector_says_what_is_broken(observer, kind, settings, message):
    with pytest.raises(ModelError, match=message):
        check_detector(
            kind(observer, threshold=2.5 if issubclass(kind, Largest) else 4, **settings)
        )


def test_check_detector_tries_pickling(observer):
    class Local(ChiSquaredDetector):
        pass

    with pytest.raises(ModelError, match="pickling"):
        check_detector(Local(observer, 0.05))


def test_a_changed_test_does_not_inherit_its_parents_exact_set(observer):
    lenient = HiddenAttackAnalysis(Lenient(observer, threshold=1.5))
    same = HiddenAttackAnalysis(ChiSquaredDetector(observer, threshold=6))
    assert lenient.detector.false_alarm_rate == pytest.approx(np.exp(-3), rel=0.03)
    assert lenient.ellipsoid(0.9).volume == pytest.approx(same.ellipsoid(0.9).volume)


def test_a_rate_between_two_steps_names_the_nearest(observer):
    with pytest.raises(ModelError, match=r"cannot be reached.* 0\.(1|09|5)"):
        _ = Counts(observer, 0.3).threshold


def test_an_infinite_budget_is_an_unbounded_set(observer):
    with pytest.raises(UnboundedSetError, match="energy_budget"):
        HiddenAttackAnalysis(Counts(observer, threshold=1.5)).ellipsoid()
