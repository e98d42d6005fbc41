import numpy as np
import pytest
import scipy.stats

import reachsec as rs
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
from tests.reference import plants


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


RISK = 1e-6


class Undeclared(rs.SensorCusumDetector):
    quiet_symmetry = None


@pytest.mark.parametrize("kind", [rs.SensorCusumDetector, Undeclared])
def test_no_symmetry_is_guessed(kind):
    F = [[-0.52, 0.08, 0.42], [-0.35, 0.21, -0.44], [0.46, 0.34, -0.4]]
    C = [[1.1, 0.96, 0.29], [-1.65, -1.44, -0.1]]
    plant = rs.Plant.from_matrices(F, [1.01, -1.08, -0.66], C, [0.04, 0.34, 0.17], [0.13, 0.21])
    observer = rs.LuenbergerObserver(plant, [[0.03, 0.16], [-0.09, 0], [0.03, -0.22]])
    options = {"controller": [-0.16, -0.05, 0.23], "attacked_sensors": [1], "horizon": 20}
    analysis = rs.HiddenAttackAnalysis(kind(observer, bias=1.23, threshold=1.15), **options)
    report = analysis.safety({"y[1]": (None, 1)}, risk=RISK)
    assert 5.6 < report.attained[0] <= 5.641 and 5.639 <= report.reaches[0] < 5.68  # noqa: PT018


def test_a_wrong_symmetry_is_found_and_none_is_inherited_by_another_test():
    class Wrong(plants.EachSensor):
        quiet_symmetry = "norm"

    class Changed(rs.CusumDetector):
        def update(self, state, zeta):
            return state, abs(zeta[0])

    assert Changed.quiet_symmetry is None
    with pytest.raises(rs.ModelError, match="declared as 'norm'"):
        rs.check_detector(Wrong(plants.random_detector(0, 2, 2).observer, threshold=3))


class InnerBall(plants.EachSensor):
    def quiet_support(self, gains):
        zeta = self.threshold * gains / np.linalg.norm(gains, axis=0).clip(1e-300)
        return (gains * zeta).sum(), zeta


class Loose(plants.EachSensor):
    def quiet_support(self, gains):
        bound, zeta = super().quiet_support(gains)
        return 1.2 * bound, zeta


class NoSavings(rs.SensorCusumDetector):
    def quiet_support(self, gains):
        own = np.linalg.solve(self.whitening.scores.T, gains)
        return self.bias * abs(own).sum(), np.linalg.solve(
            self.whitening.scores, self.bias * np.sign(own)
        )


class TooLarge(plants.EachSensor):
    def quiet_support(self, gains):
        return tuple(1.02 * part for part in super().quiet_support(gains))


class TooSmall(plants.EachSensor):
    def quiet_support(self, gains):
        return tuple(0.98 * part for part in super().quiet_support(gains))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (TooSmall, "too small"),
        (TooLarge, "raises an alarm"),
        (Loose, "falls short"),
        (InnerBall, "too small"),
        (NoSavings, "too small"),
    ],
)
def test_a_wrong_hook_does_not_pass(kind, message):
    options = {"bias": 1.0} if kind is NoSavings else {}
    with pytest.raises(rs.ModelError, match=f"quiet support.*{message}"):
        rs.check_detector(kind(plants.random_detector(0, 3, 2).observer, threshold=2, **options))


def test_a_support_that_is_one_number_serves_for_a_single_sample():
    observer = rs.LuenbergerObserver.kalman(plants.random_plant(0, 2, 2))
    analysis = HiddenAttackAnalysis(
        plants.EachSensor(observer, threshold=3),
        controller=rs.Controller.output_feedback([[0.01, 0], [0, 0]]),
    )
    above = analysis.envelope("u[0]", steps=0).above
    # From rest the first reading is its residual, which may be three deviations out.
    assert above[0] == pytest.approx(0.01 * 3 * observer.residual_covariance[0, 0] ** 0.5)
