import contextlib
import functools
import warnings

import numpy as np
import scipy.linalg

from reachsec import HiddenAttackAnalysis
from tests.benchmarks.common import detector, generated, seconds
from tests.reference import brute_force


@functools.cache
def sdp_grid():
    """The SDP as one would write it by hand, at 20 values of b: its time and best mean radius."""
    try:
        import cvxpy as cp
    except ImportError:
        raise SystemExit('this table needs CVXPY: pip install ".[benchmark]"') from None
    analysis = HiddenAttackAnalysis(detector("power_plant20"))
    F = analysis.plant.F
    factors = brute_force.error_factors(analysis)
    n = analysis.plant.nstates
    # Clarabel fails in the plant's own units, so it gets those of the Gramian.
    basis = np.linalg.cholesky(
        scipy.linalg.solve_discrete_lyapunov(F, sum(B @ B.T for B in factors))
    )
    basis /= np.sqrt(1 - abs(np.linalg.eigvals(F)).max() ** 2)
    F, *factors = (np.linalg.solve(basis, M) for M in (F @ basis, *factors))
    unit = np.exp(np.log(basis.diagonal()).mean())
    step = np.hstack([F, *factors])
    widths = [B.shape[1] for B in factors]

    def radius(b):
        P = cp.Variable((n, n), symmetric=True)
        c = cp.Variable(2, nonneg=True)
        corner = np.zeros((n, sum(widths)))
        costs = cp.diag(np.repeat(np.eye(2), widths, axis=0) @ c)
        supply = cp.bmat([[b * P, corner], [corner.T, costs]])
        lmi = cp.bmat([[supply, step.T @ P], [P @ step, P]])
        problem = cp.Problem(cp.Maximize(cp.log_det(P)), [lmi >> 0, cp.sum(c) <= 1 - b])
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL)
        return np.inf if P.value is None else unit * np.exp(-problem.value / (2 * n))

    grid = np.linspace(abs(np.linalg.eigvals(F)).max() ** 2, 1, 22)[1:-1]
    return seconds(lambda: min(map(radius, grid)), repeats=1)


def against_the_sdp():
    yield "at 20 states", "time", "mean radius", "speed-up"
    watched = detector("power_plant20")
    (grid, radius) = sdp_grid()
    yield "CVXPY and Clarabel, 20 values of b", f"{grid:.1f} s", f"{radius:.2f}", 1
    for name, solver in ("`.ellipsoid()`", None), ('`.ellipsoid(solver="cvxopt")`', "cvxopt"):
        work = functools.partial(
            lambda s: HiddenAttackAnalysis(watched).ellipsoid(solver=s), solver
        )
        spent, bound = seconds(work)
        yield name, f"{spent:.4f} s", f"{bound.mean_radius:.2f}", f"{grid / spent:.0f}"


def redesigns():
    yield "plant", "states", "time", "norm / γ", "mean radius below Kalman's", "grid / time"
    for name in "power_plant20", "jet_engine", "building", "pde":
        analysis = HiddenAttackAnalysis(detector(name))
        work = functools.partial(analysis.redesign_gain, 1.2 * analysis.observer.hinf_norm)
        spent, design = seconds(work, repeats=1)
        gain = 1 - design.ellipsoid.mean_radius / design.previous.mean_radius
        yield (
            name,
            analysis.plant.nstates,
            f"{spent:.2f} s",
            f"{brute_force.noise_norm(analysis.plant, design.gain) / design.gamma:.7f}",
            f"{gain:.1%}" + ("" if design.gain.any() else " (L = 0)"),
            f"{sdp_grid()[0] / spent:.0f}" if name == "power_plant20" else "",
        )


def large_redesigns():
    yield "plant", "states", "entries of the gain", "time"
    for name in "cd_player", "iss", "beam":
        analysis = HiddenAttackAnalysis(detector(name))
        spent, design = seconds(
            functools.partial(analysis.redesign_gain, 1.2 * analysis.observer.hinf_norm), 1
        )
        yield name, analysis.plant.nstates, design.gain.size, f"{spent:.1f} s"


def largest_redesigns():
    yield "plant", "states", "sensors", "time", "/ Lyapunov solve", "mean radius below Kalman's"
    at_the_limit = [("dense", generated(n, sensors=4000 // n)) for n in (200, 80)]
    for name, watched in ("fom", detector("fom")), *at_the_limit:
        analysis = HiddenAttackAnalysis(watched)
        plant = watched.observer.plant
        unit, _ = seconds(
            functools.partial(scipy.linalg.solve_discrete_lyapunov, plant.F, plant.process_noise)
        )
        spent, design = seconds(
            functools.partial(analysis.redesign_gain, 1.2 * analysis.observer.hinf_norm), 1
        )
        gain = 1 - design.ellipsoid.mean_radius / design.previous.mean_radius
        yield (
            name,
            plant.nstates,
            plant.noutputs,
            f"{spent:.0f} s",
            f"{spent / unit:.0f}",
            f"{gain:.1%}",
        )
