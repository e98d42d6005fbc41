"""Monte Carlo runs of the plant, observer and detector under an attack."""

import contextlib
import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.base.workers import Progress, spread
from reachsec.detectors.detector import Detector, mismatch
from reachsec.detectors.limit_alarm import LimitAlarm, Watch, as_alarms, watching
from reachsec.errors import ModelError, warn
from reachsec.models.channels import actuator_limits, attacked_mask
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import ControllerLike
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.true_plant import matched, shares_states
from reachsec.simulation import start
from reachsec.simulation.attack import Attack, Scenario, Setting
from reachsec.simulation.builtin_attacks import PlannedAttack
from reachsec.simulation.experiment import Experiment, Histories, Summary
from reachsec.simulation.noise import Noise
from reachsec.simulation.nonlinear import NonlinearPlant, NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.response import SimulationResponse


def simulate(
    detector: Detector,
    attack: Attack | None = None,
    *,
    steps: int,
    trials: int = 1,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    controller: ControllerLike = None,
    record: bool = True,
    executor: Executor | None = None,
    noise: tuple[ArrayLike, ArrayLike] | None = None,
    from_rest: bool = False,
    true_plant: "Plant | control.InputOutputSystem | None" = None,
    alarms: LimitAlarm | Sequence[LimitAlarm] = (),
) -> SimulationResponse:
    """Simulate the plant, its observer and the detector, under an attack.

    The plant and observer start in their attack-free steady state, and the detector's memory
    at rest. Modes that have no steady state, as in an unstable plant without a controller, start
    from ``plant.initial_covariance``. Commands are clipped to the plant's ``input_range``. All
    signals are deviations from the operating point.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    attack : Attack, optional
        The attack. A `WorstCase` brings its own start, noise, controller, true plant and alarms.
    steps, trials : int
        The number of samples in each trial, and of independent trials.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator, optional
        A seed gives the same noise whatever the attack, and whatever the executor.
    controller : Controller or array_like, optional
        As for `HiddenAttackAnalysis`.
    record : bool
        False keeps only summaries, in memory that does not grow with `steps` or `trials`.
    executor : concurrent.futures.Executor, optional
        Where to run the batches of 2500 trials.
    noise : pair of array_like, optional
        The noise (v, η) to use instead of random noise, each as (signal, time) or
        (signal, trial, time).
    from_rest : bool
        Start with x = x̂ = 0, which is what the bounds at a probability p assume.
    true_plant : Plant or control.NonlinearIOSystem, optional
        What runs in place of the model, matched to it by label. A nonlinear system may be
        continuous or discrete, and is in absolute units. It gets the model's noise if its states
        have the model's labels, and otherwise needs `noise`. A `WorstCase` forges its residuals.
    alarms : LimitAlarm or sequence of them
        Limit alarms to record beside the detector.
    """
    observer = checks.as_instance(detector, "detector", Detector).observer
    plant = observer.plant
    steps, trials = checks.as_count(steps, "steps"), checks.as_count(trials, "trials")
    if attack is not None and checks.as_instance(attack, "attack", Attack).start >= steps:
        raise ModelError(f"the attack's start={attack.start} must be below steps={steps}")
    record, from_rest = checks.as_flag(record, "record"), checks.as_flag(from_rest, "from_rest")
    attacked = attacked_mask(plant, None if attack is None else attack.attacked_sensors)
    actuators = actuator_limits(plant, None if attack is None else attack.attacked_actuators)
    own = attack.setting if isinstance(attack, Scenario) else Setting(None, None, ())
    law = own.law.on(plant) if own.law and controller is None else ControlLaw(plant, controller)
    watch = watching(as_alarms(alarms) or own.alarms, observer)
    process = _process(
        observer, law, actuators, watch, own.true_plant if true_plant is None else true_plant
    )
    loop, script, length = process.loop, None, steps
    own_states = shares_states(process.plant, own.true_plant or plant)
    if isinstance(attack, Scenario):
        script = attack.script
        if noise is None and own_states:
            noise, length = (script.process_noise, script.sensor_noise), script.attack.shape[1]
        if true_plant is not None:
            attack = PlannedAttack(script.zeta, script.actuator_attack, 0, attack)
    if noise is None and isinstance(process, NonlinearProcess) and not process.has_error:
        raise ModelError(
            "true_plant has other states than the model, so the model's process noise does not "
            "fit it; pass noise=(v, η), with a row of v for each of "
            f"{listing(process.state_labels)}"
        )
    source = Noise(process.plant, trials, seed, noise, length)
    detector.threshold  # noqa: B018 - tune once, here, and not on every worker
    if noise is None and process.plant is plant and mismatch(detector):
        warn(
            f"{mismatch(detector)}. It keeps its Σ and threshold, but the noise is drawn from the "
            "model, so it alarms at another rate; Plant.fit_noise brings the model closer"
        )
    if from_rest:
        first = start.at_rest(detector, loop)
    elif script is None:
        first = start.running(detector, loop, process.plant)
    else:
        first = start.scripted(detector, loop, script, own_states, watch.alarms == own.alarms)
    experiment = Experiment(
        detector,
        attack,
        attacked,
        actuators,
        loop,
        process,
        watch,
        steps,
        record,
        first,
    )
    if record:
        values = steps * trials * sum(map(math.prod, experiment.signal_sizes.values()))
        sizes.within(values, sizes.RECORDED_VALUES, "recorded values", "use record=False")
    whole = experiment.new_record(steps, trials) if record else {}
    with Progress(steps * trials, "simulating", "sample") as progress:
        summary = _run(experiment, source, whole, executor, progress)
    return SimulationResponse(experiment, trials, summary, whole, source)


def _process(
    observer: LuenbergerObserver, law: ControlLaw, actuators: Array, watch: Watch, true_plant: Any
) -> Process:
    """The loop, with whatever plant runs in it."""
    model = observer.plant
    closed = functools.partial(closed_loop, observer, law, actuators, copies=watch.copies)
    if true_plant is None:
        return Process(closed(), model, model)
    if isinstance(true_plant, Plant):
        plant = matched(model, true_plant)
        return Process(closed(plant.realisation), plant, model)
    system = NonlinearPlant(true_plant, model)
    return NonlinearProcess(closed(system.linear.realisation), system, model)


def _run(
    experiment: Experiment,
    noise: Noise,
    whole: Histories,
    executor: Executor | None,
    progress: Progress,
) -> Summary:
    """Run every batch, filling in the `whole` record if it has any signals."""
    total = Summary.empty(len(experiment.process.state_labels))
    with contextlib.closing(spread(experiment.run, noise.batches(), executor)) as remote:
        for batch in noise.batches():
            part = {name: values[..., batch.span] for name, values in whole.items()}
            if executor is None:
                summary, _ = experiment.run(batch, part, progress.advance)
            else:
                summary, returned = next(remote)
                for name, target in part.items():
                    target[...] = returned[name]
                progress.advance(experiment.steps * batch.trials)
            total = total.joined(summary)
    return total
