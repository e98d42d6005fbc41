"""The noise of a simulation, in batches that a seed fixes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.numerics.matrices import product
from reachsec.numerics.riccati import NoiseFactors

# Trials are split into batches of this size however they are run, so that a seed always
# gives the same result. Changing it changes every seeded result.
BATCH_TRIALS = 2500
START, STEPS, ATTACKER = range(3)


class Batch(NamedTuple):
    """Some of the trials: their seed, and their noise if it is given and not drawn."""

    span: slice
    seed: np.random.SeedSequence
    factors: NoiseFactors
    given: list[Array] | None

    @property
    def trials(self) -> int:
        """The number of trials."""
        return self.span.stop - self.span.start

    def rng(self, stream: int) -> np.random.Generator:
        """One of the independent streams: `START`, `STEPS` or `ATTACKER`."""
        key = (*self.seed.spawn_key, self.span.start // BATCH_TRIALS, stream)
        return np.random.default_rng(np.random.SeedSequence(self.seed.entropy, spawn_key=key))

    def blocks(self, steps: int, length: int) -> Iterator[list[Array]]:
        """v and η as (time, signal, trial), `length` steps at a time. Given noise ends in zeros."""
        rng, sources = self.rng(STEPS), self.factors.process.shape[1]
        used = [np.flatnonzero(factor.any(0)) for factor in self.factors]
        spans = [slice(some[0], some[-1] + 1) if some.size else slice(0) for some in used]
        for done in range(0, steps, length):
            count = min(length, steps - done)
            if self.given is None:
                draws = rng.standard_normal((count, sources, self.trials))
                yield [
                    product(f[:, x], draws[:, x]) for f, x in zip(self.factors, spans, strict=True)
                ]
            else:
                parts = [values[done : done + count] for values in self.given]
                yield [np.pad(part, [(0, count - len(part)), (0, 0), (0, 0)]) for part in parts]


class Noise:
    """The noise of all trials. It is drawn again when asked for, rather than stored."""

    def __init__(self, plant: Plant, trials: int, seed: Any, given: Any, length: int) -> None:
        self._trials, self._seed = trials, _as_seed(seed)
        self._factors = plant.realisation.given_noise
        self._given = None if given is None else _as_noise(given, plant, length, trials)

    def batches(self) -> Iterator[Batch]:
        """The batches, in the order of their trials."""
        for first in range(0, self._trials, BATCH_TRIALS):
            span = slice(first, min(first + BATCH_TRIALS, self._trials))
            given = self._given and [values[..., span] for values in self._given]
            yield Batch(span, self._seed, self._factors, given)

    def whole(self, steps: int) -> list[Array]:
        """v and η as (time, signal, trial)."""
        parts = [next(batch.blocks(steps, steps)) for batch in self.batches()]
        return [np.concatenate(signal, axis=-1) for signal in zip(*parts, strict=True)]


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


def _as_noise(noise: Any, plant: Plant, steps: int, trials: int) -> list[Array]:
    """The user's (v, η), each as (time, signal, trial)."""
    if not isinstance(noise, tuple | list) or len(noise) != 2:
        raise ModelError("noise must be a pair: (process noise, sensor noise)")
    checked = []
    for values, kind, axis in zip(noise, ("process", "sensor"), plant.axes, strict=False):
        name, size = f"the {kind} noise", len(axis.labels)
        array = checks.as_array(alignment.aligned(values, name, axis, None), name)
        if array.ndim < 3:
            array = checks.as_matrix(array, name, size, steps)[:, None]
        elif array.shape != (size, trials, steps):
            raise ModelError(f"{name} must have shape {(size, trials, steps)}, got {array.shape}")
        checked.append(np.broadcast_to(np.moveaxis(array, -1, 0), (steps, size, trials)))
    return checked
