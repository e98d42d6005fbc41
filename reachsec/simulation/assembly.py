"""What a simulation runs: the user's arguments, completed by what a worst case brings.

An argument that is given takes the place of the worst case's own, as a whole.
"""

from typing import Any, NamedTuple

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.detectors.limit_alarm import as_alarms
from reachsec.detectors.loop_alarms import AlarmsInLoop, alarms_in_loop
from reachsec.errors import ModelError, warn
from reachsec.models.bounded_inputs import DISTURBANCES, FREE_COMMANDS, SET_POINTS
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import Controller, ControllerLike, is_unknown
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.true_plant import matched_to_model
from reachsec.simulation import schedule as schedules
from reachsec.simulation.attack import Attack, bounded_inputs_of
from reachsec.simulation.nonlinear import NonlinearPlant, NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.schedule import SCHEDULED, Channel, Profiles, Schedule
from reachsec.simulation.script import Brought, RecordedAttack, Scenario, Setting, brought_by


class Request(NamedTuple):
    """The arguments of `simulate` that decide what runs. Only the two counts are checked yet."""

    steps: int
    trials: int
    controller: ControllerLike
    true_plant: Any
    alarms: Any
    disturbances: Any
    set_points: Any


class Setup(NamedTuple):
    """What runs in a simulation.

    Attributes
    ----------
    process : Process
        The plant in its loop.
    loop_alarms : AlarmsInLoop
        The limit alarms.
    schedule : Schedule
        The disturbances, the set points and an unknown controller's commands.
    past : dict or None
        The values of the schedule's ports before the first sample, each as (entry, time), if a
        worst case says what they were.
    changes_script : bool
        Whether an argument has replaced the plant, or a record, that a worst case was written for.
    """

    process: Process
    loop_alarms: AlarmsInLoop
    schedule: Schedule
    past: dict[str, Array] | None
    changes_script: bool


def set_up(observer: LuenbergerObserver, attack: Attack | None, request: Request) -> Setup:
    """Check a request, and return what is to run under an attack."""
    model = observer.plant
    setting = attack.setting if isinstance(attack, Scenario) else Setting(None, None, ())
    attacker_inputs = () if attack is None else bounded_inputs_of(attack, model)
    brought = {name: brought_by(attack, name) for name in SCHEDULED}
    law = _control_law(model, setting, request, brought)
    loop_alarms = alarms_in_loop(as_alarms(request.alarms) or setting.alarms, observer)

    true_plant = setting.true_plant if request.true_plant is None else request.true_plant
    system = None
    if true_plant is None:
        plant = model
        realisation = None
    elif isinstance(true_plant, Plant):
        plant = matched_to_model(model, true_plant)
        realisation = plant.realisation
    else:
        system = NonlinearPlant(true_plant, model)
        plant = model  # A python-control system has the model's inputs, and so its disturbances.
        realisation = system.linear.realisation

    channels = schedules.scheduled_channels(plant, model, law)
    given = _given_profiles(plant, model, law, request, brought)
    replaces_records = False
    for name, profiles in given.items():
        if not schedules.are_same(profiles, brought[name].profiles, channels[name], request.steps):
            replaces_records = True
            _warn_of_replacement(attack, name, profiles, brought[name].profiles)
    own_profiles = {name: records.profiles for name, records in brought.items()}
    schedule = schedules.schedule_of(plant, model, law, own_profiles | given)

    bounded_inputs = [*attacker_inputs, *schedule.bounded_inputs]
    loop = closed_loop(observer, law, bounded_inputs, realisation, loop_alarms.observers)
    if system is None:
        process = Process(loop, plant, model)
    else:
        process = NonlinearProcess(loop, system, model)

    past = None
    # A scenario keeps its own start under other values, and so the past that led to it.
    if isinstance(attack, Scenario if replaces_records else RecordedAttack):
        past = _past_records(schedule, brought)
    # A real controller gives the commands that a worst case gave for an unknown one.
    replaces_commands = bool(brought[FREE_COMMANDS].profiles) and not law.is_unknown
    if replaces_commands:
        warn(
            "the controller takes the place of the commands that this worst case brings, so the "
            "run may not arrive at its reach; leave out controller= to replay them"
        )
    changes_script = request.true_plant is not None or replaces_records or replaces_commands
    return Setup(process, loop_alarms, schedule, past, changes_script)


def _control_law(
    model: Plant, setting: Setting, request: Request, brought: dict[str, Brought]
) -> ControlLaw:
    """Return the law of the controller that runs, with the set points that move."""
    if request.controller is None and request.set_points is None and setting.law is not None:
        return setting.law.on(model)

    has_commands = bool(brought[FREE_COMMANDS].profiles)
    controller = request.controller
    if controller is None and setting.law is not None:
        controller = setting.law.controller()
    elif controller is None and has_commands:
        controller = Controller.unknown()
    elif is_unknown(controller) and not has_commands:
        raise ModelError(
            "simulate needs the real controller, as Controller.unknown() gives no commands; pass "
            "that, or a worst case of the unknown controller, which brings its own commands"
        )

    has_controller = controller is not None and not is_unknown(controller)
    if request.set_points is not None:
        labels = [key for key, _ in schedules.given_items(request.set_points, SET_POINTS)]
        if labels and not has_controller:
            raise ModelError("set_points needs the real controller that follows them; pass that")
        return ControlLaw(model, controller, labels)

    labels = list(brought[SET_POINTS].profiles)
    if labels and not has_controller:
        raise ModelError(
            f"the attack brings the set points {listing(labels)}, which need a controller; pass "
            "the worst case's as controller="
        )
    return ControlLaw(model, controller, labels)


def _given_profiles(
    plant: Plant, model: Plant, law: ControlLaw, request: Request, brought: dict[str, Brought]
) -> dict[str, Profiles]:
    """Return the user's profiles by port, and check that what they leave of a worst case's fits."""
    channels = schedules.scheduled_channels(plant, model, law)
    size = (request.steps, request.trials)
    given = {}
    if request.disturbances is None:
        remedy = "pass the true_plant that it was found on, or other values as disturbances="
        _require_channels(DISTURBANCES, brought[DISTURBANCES], channels[DISTURBANCES], remedy)
    else:
        given[DISTURBANCES] = schedules.given_disturbances(plant, request.disturbances, *size)
    if law.is_unknown:
        remedy = "pass the detector that it was found for, or the real controller"
        _require_channels(FREE_COMMANDS, brought[FREE_COMMANDS], channels[FREE_COMMANDS], remedy)
    if request.set_points is not None:
        given[SET_POINTS] = schedules.given_set_points(model, law, request.set_points, *size)
        _warn_beyond_ranges(given[SET_POINTS], brought[SET_POINTS].ranges, channels[SET_POINTS])
    return given


def _require_channels(name: str, brought: Brought, channels: list[Channel], remedy: str) -> None:
    """Refuse a worst case that moves an entry of a port which the plant that runs does not have."""
    known = [channel.label for channel in channels]
    missing = [label for label in brought.profiles if label not in known]
    if missing:
        raise ModelError(
            f"the attack brings the {name} {listing(missing)}, which this plant does not have; "
            f"{remedy}"
        )


def _warn_beyond_ranges(
    set_points: Profiles, ranges: dict[str, Array], channels: list[Channel]
) -> None:
    """Warn of a set point outside its range. Only a worst case knows the ranges of set points."""
    for label, _, level in channels:
        if label in ranges:
            name = f"{SET_POINTS}[{label!r}]"
            schedules.warn_beyond_range(set_points[label], ranges[label], level, name)


def _past_records(schedule: Schedule, brought: dict[str, Brought]) -> dict[str, Array]:
    """Return what an attack brings from before the run for each port, as (entry, time)."""
    lengths = [len(values) for records in brought.values() for values in records.past.values()]
    length = max(lengths, default=0)
    past = {}
    for port in schedule.bounded_inputs:
        past[port.name] = np.zeros((len(port.ranges), length))
        for label, position, _ in schedule.channels[port.name]:
            values = brought[port.name].past.get(label, np.zeros(0))
            past[port.name][position, length - len(values) :] = values
    return past


def _warn_of_replacement(
    attack: Attack | None, name: str, given: Profiles, brought: Profiles
) -> None:
    """Say what becomes of the rest of a worst case, when an argument replaces some of it."""
    consequences = []
    left_out = [label for label in brought if label not in given]
    if left_out:
        consequences.append(
            f"What it leaves out, {listing(left_out)}, stays at the operating point"
        )
    if brought and isinstance(attack, Scenario):
        consequences.append(
            "The rest of the worst case was chosen for its own values, so it may not arrive at its "
            "reach; against_random_noise() gives the attack without its start and its noise"
        )
    if consequences:
        warn(". ".join([f"{name}= takes the place of the worst case's own", *consequences]))
