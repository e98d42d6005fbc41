"""Every choice with every other, against real attacks and a cone program."""

import functools
import itertools

import numpy as np
import pytest

import reachsec as rs
from reachsec import (
    Attack,
    HiddenAttackAnalysis,
    LuenbergerObserver,
    ModelError,
    ZeroAlarmAttack,
    simulate,
)
from tests.reference import brute_force, physical_loop, plants
from tests.reference.controllers import KINDS, coupled_loop
from tests.reference.generated_logs import run as logged
from tests.reference.real_loops import drawn_case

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
@pytest.mark.parametrize("noise_set", ["ball", pytest.param("covariance", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", plants.DETECTORS)
def test_no_attack_leaves_any_bound(kind, noise_set, of, sensors, p):
    detector = coloured_detector(kind)
    rng = np.random.default_rng(0)
    K = plants.lqr_gain(detector.observer.plant)
    options = {"noise_set": noise_set, "attacked_sensors": sensors, "controller": K}
    analysis = HiddenAttackAnalysis(detector, **options)
    level = analysis.levels(p).attack
    D = rng.normal(size=(3, 40 if sensors is None else 3))

    kind_of_attack = ZeroAlarmAttack if p is None else functools.partial(AtLevel, level)
    strength = rng.uniform(0.2, 1, (40, 1)) if sensors is not None else 1
    noise = [x * strength for x in brute_force.bounded_noise(analysis, noise_set, rng, 40, 50, p)]
    settings = {"steps": 50, "trials": 40, "seed": 0, "noise": noise, "from_rest": True}
    run = simulate(detector, kind_of_attack(attacked_sensors=sensors), controller=K, **settings)
    worst = analysis.worst_case(D[:, 0], p, of=of)

    points = []
    for response in run, worst.response:
        if p is None:
            points.append(brute_force.before_any_alarm(response, of))
        else:
            r = response.residuals
            energy = np.einsum("itk,ij,jtk->tk", r, np.linalg.inv(detector.residual_covariance), r)
            allowed = np.cumsum(energy > level, axis=1) == 0
            points.append((response.errors if of == "error" else response.states)[:, allowed])
    assert points[0].shape[1] > 100
    assert points[1].shape[1] == worst.steps + 1
    assert D[:, 0] @ points[1][:, -1] == pytest.approx(worst.reach)

    cloud = np.hstack(points)
    reach = analysis.reachable_set(p, of=of).support(D)
    assert (D.T @ cloud <= reach[:, None]).all()
    assert worst.reach > (0.999 if analysis.reachable_set(p).exact else 0.2) * reach[0]
    for route in ROUTES:
        bound = analysis.ellipsoid(p, of=of, **route)
        assert bound.contains(cloud).all()
        assert (bound.support(D) >= reach * (1 - 1e-6)).all()


def calibrated(detector, controller):
    run = simulate(detector, steps=1500, seed=0, controller=controller)
    readings = 1.1 * (run.outputs + run.sensor_noise)
    labels = detector.observer.plant.input_labels + detector.observer.plant.output_labels
    return detector.calibrate(
        dict(zip(labels, np.vstack([run.inputs, readings])[:, 0], strict=True))
    )


CHOICES = itertools.product([None, 12], [None, 1e-4], [0, 1.5], [False, True], [None, [1]])


@pytest.mark.slow
@pytest.mark.parametrize(("index", "choice"), list(enumerate(CHOICES)))
def test_the_newer_choices_are_sound_together(index, choice):
    horizon, risk, pump, from_a_log, sensors = choice
    plain, controller, loop = coupled_loop(KINDS[index % len(KINDS)], 5)
    detector = plants.make_detector(plants.BUILT_IN[index % 5], plain.observer, 0.05)
    detector = calibrated(detector, controller) if from_a_log else detector
    attacker = {
        "attacked_sensors": sensors,
        "attacked_actuators": {"u[1]": pump},
        "horizon": horizon,
    }
    analysis = HiddenAttackAnalysis(
        detector, controller=controller, noise_set="covariance", **attacker
    )
    report = analysis.safety({"y[0]": (None, 1e-3), "u[1]": (None, 1e-3)}, risk=risk)
    for signal, weights, reach, attack in zip(
        ("true", "got"), np.eye(2), report.reaches, report.attacks, strict=True
    ):
        program = physical_loop.cone_program(
            detector, loop, signal, weights, 12, sensors, [0, pump], risk, analysis.levels()
        )
        assert physical_loop.solved(program) * (1 - 1e-5) <= reach <= 1.01 * attack.reach
        replay = attack.response
        assert weights @ (replay.outputs if signal == "true" else replay.inputs)[
            :, 0, -1
        ] == pytest.approx(attack.reach)
        assert not replay.alarms.any()
        if risk is None:
            assert analysis.ellipsoid(of="state").contains(replay.states).all()
    with pytest.raises(ModelError, match="depends on u"):
        analysis.ellipsoid(of="state").support("y[0]")


def on_an_identified_model(case):
    """The case with a model from a log of its true plant."""
    model = rs.Plant.identify(
        logged(case.true, 1000, hold=7, size=min(5, *np.abs(case.range))),
        "u[0]",
        case.true.output_labels,
        case.true.nstates,
        operating_point=dict.fromkeys(["u[0]", *case.true.output_labels], 0),
        input_range=case.model.input_range,
    )
    observer = LuenbergerObserver.kalman(model)
    return case._replace(
        model=model,
        detector=case.detector.with_observer(observer),
        copy=0 * observer.gain,
        bands={label: ends for label, ends in case.bands.items() if label != "x[0]"},
    )


REAL = [
    " ".join(x)
    for x in itertools.product(*(["", name] for name in ("ranges", "true", "alarms", "identified")))
]


@pytest.mark.filterwarnings("ignore:without any attack", "ignore:the log does not show")
@pytest.mark.parametrize(("index", "features"), list(enumerate(REAL))[1:])
def test_real_loops_are_sound_or_refused(index, features):
    extra = ["", " protected", " actuator"][index % 3]
    case = drawn_case(index, features + extra, ["chi_squared", "windowed"][index % 4 // 3])
    case = on_an_identified_model(case) if "identified" in features else case
    analysis = case.analysis(2)
    limits = {"y[0]": (None, 0)}
    patterns = case.patterns(2, 1, 1e-3)
    truth = max(patterns) if "ranges" in features else next(patterns)
    report = analysis.safety(limits, risk=1e-3)
    assert truth * (1 - 1e-6) <= report.reaches[0] <= 1.25 * truth
    output, alarmed = case.replayed(report.attacks[0])
    assert not alarmed
    assert 0.98 * truth < output <= report.reaches[0]
    rate = case.detector.false_alarm_rate
    assert analysis.impact_curve("y[0]", [rate], risk=1e-3).reaches[0] >= truth * (1 - 1e-6)
    bounded = analysis.worst_case("y[0]", of="state")
    assert not case.replayed(bounded)[1]
    assert analysis.reachable_set(of="state").support("y[0]") >= bounded.reach
    assert analysis.ellipsoid(of="state").contains(bounded.response.states).all()
    if "identified" in features:
        with pytest.raises(ModelError, match="no meaning"):
            analysis.ellipsoid()
    else:
        assert analysis.ellipsoid().contains(analysis.worst_case("y[0]").response.errors).all()
