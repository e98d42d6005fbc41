"""Controllers of every kind, each also as a plain system that python-control can wire."""

import control as ct
import numpy as np

import reachsec as rs
from tests.reference import physical_loop, plants
from tests.reference.physical_loop import names

KINDS = ["static", "pid", "matrix integral", "reading integral", "current", "by label"]


def controller_pair(kind, plant, rng):
    """A `Controller`, and the same law as a system from labelled signals to u."""
    (m, n), F, G, C, dt = plant.C.shape, plant.F, plant.G, plant.C, plant.dt
    xhat, r, y, u = names("xhat", n), names("r", m), names("y", m), names("u", 2)
    K, M = plants.lqr_gain(plant), 0.2 * rng.normal(size=(n, m))
    steady = np.linalg.pinv(C @ np.linalg.solve(np.eye(n) - F, G) + plant.D)

    def system(A, B, H, D, inputs):
        return ct.ss(A, B, H, D, dt, inputs=inputs, outputs=u)

    if kind == "static":
        return rs.Controller.output_feedback(0.1 * steady, sign=1), system(
            [], [], [], 0.1 * steady, y
        )
    if kind == "pid":
        z = ct.tf([1, 0], 1, dt)
        pid = 0.05 + 0.02 / (z - 1) + 0.02 * (z - 1) / (z - 0.3)
        matrix = ct.tf(
            [[gain * pid.num[0][0] for gain in row] for row in steady],
            [[pid.den[0][0]] * m] * 2,
            dt,
        )
        A, B, H, D = (np.kron(np.eye(m), part) for part in ct.ssdata(pid))
        return rs.Controller.output_feedback(matrix), system(A, B, -steady @ H, -steady @ D, y)
    if kind == "matrix integral":
        K = ct.dlqr(F, G, np.eye(n + 1), np.eye(2), integral_action=C[:1])[0]
        return rs.Controller.state_feedback(K, integral_action=C[:1]), system(
            1, C[:1], -K[:, n:], -K[:, :n], xhat
        )
    if kind == "reading integral":
        A, B = np.block([[F, np.zeros((n, 1))], [C[-1], 1]]), np.vstack([G, plant.D[-1]])
        K = ct.dlqr(A, B, np.eye(n + 1), np.eye(2))[0]
        law = system(1, np.eye(1, n + 1, n), -K[:, n:], np.c_[-K[:, :n], [0, 0]], [*xhat, y[-1]])
        return rs.Controller.state_feedback(K, integral_action=y[-1], filter_gain=0 * M), law
    if kind == "current":
        return rs.Controller.state_feedback(K, filter_gain=M), system(
            [], [], [], -K @ np.c_[np.eye(n), M], xhat + r
        )
    labels, order = np.array(xhat + r + y), rng.permutation(n + 2 * m)
    B, D = 0.05 * rng.normal(size=(1, n + 2 * m)), np.c_[-K, 0.05 * rng.normal(size=(2, 2 * m))]
    inputs = [*labels[order].tolist(), "set[0]"]
    shuffled = ct.ss(
        0.5,
        np.c_[B[:, order], 1],
        [[1], [-1]],
        np.c_[D[::-1, order], [1, 1]],
        dt,
        inputs=inputs,
        outputs=u[::-1],
    )
    return rs.Controller(shuffled, references="set"), system(
        0.5, B, [[-1], [1]], D, labels.tolist()
    )


def coupled_loop(kind, seed, n=3, m=2):
    plant, rng = plants.coupled_plant(seed, n, m, 0.7), np.random.default_rng(seed)
    observer = rs.LuenbergerObserver(plant, 0.9 * rs.LuenbergerObserver.kalman(plant).gain)
    controller, law = controller_pair(kind, plant, rng)
    return rs.ChiSquaredDetector(observer, 0.01), controller, physical_loop.wired(observer, law)


RISK = 1e-6


def reach_under(detector, controller, signal="y[0]", **options):
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, **options)
    return analysis.safety({signal: (None, 1e30)}, risk=RISK).reaches[0]
