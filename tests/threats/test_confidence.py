"""Confidence regions, against simulated attacks."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from reachsec import Attack, ChiSquaredDetector, HiddenAttackAnalysis, LuenbergerObserver, simulate
from tests.reference import plants


class Bursts(Attack):
    """Keeps the mean of |ζ|² at `mean` at every step, but spends it all in a few trials."""

    def __init__(self, share, mean, signs):
        self.share = share
        self.mean = mean
        self.signs = signs

    def inject(self, step):
        if "chosen" not in step.memory:
            step.memory["chosen"] = step.rng.random(step.trials) < self.share
        size = step.memory["chosen"] * np.sqrt(self.mean / self.share)
        return step.injection_for(self.signs[:, step.index, None] * size)


@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("kind", ["zero_alarm", "moments"])
def test_confidence_regions_cover_the_strongest_attacks(detector, of, kind):
    p = 0.9
    K = plants.lqr_gain(detector.observer.plant)
    analysis = HiddenAttackAnalysis(detector, controller=K)
    region = analysis.confidence_region(p, attack=kind, of=of)
    # Aim where the reachable set comes nearest to the region's edge.
    angles = np.linspace(0, np.pi, 60)
    D = np.array([np.cos(angles), np.sin(angles)])
    d = D[:, np.argmax(analysis.reachable_set(of=of).support(D) / region.support(D))]
    worst = analysis.worst_case(d, steps=20, of=of)
    attacks = [worst.against_random_noise()]
    if kind == "moments":
        signs = np.sign(worst.response.residuals[:, 0])
        attacks = [Bursts(share, 1, signs) for share in (0.03, 0.06, 0.12)]
    options = {"steps": 21, "trials": 100_000, "seed": 0, "controller": K, "from_rest": True}
    misses = []
    for attack in attacks:
        run = simulate(detector, attack, **options)
        misses.append(
            1 - region.contains((run.errors if of == "error" else run.states)[..., -1]).mean()
        )
    assert 0.002 < max(misses) <= 1 - p


def test_with_no_attack_the_region_is_the_gaussians(plant):
    deaf = HiddenAttackAnalysis(ChiSquaredDetector(LuenbergerObserver(plant, [0, 0]), 0.05))
    X = scipy.linalg.solve_discrete_lyapunov(plant.F, plant.process_noise)
    assert_allclose(deaf.confidence_region(0.9).shape_matrix, -2 * np.log(0.1) * X, rtol=1e-5)
