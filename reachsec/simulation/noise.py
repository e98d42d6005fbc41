"""The noise of a simulation, in batches of trials that a seed fixes."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.numerics.matrices import product
from reachsec.numerics.riccati import NoiseFactors

# Trials are split into batches of this size however they are run, so that a seed always
# gives the same result. Changing it changes every seeded result.
BATCH_TRIALS = 2500

# Each batch has four independent streams of random numbers, so that the noise is the same
# whatever the start and the attacker draw.
START_STREAM = 0
NOISE_STREAM = 1
ATTACKER_STREAM = 2
UNREAD_STREAM = 3


class NoiseRecord(NamedTuple):
    """The process noise v and the sensor noise η, each as (time, signal, trial)."""

    process: Array
    sensor: Array


class Batch(NamedTuple):
    """Some of the trials of a simulation, which run side by side.

    Attributes
    ----------
    span : slice
        Their place among all trials.
    seed : numpy.random.SeedSequence
        The seed of the whole simulation.
    factors : NoiseFactors
        The matrices that turn independent standard normal sources into v and η.
    given : NoiseRecord or None
        Their noise, if it is given and not drawn.
    """

    span: slice
    seed: np.random.SeedSequence
    factors: NoiseFactors
    given: NoiseRecord | None

    @property
    def trials(self) -> int:
        """The number of trials."""
        return self.span.stop - self.span.start

    def rng(self, stream: int) -> np.random.Generator:
        """Return a new generator at the beginning of one of this batch's streams."""
        batch_number = self.span.start // BATCH_TRIALS
        key = (*self.seed.spawn_key, batch_number, stream)
        return np.random.default_rng(np.random.SeedSequence(self.seed.entropy, spawn_key=key))

    def blocks(self, steps: int, length: int) -> Iterator[NoiseRecord]:
        """Yield the noise of so many steps, `length` at a time. Given noise ends in zeros."""
        rng = self.rng(NOISE_STREAM)
        process_factor, sensor_factor = self.factors
        for first in range(0, steps, length):
            count = min(length, steps - first)
            if self.given is None:
                sources = rng.standard_normal((count, process_factor.shape[1], self.trials))
                process = _mixed(process_factor, sources)
                sensor = _mixed(sensor_factor, sources)
            else:
                process = _stretch_of(self.given.process, first, count)
                sensor = _stretch_of(self.given.sensor, first, count)
            yield NoiseRecord(process, sensor)


def _mixed(factor: Array, sources: Array) -> Array:
    """Return the factor times sources of shape (time, source, trial), skipping unused ones."""
    used = np.flatnonzero(factor.any(axis=0))
    span = slice(used[0], used[-1] + 1) if used.size else slice(0)
    return product(factor[:, span], sources[:, span])


def _stretch_of(record: Array, first: int, count: int) -> Array:
    """Return `count` samples of a record from the sample `first`, with zeros past its end."""
    stretch = record[first : first + count]
    return np.pad(stretch, [(0, count - len(stretch)), (0, 0), (0, 0)])


class Noise:
    """The noise of all trials. It is drawn again when it is asked for, rather than stored.

    `seed` and `given` are the user's arguments of `simulate`, and are checked here. Given noise
    must have `length` samples. A script may also give the output noise that goes with it, as
    (outputs, length).
    """

    def __init__(
        self,
        plant: Plant,
        trials: int,
        seed: Any,
        given: Any,
        length: int,
        scripted_output_noise: Array | None = None,
    ) -> None:
        self._trials = trials
        # A seed may hold the user's own list, and the noise is drawn from it again later.
        self._seed = copy.deepcopy(_as_seed(seed))
        self._factors = plant.realisation.given_noise
        self._output_noise = plant.realisation.output_noise
        self._scripted_output_noise = scripted_output_noise
        self._given = None if given is None else _as_noise(given, plant, length, trials)

    def batches(self) -> Iterator[Batch]:
        """Yield the batches, in the order of their trials."""
        for first in range(0, self._trials, BATCH_TRIALS):
            span = slice(first, min(first + BATCH_TRIALS, self._trials))
            given = self._given
            if given is not None:
                given = NoiseRecord(given.process[..., span], given.sensor[..., span])
            yield Batch(span, self._seed, self._factors, given)

    def whole(self, steps: int) -> NoiseRecord:
        """Return the noise of every trial over so many steps."""
        records = [next(batch.blocks(steps, steps)) for batch in self.batches()]
        return NoiseRecord(
            process=np.concatenate([record.process for record in records], axis=-1),
            sensor=np.concatenate([record.sensor for record in records], axis=-1),
        )

    def of_outputs(self, sensor_noise: Array) -> Array:
        """Return the real motion within the `whole` sensor noise, both as (time, signal, trial).

        If the user gave the sensor noise, this is the motion that is to be expected with it.
        """
        steps = len(sensor_noise)
        if self._scripted_output_noise is not None:
            return _stretch_of(self._scripted_output_noise.T[:, :, None], 0, steps)
        from_readings, unread = self._output_noise
        motion = from_readings @ sensor_noise
        if self._given is None:
            for batch in self.batches():
                shape = (steps, unread.shape[1], batch.trials)
                motion[..., batch.span] += unread @ batch.rng(UNREAD_STREAM).standard_normal(shape)
        return motion


def _as_seed(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63, size=2).tolist()
    try:
        return np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed must be a whole number from 0 up, a SeedSequence or a Generator, got {seed!r}"
        ) from None


def _as_noise(noise: Any, plant: Plant, steps: int, trials: int) -> NoiseRecord:
    """Return the user's pair (v, η) as a checked record."""
    if not isinstance(noise, tuple | list) or len(noise) != 2:
        raise ModelError("noise must be a pair: (process noise, sensor noise)")
    process, sensor = noise
    return NoiseRecord(
        _as_record(process, "the process noise", plant.axes.states, steps, trials),
        _as_record(sensor, "the sensor noise", plant.axes.outputs, steps, trials),
    )


def _as_record(values: Any, name: str, axis: Axis, steps: int, trials: int) -> Array:
    """Return values of shape (signal, time) or (signal, trial, time) as (time, signal, trial)."""
    size = len(axis.labels)
    array = checks.as_array(alignment.aligned(values, name, axis, None), name)
    if array.ndim < 3:
        array = checks.as_matrix(array, name, size, steps)[:, None]
    elif array.shape != (size, trials, steps):
        raise ModelError(f"{name} must have shape {(size, trials, steps)}, got {array.shape}")
    return np.broadcast_to(np.moveaxis(array, -1, 0), (steps, size, trials))
