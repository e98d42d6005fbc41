"""The physical loop, wired by python-control, and its reach by direct sums and by a cone program.

Nothing here knows the package's coordinates: the states are x, x̂ and the controller's, and the
attacker has a free injection δ.
"""

import warnings
from typing import NamedTuple

import control as ct
import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.stats

import reachsec as rs


def names(prefix, count):
    return [f"{prefix}[{i}]" for i in range(count)]


class Loop(NamedTuple):
    """A, B, C, D with the columns of each input and the rows of each output by name."""

    A: np.ndarray
    B: dict
    C: dict
    D: dict


def wired(observer, controller=None):
    """`controller` is a labelled system from any of xhat, r and y to u, or a gain K."""
    plant, L = observer.plant, observer.gain
    n, m, k = plant.nstates, plant.noutputs, plant.ninputs
    F, G, C, D, I, Z = plant.F, plant.G, plant.C, plant.D, np.eye, np.zeros  # noqa: E741
    if not isinstance(controller, ct.StateSpace):
        gain = Z((k, n)) if controller is None else -controller
        controller = ct.ss(
            [], [], [], gain, plant.dt, inputs=names("xhat", n), outputs=names("u", k)
        )
    outside = {"v": n, "eta": m, "delta": m, "a": k}
    shown = {"x": n, "true": m, "y": m, "got": k}
    real = ct.ss(
        F,
        np.hstack([G, I(n), Z((n, 2 * m)), G]),
        np.vstack([I(n), C, C, Z((k, n))]),
        np.block(
            [
                [Z((n, 2 * k + n + 2 * m))],
                [D, Z((m, n + 2 * m)), D],
                [D, Z((m, n)), I(m), I(m), D],
                [I(k), Z((k, n + 2 * m)), I(k)],
            ]
        ),
        plant.dt,
        inputs=[x for item in ({"u": k} | outside).items() for x in names(*item)],
        outputs=[x for item in shown.items() for x in names(*item)],
    )
    estimator = ct.ss(
        F - L @ C,
        np.hstack([G - L @ D, L]),
        np.vstack([I(n), -C]),
        np.block([[Z((n, k + m))], [-D, I(m)]]),
        plant.dt,
        inputs=names("u", k) + names("y", m),
        outputs=names("xhat", n) + names("r", m),
    )
    # `interconnect` refuses an algebraic loop, so u is cut here and closed by `feedback`.
    parts = controller.A, controller.B, controller.C, controller.D
    law = ct.ss(*parts, plant.dt, inputs=controller.input_labels, outputs=names("asked", k))
    shown |= {"xhat": n, "r": m, "asked": k}
    outside |= {"u": k}
    inputs, outputs = ([x for item in d.items() for x in names(*item)] for d in (outside, shown))
    cut = ct.interconnect([real, estimator, law], inplist=inputs, outlist=outputs)
    back = Z((len(inputs), len(outputs)))
    back[-k:, -k:] = I(k)
    loop = ct.ss(cut.A, cut.B, cut.C, cut.D, plant.dt).feedback(back, sign=1)

    def split(M, sizes, axis):
        return dict(zip(sizes, np.split(M, np.cumsum([*sizes.values()])[:-1], axis), strict=True))

    rows, direct = split(loop.C, shown, 0), split(loop.D, shown, 0)
    rows["e"], direct["e"] = rows["x"] - rows["xhat"], 0 * direct["x"]
    return Loop(
        loop.A,
        split(loop.B, outside, 1),
        rows,
        {x: split(M, outside, 1) for x, M in direct.items()},
    )


def root(X):
    values, vectors = np.linalg.eigh(X)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def joint_noise(plant):
    S = plant.cross_covariance
    return root(np.block([[plant.process_noise, S], [S.T, plant.sensor_noise]]))


def running_covariance(loop, plant):
    drive = np.hstack([loop.B["v"], loop.B["eta"]]) @ joint_noise(plant)
    return scipy.linalg.solve_discrete_lyapunov(loop.A, drive @ drive.T)


def summed(loop, plant, rate, signal, weights, steps, risk=None, p=None, start=None):
    """The reach at each sample with chi-squared and every sensor attacked, for covariance sets."""
    noise = np.hstack([loop.D["r"]["v"], loop.D["r"]["eta"]]) @ joint_noise(plant)
    P = running_covariance(loop, plant) if start is None else start
    covariance = loop.C["r"] @ P @ loop.C["r"].T + noise @ noise.T
    # The attacker picks δ so that the residual is what it wants.
    undo = np.linalg.inv(loop.D["r"]["delta"])
    B, D = loop.B["delta"] @ undo, weights @ loop.D[signal]["delta"] @ undo
    A, row = loop.A - B @ loop.C["r"], weights @ loop.C[signal] - D @ loop.C["r"]
    forged = root(covariance) * scipy.stats.chi2.isf(rate, len(covariance)) ** 0.5
    attack, variance, bounded, reach = np.linalg.norm(D @ forged), 0.0, 0.0, []
    for _ in range(steps + 1):
        if risk is None:
            level = scipy.stats.chi2.ppf(p, np.linalg.matrix_rank(plant.process_noise))
            reach.append(attack + level**0.5 * bounded)
        else:
            reach.append(attack + scipy.stats.norm.isf(risk) * np.sqrt(variance + row @ P @ row))
        spread = np.linalg.norm(row @ loop.B["v"] @ root(plant.process_noise))
        attack += np.linalg.norm(row @ B @ forged)
        variance, bounded, row = variance + spread**2, bounded + spread, row @ A
    return np.array(reach)


def _quiet(detector, zeta, running):
    """The constraints of a built-in detector, or of a test of each |r| / σ."""
    count, top = zeta.shape[1], detector.threshold
    covariance = detector.residual_covariance
    scores = root(covariance) / np.sqrt(covariance.diagonal())[:, None] @ zeta
    if isinstance(detector, rs.ChiSquaredDetector):
        return [cp.norm(zeta, axis=0) <= top**0.5]
    if isinstance(detector, rs.MewmaDetector):
        weight, g = detector.smoothing, cp.Variable((zeta.shape[0], count + 1))
        moves = [g[:, 1:] == weight * zeta + (1 - weight) * g[:, :-1]]
        rest = [] if running else [g[:, 0] == 0]
        return [*moves, *rest, cp.norm(g, axis=0) <= (top * weight / (2 - weight)) ** 0.5]
    energy = cp.sum(cp.square(zeta), axis=0, keepdims=True)
    if isinstance(detector, rs.WindowedChiSquaredDetector):
        return [energy @ (np.tri(count) - np.tri(count, k=-detector.window)) <= top]
    if not hasattr(detector, "bias"):
        return [cp.abs(scores) <= top]
    added = energy if isinstance(detector, rs.CusumDetector) else cp.abs(scores)
    S = cp.Variable((added.shape[0], count + 1), nonneg=True)
    return [S[:, 1:] >= S[:, :-1] + added - detector.bias, top >= S]


def cone_program(
    detector,
    loop,
    signal,
    weights,
    steps,
    attacked=None,
    actuators=0,
    risk=None,
    levels=None,
    ball=False,
    bands=None,
):
    """The true reach at one sample, as an unsolved problem. `levels` are those of the analysis."""
    plant, count = detector.observer.plant, steps + 1
    n, m, k = plant.nstates, plant.noutputs, plant.ninputs
    scale = (
        np.sqrt(abs(running_covariance(loop, plant).diagonal()))
        if _settles(loop)
        else np.ones(len(loop.A))
    )
    scale = np.where(scale > 1e-12 * scale.max(), scale, 1)
    s, zeta = np.diag(scale) @ cp.Variable((len(loop.A), count)), cp.Variable((m, count))
    held = np.diag(np.isin(np.arange(m), range(m) if attacked is None else attacked) * 1.0)
    push, sizes = cp.Variable((k, count)), np.sqrt(detector.residual_covariance.diagonal())
    inputs = {
        "delta": held * sizes @ cp.Variable((m, count)),
        "a": np.diag(np.zeros(k) + actuators) @ push,
    }
    g, constraints = cp.Variable((n + m, count)), [cp.abs(push) <= 1]
    if risk is None:
        shapes = [
            np.eye(len(R)) if ball else root(R) for R in (plant.process_noise, plant.sensor_noise)
        ]
        noise = (
            scipy.linalg.block_diag(
                shapes[0] * levels.noise**0.5, shapes[1] * levels.sensor_noise**0.5
            )
            @ g
        )
        constraints += [s[:, 0] == 0, cp.norm(g[:n], axis=0) <= 1, cp.norm(g[n:], axis=0) <= 1]
    else:
        noise, first = joint_noise(plant) @ g, cp.Variable(len(loop.A))
        spread = scale[:, None] * root(running_covariance(loop, plant) / np.outer(scale, scale))
        together = cp.hstack([first, cp.vec(g, order="F")])
        constraints += [
            (s[:, 0] - spread @ first) / scale == 0,
            cp.norm(together) <= scipy.stats.norm.isf(risk),
        ]
    inputs |= {"v": noise[:n], "eta": noise[n:]}

    def output(name):
        return loop.C[name] @ s + sum(loop.D[name][key] @ value for key, value in inputs.items())

    following = loop.A @ s + sum(loop.B[key] @ value for key, value in inputs.items())
    if steps:
        constraints.append(np.diag(1 / scale) @ (s[:, 1:] - following[:, :-1]) == 0)
    constraints.append(np.linalg.inv(root(detector.residual_covariance)) @ output("r") == zeta)
    constraints += _quiet(detector, zeta, risk is not None)
    for name, (low, high) in (bands or {}).items():
        constraints += [output(name)[0] / -low >= -1, output(name)[0] / high <= 1]
    return cp.Problem(cp.Maximize(weights @ output(signal)[:, -1]), constraints)


def error_program(detector, direction, steps, attacked, levels):
    """The same for the error alone, with covariance sets: the smallest program that says it."""
    plant = detector.observer.plant
    L = detector.observer.gain
    forged = root(detector.residual_covariance)
    (m, n), count = plant.C.shape, steps + 1
    scale = np.sqrt(detector.observer.error_covariance.diagonal())[:, None]
    e, zeta, v, eta = (cp.Variable((rows, count)) for rows in (n, m, n, m))
    moved = (
        plant.F * scale.T / scale @ e
        - L @ forged / scale @ zeta
        + root(plant.process_noise) / scale @ v
    )
    honest = np.delete(np.diag(forged.diagonal() ** -1.0), attacked, 0)
    tied = (
        honest @ forged @ zeta
        == honest @ plant.C * scale.T @ e + honest @ root(plant.sensor_noise) @ eta
    )
    sets = zip((zeta, v, eta), (levels.attack, levels.noise, levels.sensor_noise), strict=True)
    constraints = [
        e[:, 0] == 0,
        e[:, 1:] == moved[:, :-1],
        tied,
        *(cp.norm(x, axis=0) <= level**0.5 for x, level in sets),
    ]
    return cp.Problem(cp.Maximize(direction * scale[:, 0] @ e[:, -1]), constraints)


def _settles(loop):
    return abs(np.linalg.eigvals(loop.A)).max() < 1


def solved(problem):
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return problem.solve(
                cp.CLARABEL, static_regularization_constant=1e-6, equilibrate_enable=False
            )


def reach(analysis, label, side=1, risk=1e-6):
    """The package's bound on how far a signal deviates to one side."""
    level = (analysis.plant.operating_point or {}).get(label, 0)
    ends = (None, level + 1e9) if side > 0 else (level - 1e9, None)
    return side * (analysis.safety({label: ends}, risk=risk).reaches[0] - level)
