"""Controllers of every kind, each also as a plain system that python-control can wire.

Each kind is built by a function of a plant with two inputs, a filter gain (states, sensors) and a
random generator. It returns a `Controller`, and the same law as a system from labelled signals
to u.
"""

import control as ct
import numpy as np

import reachsec as rs
from tests.reference import physical_loop, plants
from tests.reference.physical_loop import names


def _law(plant, A, B, C, D, inputs):
    return ct.ss(A, B, C, D, plant.dt, inputs=inputs, outputs=names("u", 2))


def _inverse_steady_gain(plant):
    to_state = np.linalg.solve(np.eye(plant.nstates) - plant.F, plant.G)
    return np.linalg.pinv(plant.C @ to_state + plant.D)


def _static(plant, filter_gain, rng):
    """Feed the readings back through a constant gain, with a positive sign."""
    gain = 0.1 * _inverse_steady_gain(plant)
    law = _law(plant, [], [], [], gain, names("y", plant.noutputs))
    return rs.Controller.output_feedback(gain, sign=1), law


def _pid(plant, filter_gain, rng):
    """Put a filtered PID on each reading, and decouple them at steady state."""
    m = plant.noutputs
    decoupler = _inverse_steady_gain(plant)
    z = ct.tf([1, 0], 1, plant.dt)
    pid = 0.05 + 0.02 / (z - 1) + 0.02 * (z - 1) / (z - 0.3)
    numerators = [[gain * pid.num[0][0] for gain in row] for row in decoupler]
    denominators = [[pid.den[0][0]] * m] * 2
    controller = rs.Controller.output_feedback(ct.tf(numerators, denominators, plant.dt))
    single = ct.ss(pid)
    A = np.kron(np.eye(m), single.A)
    B = np.kron(np.eye(m), single.B)
    C = np.kron(np.eye(m), single.C)
    D = np.kron(np.eye(m), single.D)
    return controller, _law(plant, A, B, -decoupler @ C, -decoupler @ D, names("y", m))


def _matrix_integral(plant, filter_gain, rng):
    """Use LQR with the integral of the first output's estimate."""
    n = plant.nstates
    integrated = plant.C[:1]
    K, _, _ = ct.dlqr(plant.F, plant.G, np.eye(n + 1), np.eye(2), integral_action=integrated)
    law = _law(plant, 1, integrated, -K[:, n:], -K[:, :n], names("xhat", n))
    return rs.Controller.state_feedback(K, integral_action=integrated), law


def _reading_integral(plant, filter_gain, rng):
    """Use LQR with the integral of the last reading."""
    n = plant.nstates
    reading = f"y[{plant.noutputs - 1}]"
    A = np.block([[plant.F, np.zeros((n, 1))], [plant.C[-1], 1]])
    B = np.vstack([plant.G, plant.D[-1]])
    K, _, _ = ct.dlqr(A, B, np.eye(n + 1), np.eye(2))
    direct = np.c_[-K[:, :n], [0, 0]]
    law = _law(plant, 1, np.eye(1, n + 1, n), -K[:, n:], direct, [*names("xhat", n), reading])
    controller = rs.Controller.state_feedback(
        K, integral_action=reading, filter_gain=0 * filter_gain
    )
    return controller, law


def _current(plant, filter_gain, rng):
    """Use LQR on the current estimate, which the residual has corrected."""
    m, n = plant.C.shape
    K = plants.lqr_gain(plant)
    direct = -K @ np.c_[np.eye(n), filter_gain]
    law = _law(plant, [], [], [], direct, names("xhat", n) + names("r", m))
    return rs.Controller.state_feedback(K, filter_gain=filter_gain), law


def _by_label(plant, filter_gain, rng):
    """Read every signal and a set point, with the inputs and outputs in a shuffled order."""
    m, n = plant.C.shape
    labels = names("xhat", n) + names("r", m) + names("y", m)
    order = rng.permutation(len(labels))
    B = 0.05 * rng.normal(size=(1, len(labels)))
    D = np.c_[-plants.lqr_gain(plant), 0.05 * rng.normal(size=(2, 2 * m))]
    shuffled = ct.ss(
        0.5,
        np.c_[B[:, order], 1],
        [[1], [-1]],
        np.c_[D[::-1, order], [1, 1]],
        plant.dt,
        inputs=[labels[index] for index in order] + ["set[0]"],
        outputs=["u[1]", "u[0]"],
    )
    law = _law(plant, 0.5, B, [[-1], [1]], D, labels)
    return rs.Controller(shuffled, references="set"), law


_BUILDERS = {
    "static": _static,
    "pid": _pid,
    "matrix integral": _matrix_integral,
    "reading integral": _reading_integral,
    "current": _current,
    "by label": _by_label,
}
KINDS = list(_BUILDERS)


def coupled_loop(kind, seed, n=3, m=2):
    """Return a random plant's detector, a controller of a kind, and the wired `Loop` of both."""
    plant = plants.coupled_plant(seed, n, m, 0.7)
    observer = rs.LuenbergerObserver(plant, 0.9 * rs.LuenbergerObserver.kalman(plant).gain)
    rng = np.random.default_rng(seed)
    filter_gain = 0.2 * rng.normal(size=(n, m))
    controller, law = _BUILDERS[kind](plant, filter_gain, rng)
    return rs.ChiSquaredDetector(observer, 0.01), controller, physical_loop.wired(observer, law)


def reach_under(detector, controller, signal="y[0]", **options):
    """Return the package's upward reach of a signal under a controller, at a risk of 1e-6."""
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, **options)
    return analysis.safety({signal: (None, 1e30)}, risk=1e-6).reaches[0]
