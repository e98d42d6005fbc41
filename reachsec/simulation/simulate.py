"""Monte Carlo runs of the plant, observer and detector under an attack."""

import contextlib
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.labels import listing
from reachsec.base.workers import Progress, run_jobs
from reachsec.detectors.detector import Detector, describe_mismatch
from reachsec.detectors.limit_alarm import LimitAlarm, as_alarms
from reachsec.detectors.loop_alarms import AlarmsInLoop, alarms_in_loop
from reachsec.errors import ModelError, warn
from reachsec.models.attacked_sensors import attacked_mask
from reachsec.models.bounded_inputs import BoundedInput
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import ControllerLike
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.true_plant import matched_to_model, shares_states
from reachsec.simulation import start
from reachsec.simulation.attack import Attack, bounded_inputs_of
from reachsec.simulation.experiment import Experiment, Record, Summary
from reachsec.simulation.noise import Noise
from reachsec.simulation.nonlinear import NonlinearPlant, NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.script import Scenario, Setting, forging_attack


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
    checks.as_instance(detector, "detector", Detector)
    steps = checks.as_count(steps, "steps")
    trials = checks.as_count(trials, "trials")
    if attack is not None:
        checks.as_instance(attack, "attack", Attack)
        if attack.start >= steps:
            raise ModelError(f"the attack's start={attack.start} must be below steps={steps}")
    record = checks.as_flag(record, "record")
    from_rest = checks.as_flag(from_rest, "from_rest")

    model = detector.observer.plant
    attacked = attacked_mask(model, None if attack is None else attack.attacked_sensors)
    process, loop_alarms = _build_loop(detector.observer, attack, controller, true_plant, alarms)

    scenario = attack if isinstance(attack, Scenario) else None
    noise_length = steps
    if noise is None and scenario is not None and _has_states_of(scenario, process, model):
        noise = (scenario.script.process_noise, scenario.script.sensor_noise)
        noise_length = scenario.script.sample_count
    if noise is None:
        _require_noise_model(process)
    noise_source = Noise(process.plant, trials, seed, noise, noise_length)

    detector.threshold  # noqa: B018 - tune once, here, and not on every worker
    if noise is None and process.plant is model and describe_mismatch(detector):
        warn(
            f"{describe_mismatch(detector)}. It keeps its Σ and threshold, but the noise is "
            "drawn from the model, so it alarms at another rate; Plant.fit_noise brings the model "
            "closer"
        )

    first = _choose_start(detector, process, loop_alarms, scenario, from_rest)
    if scenario is not None and true_plant is not None:
        attack = forging_attack(scenario, scenario.script.zeta, scenario.script.bounded_inputs, 0)
    experiment = Experiment(detector, attack, attacked, process, loop_alarms, steps, record, first)
    summary, whole_record = _run(experiment, noise_source, trials, executor)
    return SimulationResponse(experiment, trials, summary, whole_record, noise_source)


def _build_loop(
    observer: LuenbergerObserver,
    attack: Attack | None,
    controller: ControllerLike,
    true_plant: Any,
    alarms: Any,
) -> tuple[Process, AlarmsInLoop]:
    """Return the plant in its loop, and the limit alarms, from the arguments of `simulate`.

    A worst case supplies each of the controller, the true plant and the alarms that is not given.
    """
    model = observer.plant
    bounded_inputs = () if attack is None else bounded_inputs_of(attack, model)
    setting = attack.setting if isinstance(attack, Scenario) else Setting(None, None, ())

    if controller is None and setting.law is not None:
        law = setting.law.on(model)
    else:
        law = ControlLaw(model, controller)
    limit_alarms = as_alarms(alarms)
    if not limit_alarms:
        limit_alarms = setting.alarms
    loop_alarms = alarms_in_loop(limit_alarms, observer)
    if true_plant is None:
        true_plant = setting.true_plant
    return _process(observer, law, bounded_inputs, loop_alarms, true_plant), loop_alarms


def _process(
    observer: LuenbergerObserver,
    law: ControlLaw,
    bounded_inputs: Sequence[BoundedInput],
    loop_alarms: AlarmsInLoop,
    true_plant: Any,
) -> Process:
    """Return the model, a linear true plant or a python-control system, in its loop."""
    model = observer.plant
    if true_plant is None:
        loop = closed_loop(observer, law, bounded_inputs, None, loop_alarms.observers)
        return Process(loop, model, model)
    if isinstance(true_plant, Plant):
        plant = matched_to_model(model, true_plant)
        loop = closed_loop(observer, law, bounded_inputs, plant.realisation, loop_alarms.observers)
        return Process(loop, plant, model)
    system = NonlinearPlant(true_plant, model)
    loop = closed_loop(
        observer, law, bounded_inputs, system.linear.realisation, loop_alarms.observers
    )
    return NonlinearProcess(loop, system, model)


def _has_states_of(scenario: Scenario, process: Process, model: Plant) -> bool:
    """Return whether the plant that runs has the states that a scenario was written for."""
    scripted_plant = scenario.setting.true_plant
    return shares_states(process.plant, model if scripted_plant is None else scripted_plant)


def _require_noise_model(process: Process) -> None:
    """Refuse to draw noise for a python-control system whose states are not the model's."""
    if isinstance(process, NonlinearProcess) and not process.has_error:
        raise ModelError(
            "true_plant has other states than the model, so the model's process noise does not "
            "fit it; pass noise=(v, η), with a row of v for each of "
            f"{listing(process.state_labels)}"
        )


def _choose_start(
    detector: Detector,
    process: Process,
    loop_alarms: AlarmsInLoop,
    scenario: Scenario | None,
    from_rest: bool,
) -> start.Start:
    """Return how each trial begins."""
    if from_rest:
        return start.at_rest(detector, process.loop)
    if scenario is None:
        return start.running(detector, process.loop, process.plant)
    return start.scripted(
        detector,
        process.loop,
        scenario.script,
        has_same_states=_has_states_of(scenario, process, detector.observer.plant),
        has_same_alarms=loop_alarms.alarms == scenario.setting.alarms,
    )


def _run(
    experiment: Experiment, noise: Noise, trials: int, executor: Executor | None
) -> tuple[Summary, Record]:
    """Run every batch, and return the summary and the record of all trials."""
    whole_record = {}
    if experiment.is_recorded:
        values_per_sample = sum(math.prod(shape) for shape in experiment.signal_shapes.values())
        value_count = experiment.steps * trials * values_per_sample
        sizes.within(value_count, sizes.RECORDED_VALUES, "recorded values", "use record=False")
        whole_record = experiment.new_record(experiment.steps, trials)

    total = Summary.empty(len(experiment.process.state_labels))
    progress = Progress(experiment.steps * trials, "simulating", "sample")
    from_workers = run_jobs(experiment.run, noise.batches(), executor, progress)
    with progress, contextlib.closing(from_workers):
        for batch in noise.batches():
            part = {name: values[..., batch.span] for name, values in whole_record.items()}
            if executor is None:
                # Here a batch can write straight into the whole record.
                summary, _ = experiment.run(batch, part, progress.advance)
            else:
                summary, returned = next(from_workers)
                for name, target in part.items():
                    target[...] = returned[name]
                progress.advance(experiment.steps * batch.trials)
            total = total.joined(summary)
    return total, whole_record
