"""Independent ways to the same numbers: slow, plain, and sharing no code with the package."""

import control as ct
import numpy as np
import scipy.linalg
import scipy.optimize


def brute_support(A, factors, directions):
    """The series of the support function, term by term in extended precision."""
    Z, total = np.array(directions, dtype=np.longdouble), 0
    for k in range(100_000):
        term = sum(np.sqrt(((B.T @ Z) ** 2).sum(0)) for B in factors)
        total, Z = total + term, A.T @ Z
        if k > 50 and (term <= 1e-13 * total).all():
            return total.astype(float)
    raise AssertionError("the series did not converge")


def error_factors(analysis, noise_factor=None, p=None):
    levels, observer = analysis.levels(p), analysis.observer
    noise = np.eye(analysis.plant.nstates) if noise_factor is None else noise_factor
    attack = observer.gain @ np.linalg.cholesky(observer.residual_covariance)
    return [attack * np.sqrt(levels.attack), noise * np.sqrt(levels.noise)]


def residual_covariance(plant, L):
    W = plant.process_noise + L @ plant.sensor_noise @ L.T
    P = scipy.linalg.solve_discrete_lyapunov(plant.F - L @ plant.C, W)
    return plant.C @ P @ plant.C.T + plant.sensor_noise


def lmi_mean_radius(A, shapes):
    """The least invariant ellipsoid for two inputs, by a derivative-free search."""
    floor, n = abs(np.linalg.eigvals(A)).max() ** 2, len(A)

    def at(b):
        X = [scipy.linalg.solve_discrete_lyapunov(A / np.sqrt(b), W) / (1 - b) for W in shapes]
        return _least(lambda a: np.linalg.slogdet(X[0] / a + X[1] / (1 - a))[1], 0)

    return np.exp(_least(at, floor) / (2 * n))


def _least(function, low):
    options = {"xatol": 1e-7}
    return scipy.optimize.minimize_scalar(function, bounds=(low, 1), options=options).fun


def swept_norm(A, B, C, D, points=1500):
    """The peak gain on a dense grid, polished around its highest points."""

    def gain(angles):
        z = np.exp(1j * np.atleast_1d(angles))[:, None, None]
        response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None] + 0j) + D
        return np.linalg.svd(response, compute_uv=False)[:, 0]

    grid = np.unique(np.r_[np.linspace(0, np.pi, points), abs(np.angle(np.linalg.eigvals(A)))])
    values, step = gain(grid), np.pi / points
    polished = [
        -scipy.optimize.minimize_scalar(
            lambda w: -gain(w)[0], bounds=(top - step, top + step), options={"xatol": 1e-10}
        ).fun
        for top in grid[np.argsort(values)[-3:]]
    ]
    return max(values.max(), *polished)


def noise_norm(plant, L, points=1500):
    n, m = L.shape
    B = np.hstack([-L, np.eye(n)])
    return swept_norm(plant.F - L @ plant.C, B, plant.C, np.eye(m, m + n), points)


def attacked_loop(observer, controller=None):
    """Plant, observer and controller wired by python-control, from (v, η, δ) to (x, x̂, r)."""
    plant = observer.plant
    n, m, k = plant.nstates, plant.noutputs, plant.ninputs
    names = {s: [f"{s}[{i}]" for i in range(c)] for s, c in {"x": n, "v": n, "u": k}.items()}
    names |= {s: [f"{s}[{i}]" for i in range(m)] for s in ("y", "eta", "delta", "r")}
    names["xhat"] = [f"xhat[{i}]" for i in range(n)]
    outside = names["v"] + names["eta"] + names["delta"]
    real = ct.ss(
        plant.F,
        np.hstack([plant.G, np.eye(n), np.zeros((n, 2 * m))]),
        np.vstack([np.eye(n), plant.C]),
        np.block([[np.zeros((n, k + n + 2 * m))], [plant.D, np.zeros((m, n)), *[np.eye(m)] * 2]]),
        plant.dt,
        inputs=names["u"] + outside,
        outputs=names["x"] + names["y"],
    )
    if not isinstance(controller, ct.StateSpace):
        controller = ct.ss([], [], [], np.zeros((k, n)) if controller is None else -controller)
    parts = (controller.A, controller.B, controller.C, controller.D)
    law = ct.ss(*parts, plant.dt, inputs=names["xhat"], outputs=names["u"])
    outputs = names["x"] + names["xhat"] + names["r"]
    return ct.interconnect([real, observer.sys, law], inplist=outside, outlist=outputs)


def replay(observer, v, eta, delta, controller=None, x0=None, xhat0=None):
    """States, errors and residuals from control.forced_response."""
    loop, n = attacked_loop(observer, controller), observer.plant.nstates
    start = np.zeros(loop.nstates)
    if x0 is not None:
        start[: 2 * n] = np.r_[x0, xhat0]
    time = np.arange(v.shape[1]) * float(observer.plant.dt)
    y = ct.forced_response(loop, time, np.vstack([v, eta, delta]), start, squeeze=False).outputs
    return y[:n], y[:n] - y[n : 2 * n], y[2 * n :]


def bounded_noise(analysis, noise_set, rng, trials, steps, p=None):
    """v and η on the edges of their sets, in directions that persist for a while."""
    levels, plant, noise = analysis.levels(p), analysis.plant, []
    for R, level in (plant.process_noise, levels.noise), (plant.sensor_noise, levels.sensor_noise):
        u = np.repeat(rng.normal(size=(len(R), trials, steps // 10 + 1)), 10, axis=2)[..., :steps]
        factor = np.eye(len(R)) if noise_set == "ball" else np.linalg.cholesky(R)
        noise.append(np.tensordot(factor, u / np.linalg.norm(u, axis=0), 1) * np.sqrt(level))
    return tuple(noise)


def before_any_alarm(response, of="error"):
    """The points of a simulation with no alarm so far, as columns."""
    values = response.errors if of == "error" else response.states
    return values[:, np.cumsum(response.alarms, axis=1) == 0]
