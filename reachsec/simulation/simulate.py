"""Monte Carlo runs of the plant, observer and detector under an attack."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.labels import listing
from reachsec.base.workers import Progress, run_jobs
from reachsec.detectors.detector import Detector, describe_mismatch
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import ModelError, warn
from reachsec.models.attacked_sensors import attacked_mask
from reachsec.models.controller import ControllerLike
from reachsec.models.plant import Plant
from reachsec.models.true_plant import shares_states
from reachsec.simulation import start
from reachsec.simulation.assembly import Request, Setup, set_up
from reachsec.simulation.attack import Attack
from reachsec.simulation.experiment import Experiment, Record, Summary
from reachsec.simulation.noise import Noise
from reachsec.simulation.nonlinear import NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.schedule import input_channels, warn_beyond_range
from reachsec.simulation.script import Scenario, forging_attack
from reachsec.simulation.steady_state import steady_states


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
    disturbances: Mapping[str, ArrayLike] | None = None,
    set_points: Mapping[str, ArrayLike] | None = None,
) -> SimulationResponse:
    """Simulate the plant, its observer and the detector, under an attack.

    The loop starts in its attack-free steady state under the first sample's disturbances and set
    points, and the detector's memory at rest. Modes that have no steady state, as in an unstable
    plant without a controller, start from ``plant.initial_covariance``. Commands are clipped to the
    plant's ``input_range``. If the steady state needs a command beyond it, the loop still starts
    there, with a warning, and then drifts away. Disturbances, meters and set points are in the
    units of their ranges. The other signals are deviations from the operating point.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    attack : Attack, optional
        The attack. A `WorstCase` brings its own start, noise, controller, true plant, alarms,
        disturbances and set points. An argument that is given takes the place of its own.
    steps, trials : int
        The number of samples in each trial, and of independent trials.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator, optional
        A seed gives the same noise whatever the attack, and whatever the executor.
    controller : Controller or array_like, optional
        As for `HiddenAttackAnalysis`. `Controller.unknown` runs only with a worst case that was
        found for it, which brings the commands.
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
    disturbances, set_points : dict, optional
        ``{label: value}``, with the labels of the plant's disturbances and of the set points, as
        for `HiddenAttackAnalysis`. A value is one number, or an array as (time,) or (trial, time).
        It is absolute if the plant has an operating point, but a controller's reference is always
        a deviation. One that is left out stays at the operating point. A disturbance outside its
        range is simulated as given, with a warning.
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
    request = Request(steps, trials, controller, true_plant, alarms, disturbances, set_points)
    setup = set_up(detector.observer, attack, request)
    process = setup.process

    scenario = attack if isinstance(attack, Scenario) else None
    noise_length = steps
    output_noise = None
    if noise is None and scenario is not None and _has_states_of(scenario, process, model):
        noise = (scenario.script.process_noise, scenario.script.sensor_noise)
        noise_length = scenario.script.sample_count
        if true_plant is None:
            output_noise = scenario.script.output_noise
    if noise is None:
        _require_noise_model(process)
    noise_source = Noise(process.plant, trials, seed, noise, noise_length, output_noise)

    detector.threshold  # noqa: B018 - tune once, here, and not on every worker
    if noise is None and process.plant is model and describe_mismatch(detector):
        warn(
            f"{describe_mismatch(detector)}. It keeps its Σ and threshold, but the noise is "
            "drawn from the model, so it alarms at another rate; Plant.fit_noise brings the model "
            "closer"
        )

    first = _choose_start(detector, setup, scenario, from_rest)
    if scenario is not None and setup.changes_script:
        attack = forging_attack(scenario, scenario.script, 0)
    experiment = Experiment(
        detector, attack, attacked, process, setup.loop_alarms, setup.schedule, steps, record, first
    )
    summary, whole_record = _run(experiment, noise_source, trials, executor)
    _warn_of_forged_meters(model, summary)
    return SimulationResponse(experiment, trials, summary, whole_record, noise_source)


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
    detector: Detector, setup: Setup, scenario: Scenario | None, from_rest: bool
) -> start.Start:
    """Return how each trial begins."""
    process = setup.process
    if from_rest:
        return start.at_rest(detector, process.loop)
    model = detector.observer.plant
    if scenario is None:
        if setup.past is None:
            mean = steady_states(process, model, setup.schedule)
        else:
            mean = start.states_after(process.loop, setup.past, model.signals.ranges)
        return start.running(detector, process.loop, process.plant)._replace(mean=mean)
    return start.scripted(
        detector,
        process.loop,
        scenario.script,
        has_same_states=_has_states_of(scenario, process, model),
        has_same_alarms=setup.loop_alarms.alarms == scenario.setting.alarms,
        past=setup.past,
    )


def _warn_of_forged_meters(model: Plant, summary: Summary) -> None:
    """Warn of each meter that the attack made show a value outside its range."""
    for label, position, level in input_channels(model, model.signals.is_measured):
        ends = model.signals.disturbance_ranges[position]
        name = f"the forged meter {label!r}"
        warn_beyond_range(summary.forged_extremes[position], ends, level, name)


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

    total = experiment.empty_summary()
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
