import control as ct
import numpy as np
import picos
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reachsec import (
    Attack,
    ChiSquaredDetector,
    HiddenAttackAnalysis,
    LuenbergerObserver,
    ModelError,
    Plant,
    UnboundedSetError,
    ZeroAlarmAttack,
    simulate,
)
from tests import oracles, plants

seeds = st.integers(0, 10**6)


def controllers(plant):
    K = plants.lqr_gain(plant)
    lag = ct.ss(0.1 * np.eye(len(K)), -0.2 * K, np.eye(len(K)), -0.7 * K, True)
    return {"none": None, "gain": K, "static": ct.ss([], [], [], -K), "dynamic": lag}


@pytest.mark.parametrize("kind", ["none", "gain", "static", "dynamic"])
@pytest.mark.parametrize(("seed", "n", "m"), [(0, 2, 1), (1, 4, 2)])
def test_state_support_is_that_of_the_wired_loop(kind, seed, n, m):
    detector = plants.random_detector(seed, n, m)
    controller = controllers(detector.observer.plant)[kind]
    analysis = HiddenAttackAnalysis(detector, controller=controller)
    loop, levels = oracles.attacked_loop(detector.observer, controller), analysis.levels()
    # The attacker picks δ so that the last m outputs, the residual, are what it wants.
    B = loop.B[:, -m:]
    attack = B @ np.linalg.cholesky(detector.residual_covariance) * levels.attack**0.5
    D = np.random.default_rng(0).normal(size=(n, 20))
    factors = [attack, loop.B[:, :n] * levels.noise**0.5]
    expected = oracles.brute_support(loop.A - B @ loop.C[-m:], factors, loop.C[:n].T @ D)
    assert_allclose(analysis.reachable_set(of="state").support(D), expected, rtol=1e-6)
    for route in {"method": "paper"}, {}, {"method": "minkowski"}, {"solver": "cvxopt"}:
        assert (analysis.ellipsoid(of="state", **route).support(D) >= expected).all()
    by_sdp = analysis.ellipsoid(of="state", solver="cvxopt").mean_radius
    assert by_sdp == pytest.approx(analysis.ellipsoid(of="state").mean_radius, rel=1e-4)


@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("kind", ["chi_squared", "mewma"])
@pytest.mark.parametrize("control", ["none", "gain", "dynamic"])
def test_a_replayed_worst_case_reaches_the_support_without_an_alarm(of, kind, control):
    detector, d = plants.random_detector(1, 4, 2, kind=kind), np.array([1, -2, 0.5, 0])
    controller = controllers(detector.observer.plant)[control]
    analysis = HiddenAttackAnalysis(detector, controller=controller)
    worst, support = analysis.worst_case(d, of=of), analysis.reachable_set(of=of).support(d)
    records = worst.process_noise, worst.sensor_noise, worst.attack
    states, errors, residuals = oracles.replay(detector.observer, *records, controller)
    assert not detector.evaluate(residuals).alarms.any()
    assert (worst.process_noise**2).sum(0).max() <= analysis.levels().noise
    assert d @ (errors if of == "error" else states)[:, -1] == pytest.approx(worst.reach)
    assert 0.999 * support <= worst.reach <= support
    assert_allclose(worst.response.states[:, 0], states, atol=1e-9)
    assert simulate(detector, worst, steps=worst.steps + 30).alarm_rate == 0
    alone = worst.against_random_noise()
    assert simulate(detector, alone, steps=worst.steps, trials=9, seed=0).alarm_rate == 0


def test_a_worst_case_of_a_given_length_is_a_partial_sum(analysis):
    attack, noise = oracles.error_factors(analysis)
    first_two = sum(
        np.linalg.norm(M @ B, axis=1)[0] for M in (np.eye(2), plants.F) for B in (attack, noise)
    )
    worst = analysis.worst_case("x[0]", steps=2)
    assert (worst.attack.shape, worst.reach) == ((1, 3), pytest.approx(first_two, rel=1e-5))


def test_a_worst_case_stays_quiet_when_the_readings_dwarf_the_residual():
    detector = ChiSquaredDetector(plants.paper_observer((1e-5, 1e5)), 0.01)
    assert not HiddenAttackAnalysis(detector).worst_case([1, 0]).response.alarms.any()


@settings(max_examples=12)
@given(seeds, st.integers(2, 5), st.integers(2, 3))
def test_subsets_hold_their_attacks_and_never_exceed_all_sensors(seed, n, m):
    detector, rng = plants.random_detector(seed, n, m), np.random.default_rng(seed)
    D, whole = rng.normal(size=(n, 4)), HiddenAttackAnalysis(detector)
    named = HiddenAttackAnalysis(detector, attacked_sensors=[f"y[{i}]" for i in range(m)][::-1])
    assert named.ellipsoid().volume == whole.ellipsoid().volume
    for sensors in [], [0], list(range(1, m)):
        part = HiddenAttackAnalysis(detector, attacked_sensors=sensors)
        reach = part.reachable_set().support(D)
        assert not part.reachable_set().exact
        assert (reach <= whole.reachable_set().support(D)).all()
        assert part.ellipsoid().volume <= whole.ellipsoid().volume
        noise = [0.5 * x for x in oracles.bounded_noise(part, "ball", rng, 50, 60)]
        attack = ZeroAlarmAttack(attacked_sensors=sensors)
        run = simulate(detector, attack, steps=60, trials=50, seed=0, noise=noise, from_rest=True)
        assert (D.T @ oracles.before_any_alarm(run) <= reach[:, None]).all()


def test_a_subset_is_within_the_dynamics_that_ignore_the_protected_residual():
    detector = plants.random_detector(4, 3, 3)
    analysis = HiddenAttackAnalysis(detector, attacked_sensors=[1])
    plant, L, levels = analysis.plant, detector.observer.gain, analysis.levels()
    pick, precision = np.eye(3)[:, [1]], np.linalg.inv(detector.residual_covariance)
    rest = np.eye(3) - pick @ pick.T @ precision / precision[1, 1]
    attack = L @ pick * (levels.attack / precision[1, 1]) ** 0.5
    factors = [attack, np.eye(3) * levels.noise**0.5, L @ rest * levels.sensor_noise**0.5]
    expected = oracles.brute_support(plant.F - L @ rest @ plant.C, factors, np.eye(3))
    whole = HiddenAttackAnalysis(detector).reachable_set().support(np.eye(3))
    assert (expected < whole).any()
    found = analysis.reachable_set().support(np.eye(3))
    assert (found <= np.minimum(expected, whole) * (1 + 1e-6)).all()
    assert_allclose([analysis.worst_case(d).reach for d in np.eye(3)], found, rtol=0.01)


def test_a_subsets_worst_case_is_the_optimum_of_its_cone_program():
    analysis = HiddenAttackAnalysis(plants.random_detector(4, 2, 2), attacked_sensors=[0])
    plant, levels, steps = analysis.plant, analysis.levels(), 8
    root = np.linalg.cholesky(analysis.detector.residual_covariance)
    F, B, R, C = map(
        picos.Constant, (plant.F, analysis.observer.gain @ root, root[1:], plant.C[1:])
    )
    problem, e = picos.Problem(), picos.Constant([0.0, 0.0])
    for k in range(steps + 1):
        zeta, v = picos.RealVariable(f"zeta{k}", 2), picos.RealVariable(f"v{k}", 2)
        problem.add_constraint(abs(zeta) <= levels.attack**0.5)
        problem.add_constraint(abs(v) <= levels.noise**0.5)
        problem.add_constraint(abs(R * zeta - C * e) <= levels.sensor_noise**0.5)
        problem.set_objective("max", e[0])
        e = F * e - B * zeta + v
    problem.solve(solver="cvxopt")
    worst = analysis.worst_case([1, 0], steps=steps)
    assert 0.995 * problem.value <= worst.reach <= problem.value
    assert not worst.attack[1].any()
    assert not worst.response.alarms.any()
    assert (worst.sensor_noise**2).sum(0).max() <= levels.sensor_noise
    assert (worst.process_noise**2).sum(0).max() <= levels.noise


def test_no_attacked_sensor_gives_the_noise_that_raises_no_alarm(detector):
    analysis = HiddenAttackAnalysis(detector, attacked_sensors=[])
    levels = analysis.levels()
    factors = [np.eye(2) * levels.noise**0.5, plants.L * levels.sensor_noise**0.5]
    expected = oracles.brute_support(plants.F - plants.L @ plants.C, factors, np.eye(2))
    assert (analysis.reachable_set().support(np.eye(2)) < expected).all()
    assert_allclose(
        analysis.safety((np.eye(2), [99, 99]), of="error").attack_free, expected, rtol=1e-6
    )


def test_ranking_finds_the_sensor_that_bounds_an_unstable_plant():
    plant = Plant.from_matrices(np.diag([0.5, 1.1]), None, np.eye(2), 1, 1)
    detector = ChiSquaredDetector(LuenbergerObserver.kalman(plant), 0.05)
    ranking = HiddenAttackAnalysis(detector).rank_sensors()
    bounded = HiddenAttackAnalysis(detector, attacked_sensors="y[0]").ellipsoid()
    assert (ranking.sensors, ranking.baseline) == (("y[1]", "y[0]"), np.inf)
    assert ranking.mean_radii.tolist() == [pytest.approx(bounded.mean_radius), np.inf]
    assert ranking.reductions.tolist() == [1, 0]
    with pytest.raises(UnboundedSetError, match=r"eigenvalue 1\.1"):
        HiddenAttackAnalysis(detector, attacked_sensors="y[1]").ellipsoid()


class Bursts(Attack):
    """Keeps the mean of |ζ|² at `mean` at every step, but spends it all in a few trials."""

    def __init__(self, share, mean, signs):
        self.share, self.mean, self.signs = share, mean, signs

    def inject(self, step):
        if "chosen" not in step.memory:
            step.memory["chosen"] = step.rng.random(step.trials) < self.share
        size = step.memory["chosen"] * np.sqrt(self.mean / self.share)
        return step.injection_for(self.signs[:, step.index, None] * size)


@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("kind", ["zero_alarm", "moments"])
def test_confidence_regions_cover_the_strongest_attacks(detector, of, kind):
    p, K = 0.9, plants.lqr_gain(detector.observer.plant)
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


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (np.ones((2, 1)), r"controller must have shape \(1, 2\).*transpose"),
        ([[np.nan, 0]], "controller.*NaN"),
        ([[-30, 0]], r"unstable, with the eigenvalue 3\.39"),
        (ct.dlqr(plants.F, plants.G, np.eye(2), 1), "the gain alone"),
        (ct.ss(0.5, 1, 1, 0, True), "2 inputs and 1 outputs"),
        (ct.ss(-1, [[1, 1]], 1, 0), "must be discrete"),
        (ct.nlsys(None, lambda t, x, u, params: u[0], inputs=2, outputs=1), "StateSpace"),
    ],
)
def test_bad_controllers(detector, controller, message):
    with pytest.raises(ModelError, match=message):
        HiddenAttackAnalysis(detector, controller=controller)
