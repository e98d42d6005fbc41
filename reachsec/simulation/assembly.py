"""What a simulation runs: the user's arguments, completed by what a worst case brings.

An argument that is given takes the place of the worst case's own, as a whole.
"""

from typing import Any, NamedTuple

from reachsec.base.labels import listing
from reachsec.detectors.limit_alarm import as_alarms
from reachsec.detectors.loop_alarms import AlarmsInLoop, alarms_in_loop
from reachsec.errors import ModelError, warn
from reachsec.models.bounded_inputs import DISTURBANCES, FREE_COMMANDS, SET_POINTS
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import ControllerLike, is_unknown
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.true_plant import matched_to_model
from reachsec.simulation import schedule as schedules
from reachsec.simulation.attack import Attack, bounded_inputs_of
from reachsec.simulation.nonlinear import NonlinearPlant, NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.schedule import Channel, Profiles, Schedule
from reachsec.simulation.script import Scenario, Setting, brought_profiles, brought_ranges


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
        The disturbances and set points.
    changes_script : bool
        Whether an argument has replaced the plant, or a record, that a worst case was written for.
    """

    process: Process
    loop_alarms: AlarmsInLoop
    schedule: Schedule
    changes_script: bool


def set_up(observer: LuenbergerObserver, attack: Attack | None, request: Request) -> Setup:
    """Check a request, and return what is to run under an attack."""
    model = observer.plant
    setting = attack.setting if isinstance(attack, Scenario) else Setting(None, None, ())
    declared = () if attack is None else bounded_inputs_of(attack, model)
    has_commands = any(port.name == FREE_COMMANDS for port in declared)

    law = _control_law(model, attack, setting, request, has_commands)
    # A real controller gives the commands that a worst case gave for an unknown one.
    attacker_inputs = [port for port in declared if port.name != FREE_COMMANDS or not law.is_closed]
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

    schedule, changes_records = _schedule(plant, model, law, attack, request)
    bounded_inputs = [*attacker_inputs, *schedule.bounded_inputs]
    loop = closed_loop(observer, law, bounded_inputs, realisation, loop_alarms.observers)
    if system is None:
        process = Process(loop, plant, model)
    else:
        process = NonlinearProcess(loop, system, model)

    changes_commands = has_commands and law.is_closed
    changes_script = request.true_plant is not None or changes_records or changes_commands
    return Setup(process, loop_alarms, schedule, changes_script)


def _control_law(
    model: Plant, attack: Attack | None, setting: Setting, request: Request, has_commands: bool
) -> ControlLaw:
    """Return the law of the controller that runs, with the set points that move."""
    if request.controller is None and request.set_points is None and setting.law is not None:
        return setting.law.on(model)

    controller = request.controller
    if controller is None and setting.law is not None:
        controller = setting.law.controller()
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

    labels = list(brought_profiles(attack, SET_POINTS))
    if labels and not has_controller:
        raise ModelError(
            f"the attack brings the set points {listing(labels)}, which need a controller; pass "
            "the worst case's as controller="
        )
    return ControlLaw(model, controller, labels)


def _schedule(
    plant: Plant, model: Plant, law: ControlLaw, attack: Attack | None, request: Request
) -> tuple[Schedule, bool]:
    """Return the schedule, and whether the user's values differ from those of a worst case."""
    channels = {
        DISTURBANCES: schedules.input_channels(plant, plant.signals.is_disturbance),
        SET_POINTS: schedules.set_point_channels(model, law),
    }
    profiles = {name: brought_profiles(attack, name) for name in channels}
    size = (request.steps, request.trials)

    given = {}
    if request.disturbances is None:
        _require_disturbances(profiles[DISTURBANCES], channels[DISTURBANCES])
    else:
        given[DISTURBANCES] = schedules.given_disturbances(plant, request.disturbances, *size)
    if request.set_points is not None:
        given[SET_POINTS] = schedules.given_set_points(model, law, request.set_points, *size)
        _warn_beyond_brought_ranges(attack, given[SET_POINTS], channels[SET_POINTS])

    changes_records = False
    for name, replacement in given.items():
        if not schedules.are_same(replacement, profiles[name], channels[name], request.steps):
            changes_records = True
            _warn_of_replacement(attack, name, replacement, profiles[name])
    return schedules.schedule_of(plant, model, law, profiles | given), changes_records


def _require_disturbances(brought: Profiles, channels: list[Channel]) -> None:
    """Refuse a worst case that moves a disturbance which the plant that runs does not have."""
    known = [channel.label for channel in channels]
    missing = [label for label in brought if label not in known]
    if missing:
        raise ModelError(
            f"the attack brings the disturbances {listing(missing)}, which this plant does not "
            "have; pass the true_plant that it was found on, or other values as disturbances="
        )


def _warn_beyond_brought_ranges(
    attack: Attack | None, set_points: Profiles, channels: list[Channel]
) -> None:
    """Warn of a set point outside its range. Only a worst case knows the ranges of set points."""
    ranges = brought_ranges(attack, SET_POINTS)
    for label, _, level in channels:
        if label in ranges:
            name = f"{SET_POINTS}[{label!r}]"
            schedules.warn_beyond_range(set_points[label], ranges[label], level, name)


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
