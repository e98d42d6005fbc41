import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from reachsec import (
    Attack,
    BiasAttack,
    HiddenAttack,
    ModelError,
    ReplayAttack,
    ZeroAlarmAttack,
    simulate,
)
from tests.reference import plants

every_kind = pytest.mark.parametrize("kind", plants.DETECTORS)


@every_kind
@pytest.mark.parametrize("direction", [None, [1, -2]])
def test_a_zero_alarm_attack_is_silent_and_near_the_threshold(kind, direction):
    detector = plants.random_detector(0, 3, 2, kind=kind)
    run = simulate(detector, ZeroAlarmAttack(direction, start=30), steps=1100, trials=20, seed=0)
    assert not run.attacks[..., :30].any()
    assert run.alarms[:, :30].any()
    assert not run.alarms[:, 35:].any()  # a window takes five samples to forget earlier noise
    assert run.statistic[:, 35:].max() == pytest.approx(detector.threshold, rel=0.01)
    if direction:
        assert_allclose(run.residuals[1, :, 30:], -2 * run.residuals[0, :, 30:], atol=1e-9)


@every_kind
@pytest.mark.parametrize("size", [None, 400])
def test_a_hidden_attack_alarms_at_the_false_alarm_rate(observer, kind, size):
    detector = plants.make_detector(kind, observer)
    run = simulate(detector, HiddenAttack(size), steps=1000, trials=1500, seed=1)
    assert run.alarm_rate == pytest.approx(0.02, rel=0.05)
    energy = run.residuals**2 / observer.residual_covariance.item()
    if size is None:
        assert (run.residuals.mean(), energy.mean()) == pytest.approx((0, 1), abs=0.01)
    else:
        assert energy.max() == pytest.approx(size)


def test_a_bias_reaches_only_the_attacked_sensor():
    attack = BiasAttack(3, start=2, attacked_sensors="y[1]")
    run = simulate(plants.random_detector(0, 3, 2), attack, steps=4)
    assert_array_equal(run.attacks[:, 0], [[0, 0, 0, 0], [0, 0, 3, 3]])


@pytest.mark.parametrize("attack", [ZeroAlarmAttack, HiddenAttack])
def test_covert_attacks_leave_protected_sensors_alone(attack):
    run = simulate(plants.random_detector(0, 3, 3), attack(attacked_sensors=[0, 2]), steps=30)
    assert run.attacks.any((1, 2)).tolist() == [True, False, True]


def test_a_replay_loops_the_recorded_readings(detector):
    run = simulate(detector, ReplayAttack(10, 4), steps=18, trials=2, seed=0)
    received = (run.states[0] + run.sensor_noise[0] + run.attacks[0])[:, 6:]
    assert_allclose(received, np.tile(received[:, :4], 3), atol=1e-12)


class Ramp(Attack):
    def __init__(self, slope):
        self.slope = slope

    def inject(self, step):
        return step.injection_for([self.slope * step.index])


class Doubled(ZeroAlarmAttack):
    def inject(self, step):
        return 2 * super().inject(step) + step.residual


class Misshapen(Attack):
    def inject(self, step):
        return np.zeros((3, 7))


def test_user_attacks(detector):
    run = simulate(detector, Ramp(0.5), steps=8, trials=2, seed=0)
    assert_allclose(run.statistic[1], (0.5 * np.arange(8)) ** 2, atol=1e-12)
    doubled = simulate(detector, Doubled(1), steps=5, seed=0)
    assert_allclose(doubled.statistic, 4 * detector.threshold, rtol=1e-6)
    with pytest.raises(ModelError, match=r"Misshapen.inject\(\) must have shape"):
        simulate(detector, Misshapen(), steps=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ReplayAttack(0), "start"),
        (lambda: ReplayAttack(5, 6), "length must be at most"),
        (lambda: BiasAttack(np.nan), "bias.*NaN"),
        (lambda: BiasAttack(1, start=-1), "start"),
        (lambda: ZeroAlarmAttack([0, 0]), "not be zero"),
        (lambda: HiddenAttack(direction=[1]), "needs a size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ModelError, match=message):
        call()
