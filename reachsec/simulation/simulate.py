"""Monte Carlo runs of the plant, observer and detector under an attack."""

import contextlib
import math
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.warning import warn
from reachsec.base.workers import Progress, spread
from reachsec.detectors.detector import Detector, mismatch
from reachsec.detectors.watch import Watch
from reachsec.errors import ModelError
from reachsec.models.channels import actuator_limits, attacked_mask
from reachsec.models.closing import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import ControllerLike
from reachsec.simulation import start
from reachsec.simulation.attack import Attack, Scenario
from reachsec.simulation.batch import Experiment, Histories, Summary
from reachsec.simulation.noise import Noise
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
) -> SimulationResponse:
    """Simulate the plant, its observer and the detector, under an attack.

    The plant and observer start in their attack-free steady state, and the detector's memory
    at rest. Modes that have no steady state, as in an unstable plant without a controller, start
    from ``plant.initial_covariance``. All signals are deviations from the operating point.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    attack : Attack, optional
        The attack. A `WorstCase` brings its own start, noise and controller.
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
    """
    observer = checks.as_instance(detector, "detector", Detector).observer
    plant = observer.plant
    steps, trials = checks.as_count(steps, "steps"), checks.as_count(trials, "trials")
    if attack is not None and checks.as_instance(attack, "attack", Attack).start >= steps:
        raise ModelError(f"the attack's start={attack.start} must be below steps={steps}")
    record, from_rest = checks.as_flag(record, "record"), checks.as_flag(from_rest, "from_rest")
    attacked = attacked_mask(plant, None if attack is None else attack.attacked_sensors)
    actuators = actuator_limits(plant, None if attack is None else attack.attacked_actuators)
    script, length = None, steps
    if isinstance(attack, Scenario):
        script = attack.script
        if noise is None:
            noise, length = (script.process_noise, script.sensor_noise), script.attack.shape[1]
    own_law = attack.setting.law if isinstance(attack, Scenario) and controller is None else None
    law = ControlLaw(plant, controller) if own_law is None else own_law.on(plant)
    loop = closed_loop(observer, law, actuators)
    source = Noise(plant, trials, seed, noise, length)
    detector.threshold  # noqa: B018 - tune once, here, and not on every worker
    if noise is None and mismatch(detector):
        warn(
            f"{mismatch(detector)}. It keeps its Σ and threshold, but the noise is drawn from the "
            "model, so it alarms at another rate; Plant.fit_noise brings the model closer"
        )
    if from_rest:
        first = start.at_rest(detector, loop)
    elif script is None:
        first = start.running(detector, loop, plant)
    else:
        first = start.scripted(detector, loop, script, True)
    experiment = Experiment(
        detector,
        attack,
        attacked,
        actuators,
        loop,
        Process(loop, plant, plant),
        Watch(),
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
