"""Monte Carlo runs of the plant, observer and detector under an attack."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, limits
from reachsec.base.workers import Progress, spread
from reachsec.detectors.base import Detector
from reachsec.errors import ModelError
from reachsec.models.controller import ControlLaw
from reachsec.models.loop import ClosedLoop
from reachsec.models.sensors import attacked_mask
from reachsec.simulation.attack import Attack, Scenario
from reachsec.simulation.batch import Experiment, Record, Summary, new_record, signal_sizes
from reachsec.simulation.noise import Noise, steady_factor
from reachsec.simulation.response import SimulationResponse


def simulate(
    detector: Detector,
    attack: Attack | None = None,
    *,
    steps: int,
    trials: int = 1,
    seed: Any = None,
    controller: Any = None,
    record: bool = True,
    executor: Executor | None = None,
    noise: tuple[ArrayLike, ArrayLike] | None = None,
    from_rest: bool = False,
) -> SimulationResponse:
    """Simulate the plant, its observer and the detector, under an attack.

    The plant and observer start in their attack-free steady state, and the detector's memory
    at rest. An unstable plant without a controller has no steady state: its error starts
    steady, and its state from ``plant.initial_covariance``.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    attack : Attack, optional
        The attack. A `WorstCase` brings its own noise and controller, and starts from rest.
    steps, trials : int
        The number of samples in each trial, and of independent trials.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator, optional
        A seed gives the same noise whatever the attack, and whatever the executor.
    controller : array_like or control.StateSpace, optional
        A gain K for ``u = -K x̂``, or a system from x̂ to u. By default u = 0.
    record : bool
        False keeps only summaries, in memory that does not grow with `steps` or `trials`.
    executor : concurrent.futures.Executor, optional
        Where to run the batches of 2500 trials.
    noise : pair of array_like, optional
        The noise (v, η) to use instead of random noise, each as (signal, time) or
        (signal, trial, time).
    from_rest : bool
        Start with x = x̂ = 0, which is what the bounds assume.
    """
    observer = checks.as_instance(detector, "detector", Detector).observer
    plant = observer.plant
    steps, trials = checks.as_count(steps, "steps"), checks.as_count(trials, "trials")
    if attack is not None and checks.as_instance(attack, "attack", Attack).start >= steps:
        raise ModelError(f"the attack's start={attack.start} must be below steps={steps}")
    record, from_rest = checks.as_flag(record, "record"), checks.as_flag(from_rest, "from_rest")
    if record:
        values = steps * trials * sum(map(math.prod, signal_sizes(plant).values()))
        limits.within(values, limits.RECORDED_VALUES, "recorded values", "use record=False")
    attacked = attacked_mask(plant, None if attack is None else attack.attacked_sensors)
    law, length = ControlLaw(plant, controller), steps
    if isinstance(attack, Scenario):
        from_rest, law = True, law if law.is_closed else ControlLaw(plant, attack.controller)
        if noise is None:
            noise, length = (attack.process_noise, attack.sensor_noise), len(attack.time)
    source = Noise(observer, trials, seed, noise, length)
    detector.threshold  # noqa: B018 - tune once, here, and not on every worker
    loop = ClosedLoop(plant, observer.gain, law)
    rest = np.zeros((len(loop.A), 0))
    start = rest if from_rest else steady_factor(observer, loop)
    experiment = Experiment(detector, attack, attacked, loop, steps, record, start)
    whole = new_record(plant, steps, trials) if record else {}
    with Progress(steps * trials, "simulating") as progress:
        summary = _run(experiment, source, whole, executor, progress)
    return SimulationResponse(experiment, trials, summary, whole, source)


def _run(
    experiment: Experiment,
    noise: Noise,
    whole: Record,
    executor: Executor | None,
    progress: Progress,
) -> Summary:
    """Run every batch, filling in the `whole` record if it has any signals."""
    total = Summary.empty(experiment.detector.observer.plant.nstates)
    remote = spread(experiment.run, noise.batches(), executor)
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
