"""A study's answers about all directions at once: ellipsoids, the set, confidence regions."""

import numpy as np
import scipy.special

from reachsec.base.immutable import once
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.sets.directions import Directions
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.sets.ellipsoids.outer import Bounds
from reachsec.sets.inputs import Polytope
from reachsec.sets.reachable_set import ReachableSet
from reachsec.sets.system import DrivenSystem
from reachsec.threats import guarantees
from reachsec.threats.attacked_loop import AttackedLoop, BoundedNoise, GaussianNoise, InputSets
from reachsec.threats.saturation.bounds import Saturation, is_closed
from reachsec.threats.study import Study

ATTACK_KINDS = ("zero_alarm", "moments")
NO_SET = (
    "no set can be proved for this loop with its clipping; close both sides of every input_range, "
    "or ask safety with a horizon="
)


def ellipsoid_bounds(study: Study, method: str) -> Bounds:
    """The maker of ellipsoids. The paper's theorem knows only one step's level."""
    sets = study.step_sets if method == "paper" else study.sets
    # A filter's exact set is smaller than that of single steps, but its ellipsoid may not be.
    filtered = sets.attack is not None and sets.attack.filter[0].size
    return _bounds(study, [sets, study.step_sets] if filtered else [sets], study.guarantee)


def _bounds(study: Study, choices: list[InputSets], guarantee: str) -> Bounds:
    _require_one_plant(study)
    loop = study.loop if study.question.of == "state" else study.threat.error_loop
    systems = [study.attacked_loop(sets, loop).system for sets in choices]
    if study.saturation and (study.question.of == "state" or study.threat.true_plants):
        systems = _clipped_systems(study, study.saturation, choices)
    if study.question.of == "state" and not study.threat.law.is_closed:
        systems = [system.restricted(system.visible) for system in systems]
    study.require_bounded(systems[-1])
    return Bounds(systems, _directions(study, None), guarantee, study.threat.horizon)


def _clipped_systems(
    study: Study, saturation: Saturation, choices: list[InputSets]
) -> list[DrivenSystem]:
    """The plant alone, and the loop with what clipping can add as one more input."""
    found, noise, alone = [], choices[0].noise, saturation.alone()
    if alone and is_closed(alone.system):
        found.append(study.attacked_loop(alone.sets._replace(noise=noise), alone.loop).system)
    if isinstance(noise, BoundedNoise) and (hull := saturation.hull(study.threat.horizon)):
        excesses = {j: one.corners[..., 1] for j, one in hull.sets.clips.items()}
        clips = {j: Polytope.interval(x.min(), x.max()) for j, x in excesses.items()}
        found += [study.attacked_loop(sets._replace(clips=clips)).system for sets in choices]
    if not found:
        raise UnboundedSetError(NO_SET)
    return found


def _require_one_plant(study: Study) -> None:
    if len(study.variants) > 1:
        raise ModelError(
            "a set is for one true plant, but true_plant has several; build an analysis for "
            "each, or use safety or envelope, which take the worst"
        )


def outer_bound(
    study: Study, method: str = "lmi", solver: str | None = None, b: float | None = None
) -> EllipsoidalBound:
    """An outer ellipsoid."""
    key = "ellipsoid", method, solver, b
    return once(study, key, lambda: ellipsoid_bounds(study, method).ellipsoid(method, solver, b))


def reachable_set(study: Study) -> ReachableSet:
    """The reachable set, or the tightest outer bound on it."""
    return once(study, "set", lambda: _reachable_set(study))


def _reachable_set(study: Study) -> ReachableSet:
    _require_one_plant(study)
    if not (enclosures := study.enclosures(horizon := study.threat.horizon)):
        raise UnboundedSetError(NO_SET)
    dynamics = enclosures[0]
    study.require_bounded(system := dynamics.system)
    exact = bool(dynamics.sets.attack and dynamics.sets.attack.exact and not system.constraints)
    return ReachableSet(system, _directions(study, dynamics), exact, study.guarantee, horizon)


def confidence_region(study: Study, attack: str) -> EllipsoidalBound:
    """An ellipsoid that holds the signal with probability p at each time."""
    return once(study, attack, lambda: _confidence_region(study, attack == "moments"))


def _confidence_region(study: Study, in_the_mean: bool) -> EllipsoidalBound:
    study.require_noise("confidence_region")
    threat, tail = study.threat, study.question.tail
    attack = threat.quiet_set
    if in_the_mean:
        attack = alarm_free.unfiltered(study.plant.noutputs, {1: threat.second_moment}, False)
    # The radius only steers the choice of window and correction.
    rank = study.plant.realisation.noise.process.any(0).sum()
    radius = np.sqrt(scipy.special.chdtri(max(rank, 1), tail))
    noise = GaussianNoise(radius, np.zeros((threat.loop.size, 0)))
    sets = InputSets(attack._replace(memory=()), noise, threat.actuators)
    words = guarantees.of_region(threat, study.question, in_the_mean)
    return _bounds(study, [sets], words).with_gaussian(tail, in_the_mean)


def _directions(study: Study, dynamics: AttackedLoop | None) -> Directions:
    """The outputs and inputs by label, as rows on the state or as functionals of a system."""
    states, outputs, inputs = study.plant.axes
    named: dict[str, Array | str] = {}
    rows = {}
    for label in outputs.labels + inputs.labels:
        try:
            rows[label] = study.row(label, "d")
        except ModelError as refusal:
            named[label] = str(refusal)
    if dynamics and rows:
        functionals = dynamics.functionals(dynamics.of_rows([*rows.values()]))
        return Directions(states, named | dict(zip(rows, functionals, strict=True)))
    moved = np.full(len(inputs.labels), study.question.of == "state" and study.threat.law.is_closed)
    moved |= study.threat.actuators > 0
    for label, row in rows.items():
        advice = f"d: {label!r} depends on u, which an ellipsoid leaves out; use reachable_set"
        named[label] = advice if row.input[moved].any() else row.state
    return Directions(states, named)
