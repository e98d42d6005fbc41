"""The noise that explains a log best, by maximum likelihood."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

from reachsec.base.types import Array
from reachsec.errors import ModelError, SolverError
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.likelihood import Likelihood
from reachsec.logs.reading import Log, empty_rows
from reachsec.logs.screening import screened
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import is_definite
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import (
    NoiseFactors,
    error_covariance,
    kalman_gain,
    residual_covariance,
)

# What a log cannot tell stays near the first guess, which counts as this many samples.
PRIOR_SAMPLES = 0.3
SAMPLES_PER_SENSOR = 50
# The search ends when a step gains less than this in the deviance.
ENOUGH, MOST_STEPS = 1e-4, 400
# The logs of the factors by which the first guess of the ratio of the two noises may be off.
RATIOS = range(-12, 13, 3)
# The deviance per sample that stands for noise without a Kalman filter.
HOPELESS = 1e10

Misfit = Callable[[Array], tuple[float, Array]]


def kalman_filter(model: Realisation, factor: Array, settled: float = 1e-6) -> Filter | None:
    """The filter for noise (v, η) with a factor in the user's coordinates, if it has one."""
    n = len(model.F)
    noise = NoiseFactors(model.coordinates.into(factor[:n]), factor[n:])
    if (L := kalman_gain(model.F, model.C, noise)) is None:
        return None
    covariance = residual_covariance(model.C, error_covariance(model.F, model.C, L, noise), noise)
    return (
        Filter(model.F, model.G, model.C, model.D, L, covariance, settled)
        if is_definite(covariance)
        else None
    )


def fitted_noise(model: Realisation, log: Log, correlated: bool) -> tuple[NoiseFactors, Array]:
    """Factors of the noise in the user's coordinates, and the residuals that they leave.

    The noise keeps its rank, and unless v and η are `correlated`, the directions that it enters.
    """
    (m, n), factor = model.C.shape, np.vstack(model.given_noise)
    if (first := kalman_filter(model, factor)) is None:
        raise ModelError(
            "fit_noise starts from the plant's own noise, which has no Kalman gain; give every "
            "state and sensor some noise"
        )
    require_readings(log, SAMPLES_PER_SENSOR * m + 2 * n, "fitting the noise")
    # First the sizes of the two, since a guess may be far off and would hide a glitch.
    factor = _NoiseFit(model, first.record(screened(log, None))).resized(factor)
    record = first.record(log := screened(log, kalman_filter(model, factor) or first))
    require_readings(log, SAMPLES_PER_SENSOR * m + 2 * n, "fitting the noise")
    fit = _NoiseFit(model, record)
    for _ in range(2):
        if correlated:
            units = np.linalg.norm(factor, axis=1)
            start = factor / np.where(units > 0, units, 1)[:, None]
            factor = fit.reshaped(np.diag(units), start, np.ones_like(start))
        else:
            process = np.asarray(factor[:n].any(0))
            factor = fit.reshaped(factor, np.eye(len(process)), process == process[:, None])
    best = kalman_filter(model, factor) or first
    return NoiseFactors(factor[:n], factor[n:]), best.residuals(record)[record.rows]


def require_readings(log: Log, needed: int, purpose: str) -> None:
    """Refuse a log in which a sensor has too few readings, or never varies."""
    for label, y in zip(log.sensors, log.readings.T, strict=True):
        if (count := np.count_nonzero(~np.isnan(y))) < needed:
            raise ModelError(f"log has {count} samples of {label!r}, but {purpose} takes {needed}")
        if np.nanmin(y) == np.nanmax(y):
            raise ModelError(f"log: the reading {label!r} never varies, so it shows no noise")


class _NoiseFit:
    """The searches, on one record."""

    def __init__(self, model: Realisation, record: Record) -> None:
        self._model, self._record = model, record
        self._samples = np.count_nonzero(~empty_rows(record.readings))

    def misfit(self, factor: Array) -> tuple[float, Array]:
        """The deviance per sample, and its gradient in the noise's factor."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, SolverError):
            if (own := kalman_filter(self._model, factor)) is not None:
                found = Likelihood(own, self._record)
                slopes, n = found.slopes(), len(own.F)
                # The start's covariance is the steady one, which the noise moves too.
                drive = np.hstack([np.eye(n), -own.L])
                slope = slopes.noise + drive.T @ solve_lyapunov(own.A.T, slopes.start) @ drive
                into = scipy.linalg.block_diag(
                    self._model.coordinates.into(np.eye(n)), np.eye(len(own.C))
                )
                if np.isfinite(found.deviance):
                    return (
                        found.deviance / self._samples,
                        2 * into.T @ slope @ into @ factor / self._samples,
                    )
        return HOPELESS, 0 * factor

    def resized(self, factor: Array) -> Array:
        """The factor with the best sizes of the process and of the sensor noise."""
        m, n = self._model.C.shape

        def misfit(logs: Array) -> tuple[float, Array]:
            scaled = factor * np.repeat(np.exp(logs), [n, m])[:, None]
            value, slope = self.misfit(scaled)
            pull = PRIOR_SAMPLES / self._samples * (logs[0] - logs[1])
            sums = np.add.reduceat((slope * scaled).sum(1), [0, n])
            return value + pull * (logs[0] - logs[1]), sums + 2 * pull * np.array([1, -1])

        def levelled(ratio: float) -> tuple[float, Array]:
            """The best sizes with a given log ratio, which have a closed form."""
            logs = np.array([ratio, -ratio]) / 2
            with contextlib.suppress(np.linalg.LinAlgError, SolverError):
                if own := kalman_filter(
                    self._model, factor * np.repeat(np.exp(logs), [n, m])[:, None]
                ):
                    found, count = (
                        Likelihood(own, self._record),
                        np.isfinite(self._record.readings).sum(),
                    )
                    squares = np.square(found.white).sum()
                    level = np.log(squares / count + 1e-60)
                    return (
                        found.deviance - squares + count * level + PRIOR_SAMPLES * ratio**2,
                        logs + level / 2,
                    )
            return np.inf, logs

        # The likelihood is flat where either noise is negligible, so no search finds its way out.
        logs = self._least(misfit, min(map(levelled, RATIOS), key=lambda pair: pair[0])[1])
        return factor * np.repeat(np.exp(logs), [n, m])[:, None]

    def reshaped(self, basis: Array, start: Array, free: Array) -> Array:
        """The best factor ``basis @ M``, where M leaves `start` only in its `free` entries."""

        def misfit(x: Array) -> tuple[float, Array]:
            change = x.reshape(start.shape) * free
            value, slope = self.misfit(basis @ (start + change))
            # The pull fades far from the guess, so that it decides only what the log leaves open.
            weight, size = PRIOR_SAMPLES / self._samples, 1 + np.vdot(change, change)
            slope = (basis.T @ slope + 2 * weight * change / size) * free
            return value + weight * np.log(size), slope.ravel()

        return basis @ (
            start + self._least(misfit, np.zeros(start.size)).reshape(start.shape) * free
        )

    def _least(self, misfit: Misfit, start: Array) -> Array:
        # The first step of the search has length 1, which could take a factor to zero.
        scale, offset = 0.3, misfit(start)[0]
        if offset == HOPELESS:
            raise SolverError("the likelihood of the log is not finite; check the model's units")

        def scaled(x: Array) -> tuple[float, Array]:
            value, slope = misfit(start + scale * x)
            return min(value - offset, 1e3), scale * slope

        options = {
            "maxiter": MOST_STEPS,
            "ftol": ENOUGH / self._samples,
            "gtol": 1e-7,
            "maxcor": 30,
        }
        return (
            start
            + scale
            * scipy.optimize.minimize(
                scaled, 0 * start, jac=True, method="L-BFGS-B", options=options
            ).x
        )
