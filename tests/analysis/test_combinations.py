"""Every detector, method, noise set, signal, sensor subset and case, against real attacks."""

import functools

import numpy as np
import pytest

from reachsec import Attack, HiddenAttackAnalysis, LuenbergerObserver, ZeroAlarmAttack, simulate
from tests import oracles, plants

ROUTES = [{"method": "paper"}, {}, {"method": "minkowski"}, {"solver": "cvxopt"}]


@functools.cache
def coloured_detector(kind):
    observer = LuenbergerObserver.place(plants.random_plant(7, 3, 2, 0.8), [-0.3, 0.2, 0.5])
    return plants.make_detector(kind, observer, 0.05)


class AtLevel(Attack):
    def __init__(self, level, **options):
        super().__init__(**options)
        self.level = level

    def inject(self, step):
        if step.index % 8 == 0:
            u = step.rng.normal(size=step.residual.shape)
            step.memory["zeta"] = u / np.linalg.norm(u, axis=0) * (0.999 * self.level) ** 0.5
        return step.injection_for(step.memory["zeta"])


@pytest.mark.parametrize("p", [None, 0.99], ids=["case 1", "case 2"])
@pytest.mark.parametrize("sensors", [None, [0], []], ids=["all", "one", "none"])
@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("noise_set", ["ball", "covariance"])
@pytest.mark.parametrize("kind", plants.DETECTORS)
def test_no_attack_leaves_any_bound(kind, noise_set, of, sensors, p):
    detector, rng = coloured_detector(kind), np.random.default_rng(0)
    K = plants.lqr_gain(detector.observer.plant)
    options = {"noise_set": noise_set, "attacked_sensors": sensors, "controller": K}
    analysis = HiddenAttackAnalysis(detector, **options)
    level, D = analysis.levels(p).attack, rng.normal(size=(3, 40 if sensors is None else 3))

    kind_of_attack = ZeroAlarmAttack if p is None else functools.partial(AtLevel, level)
    strength = rng.uniform(0.2, 1, (40, 1)) if sensors is not None else 1
    noise = [x * strength for x in oracles.bounded_noise(analysis, noise_set, rng, 40, 50, p)]
    settings = {"steps": 50, "trials": 40, "seed": 0, "noise": noise, "from_rest": True}
    run = simulate(detector, kind_of_attack(attacked_sensors=sensors), controller=K, **settings)
    worst = analysis.worst_case(D[:, 0], p, of=of)

    points = []
    for response in run, worst.response:
        if p is None:
            points.append(oracles.before_any_alarm(response, of))
        else:
            r = response.residuals
            energy = np.einsum("itk,ij,jtk->tk", r, np.linalg.inv(detector.residual_covariance), r)
            allowed = np.cumsum(energy > level, axis=1) == 0
            points.append((response.errors if of == "error" else response.states)[:, allowed])
    assert points[0].shape[1] > 100
    assert points[1].shape[1] == worst.steps + 1
    assert D[:, 0] @ points[1][:, -1] == pytest.approx(worst.reach)

    cloud, reach = np.hstack(points), analysis.reachable_set(p, of=of).support(D)
    assert (D.T @ cloud <= reach[:, None]).all()
    assert worst.reach > (0.999 if analysis.reachable_set(p).exact else 0.2) * reach[0]
    for route in ROUTES:
        bound = analysis.ellipsoid(p, of=of, **route)
        assert bound.contains(cloud).all()
        assert (bound.support(D) >= reach * (1 - 1e-6)).all()
