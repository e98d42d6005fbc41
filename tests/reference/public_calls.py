"""Each public call on a `GeneratedLoop`, and what a user then does with its result."""

import pickle
import re
import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import reachsec as rs
from tests.reference.generated_loops import ALARMS, SIMULATED_STEPS, GeneratedLoop

CALLS = {}


def _call(function):
    CALLS[function.__name__] = function
    return function


def _chance(loop):
    """Return the argument that asks at a risk, or else the one that asks at a p."""
    options = loop.options
    if options.risk is None or options.noise_set == "none":
        return {"p": options.p}
    return {"risk": options.risk}


def _risk(loop):
    return loop.options.risk or 1e-6


def _pick(loop, *choices):
    return choices[loop.random(repr(choices)).integers(len(choices))]


def _steps(loop):
    return None if loop.options.horizon else _pick(loop, None, 9)


def _gamma(loop):
    return _pick(loop, 1.0, 1.2, 3.0) * loop.observer.hinf_norm


@_call
def levels(loop):
    return loop.analysis.levels(loop.options.p)


@_call
def ellipsoid(loop):
    routes = {}, {"method": "paper"}, {"method": "minkowski"}, {"solver": "cvxopt"}, {"b": 0.995}
    return loop.analysis.ellipsoid(loop.options.p, of=loop.options.of, **_pick(loop, *routes))


@_call
def ellipsoid_problem(loop):
    method = _pick(loop, "lmi", "paper")
    return str(loop.analysis.ellipsoid_problem(loop.options.p, b=0.995, method=method))


@_call
def reachable_set(loop):
    reachable = loop.analysis.reachable_set(loop.options.p, of=loop.options.of)
    return reachable, reachable.support(np.eye(loop.plant.nstates))


@_call
def worst_case(loop):
    question = {"of": loop.options.of, "steps": _steps(loop), **_chance(loop)}
    return loop.analysis.worst_case(loop.signal, **question)


@_call
def envelope(loop):
    question = {"of": loop.options.of, "steps": _steps(loop), **_chance(loop)}
    return loop.analysis.envelope(loop.signal, **question)


@_call
def confidence_region(loop):
    attack = _pick(loop, "zero_alarm", "moments")
    p = loop.options.p or 0.9
    return loop.analysis.confidence_region(p, attack=attack, of=loop.options.of)


@_call
def safety(loop):
    return loop.analysis.safety(loop.limits, of=loop.options.of, **_chance(loop))


@_call
def rank_sensors(loop):
    return loop.analysis.rank_sensors(loop.options.p, of=loop.options.of)


@_call
def choose_sensors(loop):
    return loop.analysis.choose_sensors(loop.limits, **_chance(loop))


@_call
def design_alarm(loop):
    rate = _pick(loop, None, 1e-3)
    return loop.analysis.design_alarm(loop.limits, risk=_risk(loop), false_alarm_rate=rate)


@_call
def design_ranges(loop):
    return loop.analysis.design_ranges(loop.limits, risk=_risk(loop))


@_call
def impact_curve(loop):
    return loop.analysis.impact_curve(loop.signal, [0.05], risk=_risk(loop))


@_call
def redesign_gain(loop):
    routes = {}, {"method": "paper"}, {"refine": False}
    return loop.analysis.redesign_gain(_gamma(loop), loop.options.p, **_pick(loop, *routes))


@_call
def redesign_gain_for_limits(loop):
    return loop.analysis.redesign_gain(_gamma(loop), limits=loop.limits, **_chance(loop))


@_call
def redesign_problem(loop):
    return str(loop.analysis.redesign_problem(_gamma(loop), loop.options.p, b=0.995))


@_call
def tradeoff(loop):
    return loop.analysis.tradeoff([_gamma(loop), 1.5 * _gamma(loop)], loop.options.p)


def _simulated(loop, attack, **profiles):
    is_recorded = _pick(loop, True, True, False)
    run = rs.simulate(
        loop.detector,
        attack,
        steps=SIMULATED_STEPS,
        trials=_pick(loop, 1, 3),
        seed=0,
        controller=loop.controller,
        record=is_recorded,
        from_rest=_pick(loop, False, True),
        true_plant=next(iter(loop.true_plants), None),
        alarms=loop.alarms,
        **profiles,
    )
    return run if is_recorded else (repr(run), run.peak_states)


@_call
def simulate(loop):
    attacker = {"start": 5, **loop.attacker}
    is_attacked = ~np.isin(np.arange(loop.options.sensors), loop.options.protected)
    attacks = [
        None,
        rs.BiasAttack(loop.y * is_attacked, **attacker),
        rs.HiddenAttack(**attacker),
        rs.HiddenAttack(size=1e3, **attacker),
        rs.ReplayAttack(**attacker),
        rs.ZeroAlarmAttack(**attacker),
    ]
    if is_attacked.any():
        attacks.append(rs.ZeroAlarmAttack(loop.y * is_attacked, **attacker))
    return _simulated(loop, attacks[_pick(loop, *range(len(attacks)))], **loop.profiles)


@_call
def simulate_worst_case(loop):
    worst = worst_case(loop)
    if _pick(loop, True, False):
        return _simulated(loop, worst.against_random_noise(start=3))
    return rs.simulate(loop.detector, worst, steps=worst.steps + 1)


@_call
def monitor(loop):
    alarm = loop.alarm(_pick(loop, *ALARMS))
    residuals = loop.observer.residuals(loop.log)
    return loop.detector.monitor(loop.log), alarm.monitor(loop.log), residuals


@_call
def diagnose(loop):
    return loop.observer.diagnose(loop.log)


@_call
def calibrate(loop):
    if _pick(loop, True, False):
        return loop.detector.calibrate(loop.log, 0.2)
    return loop.alarm(_pick(loop, *ALARMS)).calibrate(loop.log, 0.2)


@_call
def fit_noise(loop):
    return loop.plant.fit_noise(loop.log)


@_call
def systems(loop):
    """Run the systems that python-control can wire, each on a few samples of zeros."""
    alarm = loop.alarm(_pick(loop, *ALARMS))
    outputs = []
    owners = loop.plant, loop.observer, loop.detector
    for sys in *(owner.sys for owner in owners), loop.detector.alarm_sys, alarm.alarm_sys:
        time = np.arange(3) * float(loop.options.dt)
        if sys.ninputs:
            response = ct.input_output_response(sys, time, np.zeros((sys.ninputs, 3)))
            outputs.append(np.array(response.outputs))
    return tuple(outputs)


# The attributes of any result that are bounds, or are computed for the user to decide on.
NUMBERS = [
    "above",
    "attack_free",
    "below",
    "log_volume",
    "margins",
    "mean_radii",
    "reach",
    "reaches",
    "reductions",
    "shape_matrix",
    "states",
    "statistic",
]
# The attributes of any result that are results themselves.
PARTS = ["report", "ellipsoid", "response"]


def use(result, with_plot):
    """Do with a result what a user would, and check that no number in it is NaN."""
    if isinstance(result, tuple) and not isinstance(result, rs.Levels):
        for part in result:
            use(part, with_plot)
        return
    text = f"{result!r} {result}"
    assert not re.search(r"\bnan\b", text), f"nan is shown in a {type(result).__name__}"
    if isinstance(result, np.ndarray):
        assert not np.isnan(result).any(), "an array holds NaN"
    is_for_any_controller = "any commands" in " ".join(getattr(result, "guarantee", "").split())
    for name in NUMBERS:
        # Nothing says how far a signal goes without an attack if the controller is unknown.
        if hasattr(result, name) and not (name == "attack_free" and is_for_any_controller):
            values = np.asarray(getattr(result, name), float)
            assert not np.isnan(values).any(), f"{type(result).__name__}.{name} holds NaN"
    if isinstance(result, rs.SafetyReport):
        _check_attacks(result)
    if hasattr(result, "to_pandas"):
        result.to_pandas()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    if with_plot and hasattr(result, "plot"):
        result.plot()
        plt.close("all")
    for name in PARTS:
        if getattr(result, name, None) is not None:
            use(getattr(result, name), with_plot=False)


def _check_attacks(report):
    """Check that no attack that a report found goes beyond the report's own bound."""
    for label, reach, limit, attained in zip(
        report.labels, report.reaches, report.limits, report.attained, strict=True
    ):
        excess = attained - reach if "<=" in label else reach - attained
        assert not excess > 1e-6 * (abs(reach) + abs(limit)), "an attack passes its bound"


def outcome(name, options, with_plot=False):
    """Make a call and use its result. Return the error of ours that ends it, or else None.

    Any other error is raised, and so is any warning but the package's own `UserWarning`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        try:
            use(CALLS[name](GeneratedLoop(options)), with_plot)
        except rs.ReachsecError as error:
            return error
    return None
