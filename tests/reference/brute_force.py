"""Independent ways to the package's numbers: slow, plain, and sharing no code with it.

The plant is x⁺ = F x + G u + v and y = C x + D u + η, to which the attacker adds δ. The observer
has the gain L, the estimate x̂ and the residual r.
"""

import control as ct
import numpy as np
import scipy.linalg
import scipy.optimize

from tests.reference.physical_loop import names


def brute_support(A, factors, directions):
    """Return the support of the set that x⁺ = A x + Σ B w reaches, with each ‖w‖ at most 1.

    `factors` holds the matrices B, and the directions are columns. The series is summed term by
    term, in extended precision.
    """
    adjoints = np.array(directions, dtype=np.longdouble)
    total = 0
    for k in range(100_000):
        term = sum(np.sqrt(((B.T @ adjoints) ** 2).sum(0)) for B in factors)
        total = total + term
        adjoints = A.T @ adjoints
        if k > 50 and (term <= 1e-13 * total).all():
            return total.astype(float)
    raise AssertionError("the series did not converge")


def error_factors(analysis, noise_factor=None, p=None):
    """Return the matrices through which unit balls of attack and of noise drive the error."""
    levels = analysis.levels(p)
    observer = analysis.observer
    noise = np.eye(analysis.plant.nstates) if noise_factor is None else noise_factor
    attack = observer.gain @ np.linalg.cholesky(observer.residual_covariance)
    return [attack * np.sqrt(levels.attack), noise * np.sqrt(levels.noise)]


def residual_covariance(plant, L):
    """Return the attack-free covariance of the residual, for uncorrelated v and η."""
    drive = plant.process_noise + L @ plant.sensor_noise @ L.T
    P = scipy.linalg.solve_discrete_lyapunov(plant.F - L @ plant.C, drive)
    return plant.C @ P @ plant.C.T + plant.sensor_noise


def lmi_mean_radius(A, shapes):
    """Return the mean radius of the least invariant ellipsoid, by a derivative-free search.

    `shapes` holds the shape matrices of the two inputs. The search is over the contraction rate b,
    and for each b over the share of the first input.
    """

    def least_log_determinant(b):
        first = scipy.linalg.solve_discrete_lyapunov(A / np.sqrt(b), shapes[0]) / (1 - b)
        second = scipy.linalg.solve_discrete_lyapunov(A / np.sqrt(b), shapes[1]) / (1 - b)
        return _minimum(lambda share: np.linalg.slogdet(first / share + second / (1 - share))[1], 0)

    slowest_rate = abs(np.linalg.eigvals(A)).max() ** 2
    return np.exp(_minimum(least_log_determinant, slowest_rate) / (2 * len(A)))


def _minimum(function, low, high=1, tolerance=1e-7):
    """Return the least value of a function on an interval."""
    options = {"xatol": tolerance}
    return scipy.optimize.minimize_scalar(function, bounds=(low, high), options=options).fun


def swept_norm(A, B, C, D, points=1500):
    """Return a discrete system's peak gain on a dense grid, polished around its highest points."""

    def gain(angles):
        z = np.exp(1j * np.atleast_1d(angles))[:, None, None]
        response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None] + 0j) + D
        return np.linalg.svd(response, compute_uv=False)[:, 0]

    pole_angles = abs(np.angle(np.linalg.eigvals(A)))
    grid = np.unique(np.r_[np.linspace(0, np.pi, points), pole_angles])
    gains = gain(grid)
    spacing = np.pi / points
    peak = gains.max()
    for top in grid[np.argsort(gains)[-3:]]:
        polished = -_minimum(lambda angle: -gain(angle)[0], top - spacing, top + spacing, 1e-10)
        peak = max(peak, polished)
    return peak


def noise_norm(plant, L, points=1500):
    """Return the H∞ gain from the noise (η, v) to the residual."""
    n, m = L.shape
    B = np.hstack([-L, np.eye(n)])
    return swept_norm(plant.F - L @ plant.C, B, plant.C, np.eye(m, m + n), points)


def attacked_loop(observer, controller=None):
    """Return plant, observer and controller as python-control wires them.

    The system goes from (v, η, δ) to (x, x̂, r). The controller is a system from x̂ to u, or the
    gain K of u = -K x̂.
    """
    plant = observer.plant
    n = plant.nstates
    m = plant.noutputs
    k = plant.ninputs
    external = names("v", n) + names("eta", m) + names("delta", m)
    to_states = np.zeros((n, k + n + 2 * m))
    to_readings = np.hstack([plant.D, np.zeros((m, n)), np.eye(m), np.eye(m)])
    process = ct.ss(
        plant.F,
        np.hstack([plant.G, np.eye(n), np.zeros((n, 2 * m))]),
        np.vstack([np.eye(n), plant.C]),
        np.vstack([to_states, to_readings]),
        plant.dt,
        inputs=names("u", k) + external,
        outputs=names("x", n) + names("y", m),
    )
    if not isinstance(controller, ct.StateSpace):
        gain = np.zeros((k, n)) if controller is None else -controller
        controller = ct.ss([], [], [], gain)
    matrices = (controller.A, controller.B, controller.C, controller.D)
    law = ct.ss(*matrices, plant.dt, inputs=names("xhat", n), outputs=names("u", k))
    outputs = names("x", n) + names("xhat", n) + names("r", m)
    return ct.interconnect([process, observer.sys, law], inplist=external, outlist=outputs)


def replay(observer, v, eta, delta, controller=None, x0=None, xhat0=None):
    """Return the states, errors and residuals from `control.forced_response`.

    Every record, given or returned, has a column for each sample.
    """
    loop = attacked_loop(observer, controller)
    n = observer.plant.nstates
    start = np.zeros(loop.nstates)
    if x0 is not None:
        start[: 2 * n] = np.r_[x0, xhat0]
    time = np.arange(v.shape[1]) * float(observer.plant.dt)
    response = ct.forced_response(loop, time, np.vstack([v, eta, delta]), start, squeeze=False)
    states, estimates, residuals = np.split(response.outputs, [n, 2 * n])
    return states, states - estimates, residuals


def bounded_noise(analysis, noise_set, rng, trials, steps, p=None):
    """Return v and η on the edges of their sets, in directions that last for ten samples.

    Each has the shape (signals, trials, steps).
    """

    def on_the_edge(covariance, level):
        size = len(covariance)
        draws = rng.normal(size=(size, trials, steps // 10 + 1))
        held = np.repeat(draws, 10, axis=2)[..., :steps]
        directions = held / np.linalg.norm(held, axis=0)
        factor = np.eye(size) if noise_set == "ball" else np.linalg.cholesky(covariance)
        return np.tensordot(factor, directions, 1) * np.sqrt(level)

    levels = analysis.levels(p)
    v = on_the_edge(analysis.plant.process_noise, levels.noise)
    eta = on_the_edge(analysis.plant.sensor_noise, levels.sensor_noise)
    return v, eta


def before_any_alarm(response, of="error"):
    """Return the errors or states of a simulation that come before any alarm, as columns."""
    values = response.errors if of == "error" else response.states
    return values[:, np.cumsum(response.alarms, axis=1) == 0]
