"""The prediction-error method: the innovation form of greatest likelihood, from a start.

The steps are Levenberg and Marquardt's, with the exact gradient and the steady filter's Fisher
information. See Ljung, System Identification, chapters 7 and 10.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.errors import SolverError
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.likelihood import Likelihood
from reachsec.numerics.matrices import correlation, is_definite, is_stable
from reachsec.numerics.scan import linear_scan

MOST_STEPS = 100
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-5, 1e-12, 1e3
NEVER_FORGETS, FORGETFUL = 1.0, 10.0
CHUNK_ENTRIES = 1_000_000


class Fit(NamedTuple):
    """A model, and its likelihood on the record that it was fitted to."""

    model: Filter
    likelihood: Likelihood


def evaluated(model: Filter | None, record: Record) -> Fit | None:
    """The fit of a model, unless its predictor is unstable."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, SolverError):
        if model is not None and is_stable(model.A):
            found = Likelihood(model, record)
            return Fit(model, found) if np.isfinite(found.deviance) else None
    return None


def refined(
    fit: Fit, record: Record, enough: float, progress: Progress, steps: int = MOST_STEPS
) -> Fit:
    """Take steps until two in a row gain less than `enough` in the deviance.

    The likelihood often peaks at a predictor that never forgets, and so fails on other rows. Steps
    that end there are taken back.
    """
    damping, idle, forgetful = FIRST_DAMPING, 0, fit
    for _ in range(steps):
        gradient, (units, fisher) = _gradient(fit), correlation(_information(fit, record))
        units, trial = np.where(units > 0, units, np.inf), None
        gradient = np.pad(gradient, (0, len(units) - len(gradient))) / units
        while damping < MOST_DAMPING:
            step = -np.linalg.solve(fisher + damping * np.eye(len(units)), gradient) / 2
            trial = evaluated(_moved(fit.model, step / units), record)
            if trial and trial.likelihood.deviance < fit.likelihood.deviance:
                break
            damping, trial = 10 * damping, None
        if trial is None:
            break
        # Gaps leave less information than the steady filter has, so a step may be too short.
        while fit.likelihood.deviance - trial.likelihood.deviance > -0.75 * gradient @ step:
            further = evaluated(_moved(fit.model, (step := 2.5 * step) / units), record)
            if not further or further.likelihood.deviance >= trial.likelihood.deviance:
                break
            trial = further
        idle = idle + 1 if fit.likelihood.deviance - trial.likelihood.deviance < enough else 0
        fit, damping = trial, max(damping / 10, LEAST_DAMPING)
        forgetful = fit if _memories(fit) > FORGETFUL else forgetful
        progress.advance()
        if idle == 2:
            break
    return fit if _memories(fit) > NEVER_FORGETS else forgetful


def _memories(fit: Fit) -> float:
    """The length of the record, in time constants of the predictor."""
    return len(fit.likelihood.terms) * (1 - fit.model.decay)


def _moved(model: Filter, step: Array) -> Filter | None:
    """The step holds [F G L], then C, and then T, which takes the root of Σ to root (I + T)."""
    (n, k), m = model.G.shape, len(model.C)
    top, C, lower, _ = np.split(step, np.cumsum([n * (n + k + m), m * n, m * (m + 1) // 2]))
    F, G, L = np.hsplit(np.hstack([model.F, model.G, model.L]) + top.reshape(n, -1), [n, n + k])
    T = np.zeros((m, m))
    T[np.tril_indices(m)] = lower.clip(-1, 1)
    root = np.linalg.inv(model.whitener) @ (np.tril(T, -1) + np.diag(np.exp(T.diagonal())))
    covariance = root @ root.T
    return (
        Filter(F, G, model.C + C.reshape(m, n), model.D, L, covariance, 1e-6)
        if is_definite(covariance)
        else None
    )


def _gradient(fit: Fit) -> Array:
    model, slopes = fit.model, fit.likelihood.slopes()
    n, m = model.L.shape
    root = np.linalg.inv(model.whitener)
    factor = np.vstack([model.L, np.eye(m)]) @ root
    d_factor = 2 * slopes.noise @ factor
    top = np.hstack([slopes.F, slopes.G, d_factor[:n] @ root.T])
    return np.r_[top.ravel(), slopes.C.ravel(), (factor.T @ d_factor)[np.tril_indices(m)]]


def _information(fit: Fit, record: Record) -> Array:
    """Half the Hessian that the steady filter expects. The start comes last among the variables."""
    model, found = fit
    n, m = model.L.shape
    signals = np.hstack(
        [found.estimates, record.inputs, found.errors, np.zeros((len(found.errors), 1))]
    )
    q, seen, known = signals.shape[1], (model.whitener @ model.C).T, ~np.isnan(record.readings)
    # X[i, a, j] is what a unit in row i and column j of [F G L start] adds to prediction a.
    X, total = np.zeros((n, m, q)), 0.0
    X[..., -1] = seen
    for rows in np.array_split(np.arange(len(signals)), 1 + signals.size * n * m // CHUNK_ENTRIES):
        pushes = seen[..., None] * signals[rows, None, None]
        responses = linear_scan(model.A.T, pushes.reshape(len(rows), n, -1), X.reshape(n, -1))
        X, responses = responses[-1], responses[:-1].reshape(-1, n, m, q).swapaxes(1, 2)
        of_C = (
            model.whitener[..., None] * signals[rows, None, None, :n]
            - model.L.T @ responses[..., :n]
        )
        parts = (
            responses[..., :-1],
            of_C,
            np.zeros((len(rows), m, m * (m + 1) // 2)),
            responses[..., -1],
        )
        jacobian = np.hstack([part.reshape(len(rows) * m, -1) for part in parts])[
            known[rows].ravel()
        ]
        total = total + jacobian.T @ jacobian
    i, j = np.tril_indices(m)
    own = np.r_[np.zeros(n * (q - 1 + m)), known.sum(0)[i] * (1 + (i == j)), np.zeros(n)]
    return total + np.diag(own)
