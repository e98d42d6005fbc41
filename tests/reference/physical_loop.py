"""The physical loop, wired by python-control, and its reach by direct sums and by a cone program.

Nothing here knows the package's coordinates. The states are x, x̂ and the controller's.

The loop's inputs are the process noise "v", the sensor noise "eta", what is added to the command,
"u", and what the attacker adds to the readings, "delta", and to the actuators, "a". Its outputs are
the state "x", the estimate "xhat", the error "e", the true output "true", the reading "y", the
residual "r", the command "asked" and the input that the plant receives, "got". The whitened
residual is ζ.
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
    """Return python-control's labels for the entries of a signal."""
    return [f"{prefix}[{i}]" for i in range(count)]


def _labels(sizes):
    """Return the labels of several signals, from the size of each by name."""
    return [label for name, size in sizes.items() for label in names(name, size)]


def _blocks(matrix, sizes, axis):
    """Split a matrix along an axis into the block of each signal, by name."""
    ends = np.cumsum(list(sizes.values()))
    return dict(zip(sizes, np.split(matrix, ends[:-1], axis), strict=True))


class Loop(NamedTuple):
    """The loop's matrices, by its signals' names: A, B[input], C[output], D[output][input]."""

    A: np.ndarray
    B: dict
    C: dict
    D: dict


def _process(plant, inputs, outputs):
    """Return the plant as a system from (u, v, eta, delta, a) to (x, true, y, got)."""
    m, n = plant.C.shape
    k = plant.ninputs
    to_state = np.zeros((n, 2 * k + n + 2 * m))
    to_true = np.hstack([plant.D, np.zeros((m, n + 2 * m)), plant.D])
    to_reading = np.hstack([plant.D, np.zeros((m, n)), np.eye(m), np.eye(m), plant.D])
    to_got = np.hstack([np.eye(k), np.zeros((k, n + 2 * m)), np.eye(k)])
    B = np.hstack([plant.G, np.eye(n), np.zeros((n, 2 * m)), plant.G])
    C = np.vstack([np.eye(n), plant.C, plant.C, np.zeros((k, n))])
    D = np.vstack([to_state, to_true, to_reading, to_got])
    return ct.ss(plant.F, B, C, D, plant.dt, inputs=inputs, outputs=outputs)


def _estimator(observer):
    """Return the observer as a system from (u, y) to (xhat, r)."""
    plant = observer.plant
    L = observer.gain
    m, n = plant.C.shape
    k = plant.ninputs
    A = plant.F - L @ plant.C
    B = np.hstack([plant.G - L @ plant.D, L])
    C = np.vstack([np.eye(n), -plant.C])
    D = np.block([[np.zeros((n, k + m))], [-plant.D, np.eye(m)]])
    inputs = names("u", k) + names("y", m)
    outputs = names("xhat", n) + names("r", m)
    return ct.ss(A, B, C, D, plant.dt, inputs=inputs, outputs=outputs)


def _law(plant, controller):
    """Return the controller as a system whose output is called "asked"."""
    n = plant.nstates
    k = plant.ninputs
    if not isinstance(controller, ct.StateSpace):
        gain = np.zeros((k, n)) if controller is None else -controller
        controller = ct.ss([], [], [], gain, plant.dt, inputs=names("xhat", n))
    matrices = (controller.A, controller.B, controller.C, controller.D)
    return ct.ss(*matrices, plant.dt, inputs=controller.input_labels, outputs=names("asked", k))


def wired(observer, controller=None):
    """Return the `Loop` under a labelled system from any of xhat, r and y to u, or a gain K."""
    plant = observer.plant
    m, n = plant.C.shape
    k = plant.ninputs
    external = {"v": n, "eta": m, "delta": m, "a": k}
    process_outputs = {"x": n, "true": m, "y": m, "got": k}
    process = _process(plant, _labels({"u": k} | external), _labels(process_outputs))

    # `interconnect` refuses an algebraic loop, so u is cut here and closed by `feedback`.
    inputs = external | {"u": k}
    outputs = process_outputs | {"xhat": n, "r": m, "asked": k}
    systems = [process, _estimator(observer), _law(plant, controller)]
    cut = ct.interconnect(systems, inplist=_labels(inputs), outlist=_labels(outputs))
    asked_to_u = np.zeros((cut.ninputs, cut.noutputs))
    asked_to_u[-k:, -k:] = np.eye(k)
    closed = ct.ss(cut.A, cut.B, cut.C, cut.D, plant.dt).feedback(asked_to_u, sign=1)

    C = _blocks(closed.C, outputs, axis=0)
    direct = _blocks(closed.D, outputs, axis=0)
    C["e"] = C["x"] - C["xhat"]
    direct["e"] = 0 * direct["x"]
    D = {name: _blocks(rows, inputs, axis=1) for name, rows in direct.items()}
    return Loop(closed.A, _blocks(closed.B, inputs, axis=1), C, D)


def root(X):
    """Return the symmetric square root of a covariance."""
    values, vectors = np.linalg.eigh(X)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def joint_noise(plant):
    """Return the symmetric square root of the covariance of (v, η)."""
    S = plant.cross_covariance
    return root(np.block([[plant.process_noise, S], [S.T, plant.sensor_noise]]))


def running_covariance(loop, plant):
    """Return the steady covariance of the loop's state with no attack."""
    drive = np.hstack([loop.B["v"], loop.B["eta"]]) @ joint_noise(plant)
    return scipy.linalg.solve_discrete_lyapunov(loop.A, drive @ drive.T)


def summed(loop, plant, rate, signal, weights, steps, risk=None, p=None):
    """Return the reach of `weights @ signal` at the samples 0 to `steps`, by direct sums.

    The detector is chi-squared with the false alarm rate `rate`, and every sensor is attacked. With
    `risk`, the noise is Gaussian and the loop is running. With `p`, the noise lies in its
    covariance's ellipsoid of that probability, and the loop starts at rest.
    """
    P = running_covariance(loop, plant)
    residual_noise = np.hstack([loop.D["r"]["v"], loop.D["r"]["eta"]]) @ joint_noise(plant)
    residual_covariance = loop.C["r"] @ P @ loop.C["r"].T + residual_noise @ residual_noise.T
    threshold = scipy.stats.chi2.isf(rate, len(residual_covariance))
    silent_residuals = root(residual_covariance) * threshold**0.5

    # The attacker picks δ so that the residual is what it wants, which makes r the loop's input.
    residual_to_delta = np.linalg.inv(loop.D["r"]["delta"])
    B = loop.B["delta"] @ residual_to_delta
    D = weights @ loop.D[signal]["delta"] @ residual_to_delta
    A = loop.A - B @ loop.C["r"]
    row = weights @ loop.C[signal] - D @ loop.C["r"]

    if risk is None:
        noise_size = scipy.stats.chi2.ppf(p, np.linalg.matrix_rank(plant.process_noise)) ** 0.5
    else:
        noise_size = scipy.stats.norm.isf(risk)
    noise_factor = root(plant.process_noise)
    from_attack = np.linalg.norm(D @ silent_residuals)
    noise_variance = 0.0
    noise_sum = 0.0
    reaches = []
    for _ in range(steps + 1):
        spread = noise_sum if risk is None else np.sqrt(noise_variance + row @ P @ row)
        reaches.append(from_attack + noise_size * spread)
        from_attack += np.linalg.norm(row @ B @ silent_residuals)
        noise_gain = np.linalg.norm(row @ loop.B["v"] @ noise_factor)
        noise_variance += noise_gain**2
        noise_sum += noise_gain
        row = row @ A
    return np.array(reaches)


def no_alarm(detector, zeta, running, covariance=None):
    """Return the constraints on ζ (sensors, samples) under which a detector stays silent.

    The detector is built in, or tests each |r| / σ. If the loop is `running`, a MEWMA may start
    from any silent state. `covariance` is the residual's, if its units are not the detector's.
    """
    m, count = zeta.shape
    threshold = detector.threshold
    if isinstance(detector, rs.ChiSquaredDetector):
        return [cp.norm(zeta, axis=0) <= threshold**0.5]
    if isinstance(detector, rs.MewmaDetector):
        weight = detector.smoothing
        average = cp.Variable((m, count + 1))
        constraints = [average[:, 1:] == weight * zeta + (1 - weight) * average[:, :-1]]
        if not running:
            constraints.append(average[:, 0] == 0)
        radius = (threshold * weight / (2 - weight)) ** 0.5
        return [*constraints, cp.norm(average, axis=0) <= radius]

    energy = cp.sum(cp.square(zeta), axis=0, keepdims=True)
    if isinstance(detector, rs.WindowedChiSquaredDetector):
        windows = np.tri(count) - np.tri(count, k=-detector.window)
        return [energy @ windows <= threshold]

    if covariance is None:
        covariance = detector.residual_covariance
    scores = root(covariance) / np.sqrt(covariance.diagonal())[:, None] @ zeta
    if not hasattr(detector, "bias"):
        return [cp.abs(scores) <= threshold]
    added = energy if isinstance(detector, rs.CusumDetector) else cp.abs(scores)
    sums = cp.Variable((added.shape[0], count + 1), nonneg=True)
    return [sums[:, 1:] >= sums[:, :-1] + added - detector.bias, threshold >= sums]


def _state_scales(loop, plant):
    """Return the usual size of each of the loop's states, which the solver needs to be near 1."""
    if abs(np.linalg.eigvals(loop.A)).max() >= 1:
        return np.ones(len(loop.A))
    deviations = np.sqrt(abs(running_covariance(loop, plant).diagonal()))
    return np.where(deviations > 1e-12 * deviations.max(), deviations, 1)


def _bounded_noise(plant, levels, ball, start, sources):
    """Return (v, η) in their sets at every sample, with the constraints for a start at rest."""
    m, n = plant.C.shape
    process_shape = np.eye(n) if ball else root(plant.process_noise)
    sensor_shape = np.eye(m) if ball else root(plant.sensor_noise)
    factor = scipy.linalg.block_diag(
        process_shape * levels.noise**0.5, sensor_shape * levels.sensor_noise**0.5
    )
    constraints = [start == 0, cp.norm(sources[:n], axis=0) <= 1, cp.norm(sources[n:], axis=0) <= 1]
    return factor @ sources, constraints


def _gaussian_noise(loop, plant, risk, scales, start, sources):
    """Return (v, η), with the constraints that make it and the start no rarer than the risk."""
    start_sources = cp.Variable(len(loop.A))
    correlation = running_covariance(loop, plant) / np.outer(scales, scales)
    start_factor = scales[:, None] * root(correlation)
    all_sources = cp.hstack([start_sources, cp.vec(sources, order="F")])
    constraints = [
        (start - start_factor @ start_sources) / scales == 0,
        cp.norm(all_sources) <= scipy.stats.norm.isf(risk),
    ]
    return joint_noise(plant) @ sources, constraints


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
    ranges=None,
):
    """Return the unsolved problem whose value is the true reach of `weights @ signal` at `steps`.

    `attacked` lists the attacked sensors, and `actuators` bounds what is added to each input. With
    no `risk`, the noise lies in the sets of the analysis's `levels`, which are balls if `ball`.
    `bands` maps the names of outputs to the (low, high) that their first entries must keep.
    `ranges` maps the names of inputs to the (low, high) of each entry of a further signal there.
    """
    plant = detector.observer.plant
    m, n = plant.C.shape
    k = plant.ninputs
    count = steps + 1
    scales = _state_scales(loop, plant)
    states = np.diag(scales) @ cp.Variable((len(loop.A), count))
    zeta = cp.Variable((m, count))

    is_attacked = np.isin(np.arange(m), range(m) if attacked is None else attacked)
    residual_sizes = np.sqrt(detector.residual_covariance.diagonal())
    push = cp.Variable((k, count))
    delta = np.diag(np.where(is_attacked, residual_sizes, 0.0)) @ cp.Variable((m, count))
    a = np.diag(np.zeros(k) + actuators) @ push

    sources = cp.Variable((n + m, count))
    if risk is None:
        noise, on_noise = _bounded_noise(plant, levels, ball, states[:, 0], sources)
    else:
        noise, on_noise = _gaussian_noise(loop, plant, risk, scales, states[:, 0], sources)
    inputs = {"delta": delta, "a": a, "v": noise[:n], "eta": noise[n:]}
    constraints = [cp.abs(push) <= 1, *on_noise]
    for name, entry_ranges in (ranges or {}).items():
        low, high = entry_ranges.T
        share = cp.Variable((k, count))
        constraints += [share >= 0, share <= 1]
        inputs[name] = inputs.get(name, 0) + low[:, None] + np.diag(high - low) @ share

    def response(to_states, to_inputs):
        return to_states @ states + sum(to_inputs[name] @ value for name, value in inputs.items())

    def output(name):
        return response(loop.C[name], loop.D[name])

    if steps:
        following = response(loop.A, loop.B)
        constraints.append(np.diag(1 / scales) @ (states[:, 1:] - following[:, :-1]) == 0)
    whitening = np.linalg.inv(root(detector.residual_covariance))
    constraints.append(whitening @ output("r") == zeta)
    constraints += no_alarm(detector, zeta, running=risk is not None)
    if bands is not None:
        for name, (low, high) in bands.items():
            constraints += [output(name)[0] / -low >= -1, output(name)[0] / high <= 1]
    return cp.Problem(cp.Maximize(weights @ output(signal)[:, -1]), constraints)


def error_program(detector, direction, steps, attacked, levels):
    """Return the smallest cone program for the error's reach, with noise in covariance sets."""
    observer = detector.observer
    plant = observer.plant
    m, n = plant.C.shape
    count = steps + 1
    residual_factor = root(detector.residual_covariance)
    scales = np.sqrt(observer.error_covariance.diagonal())[:, None]
    error = cp.Variable((n, count))  # This is in units of `scales`, and the rest are whitened.
    zeta = cp.Variable((m, count))
    v = cp.Variable((n, count))
    eta = cp.Variable((m, count))
    following = (
        plant.F * scales.T / scales @ error
        - observer.gain @ residual_factor / scales @ zeta
        + root(plant.process_noise) / scales @ v
    )

    # A protected sensor's residual is what the error and its noise make it.
    protected = np.delete(np.diag(residual_factor.diagonal() ** -1.0), attacked, 0)
    from_error = protected @ plant.C * scales.T @ error
    from_noise = protected @ root(plant.sensor_noise) @ eta
    constraints = [
        error[:, 0] == 0,
        error[:, 1:] == following[:, :-1],
        protected @ residual_factor @ zeta == from_error + from_noise,
        cp.norm(zeta, axis=0) <= levels.attack**0.5,
        cp.norm(v, axis=0) <= levels.noise**0.5,
        cp.norm(eta, axis=0) <= levels.sensor_noise**0.5,
    ]
    return cp.Problem(cp.Maximize(direction * scales[:, 0] @ error[:, -1]), constraints)


def solved(problem):
    """Return a problem's value by Clarabel, with stronger regularisation if it fails at first."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return problem.solve(
                cp.CLARABEL, static_regularization_constant=1e-6, equilibrate_enable=False
            )


def reach(analysis, label, side=1, risk=1e-6):
    """Return the package's bound on how far a signal deviates upward (side 1) or downward (-1)."""
    point = analysis.plant.operating_point
    level = 0 if point is None else point.get(label, 0)
    ends = (None, level + 1e9) if side > 0 else (level - 1e9, None)
    return side * (analysis.safety({label: ends}, risk=risk).reaches[0] - level)
