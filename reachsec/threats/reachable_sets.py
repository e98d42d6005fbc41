"""A study's answers about all directions at once: ellipsoids, the set, and confidence regions."""

import numpy as np
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.errors import ModelError, UnboundedSetError
from reachsec.models.bounded_inputs import ACTUATOR_ATTACK, all_entries
from reachsec.models.signals import Row
from reachsec.sets.directions import Directions
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.sets.ellipsoids.outer import Bounds
from reachsec.sets.inputs import norms
from reachsec.sets.reachable_set import ReachableSet
from reachsec.sets.system import DrivenSystem
from reachsec.threats import guarantees
from reachsec.threats.attacked_loop import (
    SENSOR_NOISE,
    UNREAD_NOISE,
    AttackedLoop,
    BoundedNoise,
    GaussianNoise,
    InputSets,
    entry_name,
)
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat

NO_SET = (
    "no set can be proved for this loop with its clipping; close both sides of every input_range, "
    "or ask safety with a horizon="
)
NO_COMMANDS = (
    "no set holds the plant, as the controller is unknown and its commands have no bound; close "
    "both sides of every input_range, or ask safety with a limit alarm"
)


def outer_bound(
    study: Study, method: str = "lmi", solver: str | None = None, b: float | None = None
) -> EllipsoidalBound:
    """Return a verified outer ellipsoid. The arguments are as for `HiddenAttackAnalysis.ellipsoid`.

    The same study and arguments give the same object.
    """
    return _outer_bound(study, method, solver, b)


@cached
def _outer_bound(
    study: Study, method: str, solver: str | None, b: float | None, /
) -> EllipsoidalBound:
    return ellipsoid_bounds(study, method).ellipsoid(method, solver, b)


def ellipsoid_bounds(study: Study, method: str) -> Bounds:
    """Return the object that makes a study's outer ellipsoids, and their SDPs, by one method."""
    # The paper's theorem knows only the level of one step.
    sets = study.step_sets if method == "paper" else study.sets
    choices = [sets]
    # A filter's exact set is smaller than that of single steps, but its ellipsoid may not be.
    if sets.attack is not None and sets.attack.filter[0].size:
        choices.append(study.step_sets)
    return _bounds(study, choices, study.guarantee)


def _bounds(study: Study, choices: list[InputSets], guarantee: str) -> Bounds:
    """Return the maker of the least ellipsoid over some choices of sets, each of which is sound."""
    _require_one_plant(study)
    threat = study.threat
    is_of_state = study.question.of == "state"
    if threat.has_open_commands and (is_of_state or threat.true_plants):
        raise UnboundedSetError(NO_COMMANDS)
    # On the model, clipping does not affect the error.
    if study.saturation is not None and (is_of_state or threat.true_plants):
        systems = study.saturation.ellipsoid_enclosures(choices)
        if not systems:
            raise UnboundedSetError(NO_SET)
    else:
        systems = [study.attacked_loop(sets, study.loop_without_bands).system for sets in choices]
    if is_of_state and not threat.law.is_closed:
        # The estimate, which the attack moves, then has no path to the plant's state.
        systems = [system.restricted(system.visible) for system in systems]
    study.require_bounded(systems[-1])
    systems = [for_ellipsoid(system, threat) for system in systems]
    directions = _directions_on_state(study, choices[0].noise)
    return Bounds(systems, directions, guarantees.of_states(threat, guarantee), threat.horizon)


def for_ellipsoid(system: DrivenSystem, threat: Threat) -> DrivenSystem:
    """Return one of a threat's systems in the form from which its ellipsoids are made.

    The paper's method puts all inputs in one ball. So each disturbance, meter, set point and free
    command is measured in its own range, or its unit would set the size of that ball. One that
    cannot move the system, as a set point cannot move the error, takes no share of it. An attack
    on the actuators counts in the inputs' own units, as the paper's noise does in the states'. The
    noise that moves only the outputs takes no share either.
    """
    scaled = [member for member in threat.bounded_inputs if member.name != ACTUATOR_ATTACK]
    names = {entry_name(entry) for entry in all_entries(scaled)}
    if threat.plant.output_noise.any():
        names.add(UNREAD_NOISE)
        if threat.attacked.all():
            names.add(SENSOR_NOISE)
    if not names:
        return system
    return system.in_own_units(names)


def _require_one_plant(study: Study) -> None:
    if len(study.variants) > 1:
        raise ModelError(
            "a set is for one true plant, but true_plant has several; build an analysis for "
            "each, or use safety or envelope, which take the worst"
        )


@cached
def reachable_set(study: Study, /) -> ReachableSet:
    """Return the reachable set, or where that is not known exactly, the tightest outer bound."""
    _require_one_plant(study)
    horizon = study.threat.horizon
    enclosures = study.enclosures(horizon)
    if not enclosures:
        raise UnboundedSetError(NO_COMMANDS if study.threat.has_open_commands else NO_SET)
    dynamics = enclosures[0]
    system = dynamics.system
    study.require_bounded(system)
    attack = dynamics.sets.attack
    is_exact = attack is not None and attack.exact and not system.constraints
    directions = _directions_in_system(study, dynamics)
    guarantee = guarantees.of_states(study.threat, study.guarantee)
    return ReachableSet(system, directions, is_exact, guarantee, horizon)


# A confidence region covers all attacks that raise no alarm, or all that keep the moments of ζ.
ATTACK_KINDS = ("zero_alarm", "moments")


@cached
def confidence_region(study: Study, attack_kind: str, /) -> EllipsoidalBound:
    """Return an ellipsoid that holds the signal with probability p at each time, from rest.

    The noise is Gaussian, and `attack_kind` is one of `ATTACK_KINDS`.
    """
    study.require_noise("confidence_region")
    threat = study.threat
    tail = study.question.tail
    in_the_mean = attack_kind == "moments"
    if in_the_mean:
        attack = alarm_free.unfiltered(study.plant.noutputs, {1: threat.second_moment}, False)
    else:
        attack = threat.quiet_set._replace(memory=())

    # The radius only steers the choice of window and correction.
    source_count = study.plant.realisation.noise.process.any(axis=0).sum()
    radius = np.sqrt(scipy.special.chdtri(max(source_count, 1), tail))
    noise = GaussianNoise(radius, start=np.zeros((threat.loop.size, 0)))

    guarantee = guarantees.of_region(threat, study.question, in_the_mean)
    bounds = _bounds(study, [InputSets(attack, noise)], guarantee)
    return bounds.with_gaussian(tail, in_the_mean)


def _labelled_rows(study: Study) -> tuple[dict[str, Row], dict[str, Array | str]]:
    """Return the outputs and inputs by label, and the message for each label that is refused."""
    rows = {}
    refusals: dict[str, Array | str] = {}
    for label in study.plant.output_labels + study.plant.input_labels:
        try:
            rows[label] = study.row(label, "d")
        except ModelError as refusal:
            refusals[label] = str(refusal)
    return rows, refusals


def _directions_in_system(study: Study, dynamics: AttackedLoop) -> Directions:
    """Return the directions of a reachable set, in which each label is a functional."""
    rows, meanings = _labelled_rows(study)
    if rows:
        functionals = dynamics.functionals(dynamics.of_rows(list(rows.values())))
        meanings.update(zip(rows, functionals, strict=True))
    return Directions(study.plant.axes.states, meanings)


def _directions_on_state(study: Study, noise: BoundedNoise | GaussianNoise) -> Directions:
    """Return the directions of an ellipsoid, which holds no signal that an input moves at once."""
    threat = study.threat
    is_controlled = study.question.of == "state" and threat.law.is_closed
    loop = study.loop_without_bands
    moved = loop.signals["applied"] if study.question.of == "state" else loop.unknown_input()
    is_moving = is_controlled | loop.direct_gains(moved, loop.bounded_inputs).any(axis=1)

    # A margin adds to its output alone, so like the output noise it is added to the support.
    is_margin = study.plant.signals.is_margin

    rows, meanings = _labelled_rows(study)
    for label, row in rows.items():
        is_direct = is_moving & (row.input != 0) & ~is_margin
        if is_direct.any():
            cause = "a disturbance" if study.plant.signals.is_disturbance[is_direct].all() else "u"
            meanings[label] = (
                f"d: {label!r} depends on {cause}, which an ellipsoid leaves out; use reachable_set"
            )
        else:
            meanings[label] = row.state
    extents = _extents_of_output_noise(study, noise)
    margins = study.plant.signals.disturbance_ranges[:, 1] * is_margin
    beyond = {label: row.noise @ extents + row.input @ margins for label, row in rows.items()}
    return Directions(study.plant.axes.states, meanings, beyond)


def _extents_of_output_noise(study: Study, noise: BoundedNoise | GaussianNoise) -> Array:
    """Return the most that the output noise adds to each output, as (outputs,)."""
    if isinstance(noise, GaussianNoise):
        return noise.radius * np.sqrt(study.plant.output_noise.diagonal())
    from_readings = study.plant.realisation.output_noise.from_readings
    read_part = norms(from_readings @ noise.sensor.factor) * noise.sensor.radius
    return read_part + norms(noise.unread.factor) * noise.unread.radius
