"""The noise that explains a log best, by Whittle's form of the likelihood.

The residual of any stable observer holds all that the readings do, and its spectrum is linear in
the noise's covariance. So one periodogram serves the whole search.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from reachsec.base.types import Array
from reachsec.errors import ModelError, SolverError
from reachsec.logs.filtering import ResidualFilter
from reachsec.logs.reading import Log
from reachsec.numerics.hinf import FrequencyResponse
from reachsec.numerics.matrices import is_definite, symmetric
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import NoiseFactors, error_covariance, kalman_gain

# The periodogram is averaged over bands: this many of even width, and as many in log frequency.
BANDS = 250
# What a log cannot tell stays near the first guess, which counts as this many samples.
PRIOR_SAMPLES = 0.3
SAMPLES_PER_SENSOR = 50


def fitted_noise(model: Realisation, log: Log, correlated: bool) -> tuple[NoiseFactors, Array]:
    """Factors of the noise in the user's coordinates, and the residuals that they leave.

    The noise keeps its rank, and unless v and η are `correlated`, the directions that it enters.
    """
    (m, n), noise = model.C.shape, model.given_noise
    complete = int((~np.isnan(log.readings).any(1)).sum())
    if complete < (needed := SAMPLES_PER_SENSOR * m + 2 * n):
        raise ModelError(
            f"log has {complete} complete samples, but fitting the noise takes {needed}"
        )
    for whole in False, True, True:
        spectrum = _Spectrum(model, noise, log)
        factor = np.vstack(noise)
        if not whole:  # first the sizes of the two, since a guess may be far off
            sizes = spectrum.fitted_sizes(factor, n)
            factor = factor * np.repeat(sizes, [n, m])[:, None]
        elif correlated:
            units = np.linalg.norm(factor, axis=1)
            start = factor / np.where(units > 0, units, 1)[:, None]
            factor = spectrum.fitted(np.diag(units), start, np.ones_like(start))
        else:
            process = np.asarray(noise.process.any(0))
            factor = spectrum.fitted(factor, np.eye(len(process)), process == process[:, None])
        noise = NoiseFactors(factor[:n], factor[n:])
    return noise, spectrum.residuals


class _Spectrum:
    """The periodogram of a Kalman residual, and that residual's response to (v, η)."""

    def __init__(self, model: Realisation, given: NoiseFactors, log: Log) -> None:
        (m, n), noise = model.C.shape, given._replace(process=model.coordinates.into(given.process))
        L = kalman_gain(model.F, model.C, noise)
        if L is None:
            raise ModelError(
                "fit_noise starts from the plant's own noise, which has no Kalman gain; give every "
                "state and sensor some noise"
            )
        P = error_covariance(model.F, model.C, L, noise)
        covariance = symmetric(model.C @ P @ model.C.T + noise.sensor @ noise.sensor.T)
        self.residuals = ResidualFilter(model, L, covariance).run(log)
        known = np.isnan(self.residuals).sum(1) == 0
        # An offset is not taken out: the detector sees it too, so it counts as slow noise.
        filled = np.where(known[:, None], self.residuals, 0)
        if not is_definite(measured := filled.T @ filled / known.sum()):
            raise ModelError("log has a reading that never varies, or that repeats another")
        whitener = np.linalg.inv(np.linalg.cholesky(measured))
        lines = np.fft.rfft(filled @ whitener.T, axis=0) / np.sqrt(known.sum())
        edges = np.r_[np.linspace(0, len(lines), BANDS), np.geomspace(1, len(lines), BANDS)]
        edges = np.unique(edges.round().astype(int))
        self._shares, self._samples = np.diff(edges) / len(lines), known.sum()
        bands = np.split(lines, edges[1:-1])
        self._power = np.array([band.T @ band.conj() / len(band) for band in bands])
        entry = np.hstack([model.coordinates.into(np.eye(n)), -L])
        response = FrequencyResponse(model.F - L @ model.C, entry, model.C, np.eye(m, n + m, n))
        self._response = whitener @ response((edges[:-1] + edges[1:] - 1) * np.pi / len(filled))

    def _misfit(self, factor: Array) -> tuple[float, Array]:
        """The negative log likelihood per sample, and its gradient in the noise's factor."""
        root = self._response @ factor
        spectrum = root @ root.conj().swapaxes(1, 2) + 1e-12 * np.eye(root.shape[1])
        inverse = np.linalg.inv(spectrum)
        ratio = inverse @ self._power
        value = self._shares @ (
            np.linalg.slogdet(spectrum)[1] + np.trace(ratio, axis1=1, axis2=2).real
        )
        slope = self._shares[:, None, None] * (inverse - ratio @ inverse) @ root
        return float(value), 2 * np.tensordot(self._response.conj(), slope, ((0, 1), (0, 1))).real

    def fitted_sizes(self, factor: Array, states: int) -> Array:
        """What to multiply the process and the sensor noise's factors by."""
        counts = states, len(factor) - states

        def misfit(logs: Array) -> tuple[float, Array]:
            scaled = factor * np.repeat(np.exp(logs), counts)[:, None]
            value, slope = self._misfit(scaled)
            pull = PRIOR_SAMPLES / self._samples * (logs[0] - logs[1])
            sums = np.add.reduceat((slope * scaled).sum(1), [0, states])
            return value + pull * (logs[0] - logs[1]), sums + 2 * pull * np.array([1, -1])

        level = -np.log(np.mean(abs(self._response @ factor) ** 2) * factor.shape[1]) / 2
        return np.exp(_least(misfit, np.full(2, level), [(level - 30, level + 30)] * 2))

    def fitted(self, basis: Array, start: Array, free: Array) -> Array:
        """The best factor ``basis @ M``, where M leaves `start` only in its `free` entries."""

        def misfit(x: Array) -> tuple[float, Array]:
            change = x.reshape(start.shape) * free
            value, slope = self._misfit(basis @ (start + change))
            # The pull fades far from the guess, so that it decides only what the log leaves open.
            weight, size = PRIOR_SAMPLES / self._samples, 1 + np.vdot(change, change)
            slope = (basis.T @ slope + 2 * weight * change / size) * free
            return value + weight * np.log(size), slope.ravel()

        change = _least(misfit, np.zeros(start.size), None).reshape(start.shape)
        return basis @ (start + change * free)


def _least(
    misfit: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: list[tuple[float, float]] | None,
) -> Array:
    options = {"maxiter": 2000, "ftol": 1e-12, "gtol": 1e-7, "maxcor": 30}
    found = scipy.optimize.minimize(
        misfit, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if not np.isfinite(found.fun):
        raise SolverError("the likelihood of the log is not finite; check the model's units")
    return found.x
