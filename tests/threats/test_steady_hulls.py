import control as ct
import pytest

import reachsec as rs
from reachsec.threats.saturation import hull

PI = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2))


def reach_and_trials(monkeypatch, controller, ends):
    """Return an oven's reach without a horizon, and the number of steady ends that were tried."""
    trials = []
    try_ends = hull._try_steady_ends

    def counted(*arguments):
        trials.append(arguments)
        return try_ends(*arguments)

    plant = rs.Plant.from_matrices(0.97, 0.06, 1, 0.002, 0.04, dt=2, input_range={0: ends})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller)
    with monkeypatch.context() as patch:
        patch.setattr(hull, "_try_steady_ends", counted)
        (reach,) = analysis.safety({"y[0]": (None, 500)}, risk=1e-6).reaches
    return reach, len(trials)


@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize(
    ("controller", "ends", "winds_up"),
    [(PI, (-1.5, 1.5), True), (PI, (-2.5, 60), True), ([[3]], (-0.5, 0.7), False)],
)
def test_ends_that_can_never_hold_are_given_up_early(monkeypatch, controller, ends, winds_up):
    reach, trials = reach_and_trials(monkeypatch, controller, ends)
    monkeypatch.setattr(hull, "_can_never_hold", lambda *_: False)
    patient_reach, patient_trials = reach_and_trials(monkeypatch, controller, ends)
    assert reach == patient_reach
    assert patient_trials > 1
    assert (trials < patient_trials / 4) == winds_up
