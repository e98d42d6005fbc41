import pytest

import reachsec as rs
from reachsec.detectors import splitting, tuning
from reachsec.detectors.nominal_residual import AttackFreeResidual
from tests.reference import plants


class Cusum(rs.CusumDetector):
    def exact_alarm_rate(self, threshold):
        return None


class Mewma(rs.MewmaDetector):
    def exact_alarm_rate(self, threshold):
        return None


@pytest.mark.parametrize("rate", [1e-6, 1e-8])
@pytest.mark.parametrize(("kind", "setting"), [(Cusum, {"bias": 3}), (Mewma, {"smoothing": 0.2})])
def test_splitting_agrees_with_the_run_length_equation(kind, setting, rate):
    observer = plants.random_detector(0, 3, 2).observer
    tuned = kind(observer, rate, **setting)
    exact = kind.__base__(observer, threshold=tuned.threshold, **setting)
    assert exact.false_alarm_rate == pytest.approx(rate, rel=0.1)
    assert (0 < tuned.rate_error < 0.06, exact.rate_error) == (True, 0)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (rs.CusumDetector, {"bias": 2, "threshold": 34}),
        pytest.param(rs.MewmaDetector, {"smoothing": 0.3, "threshold": 5}, marks=pytest.mark.slow),
    ],
)
def test_splitting_agrees_with_counting_on_a_coloured_residual(
    observer, kind, settings, monkeypatch
):
    monkeypatch.setattr(tuning, "STANDARD_ERROR", 0.025)
    detector = kind(observer, **settings)
    source = AttackFreeResidual(observer)
    (counted,) = tuning.measure_rates([detector], source, 1e-4)
    assert 3e-5 < counted.rate < 4e-4
    assert splitting.measure_rate(detector, source).rate == pytest.approx(counted.rate, rel=0.1)


def test_a_rate_whose_error_stays_large_is_refused(observer, monkeypatch):
    monkeypatch.setattr(splitting, "MOST_STEPS", 300)
    with pytest.raises(rs.SolverError, match="could not be measured.*relative error"):
        splitting.measure_rate(
            rs.CusumDetector(observer, bias=1.05, threshold=3000), AttackFreeResidual(observer)
        )
    with pytest.raises(rs.ModelError, match="from 1e-08 up"):
        rs.CusumDetector(observer, 1e-9, bias=2)
