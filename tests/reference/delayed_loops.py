"""Loops with dead time, and their reach by direct sums over the physical loop."""

import control as ct
import numpy as np
import scipy.linalg
import scipy.special

import reachsec as rs

OVEN = ct.ss(
    -1 / 60, [[2 / 60, 1 / 60]], 1, 0, inputs=["heat", "room"], outputs="temperature", states="air"
)
AT_REST = {"heat": 40, "room": 20, "temperature": 180, "air": 180}
SPRING = ct.ss([[0, 1], [-4, -0.8]], [[0], [1]], [[1, 0]], 0, states=["position", "speed"])


def delayed_oven(seconds, **options):
    """Return an oven that is sampled every 2 s, and whose heat comes late."""
    options = {"operating_point": AT_REST} | options
    return rs.Plant.from_continuous(OVEN, 2, 1e-3, 0.04, dead_time={"heat": seconds}, **options)


def oven_pi(seconds):
    """Return a PI that suits the oven with that dead time."""
    gain = 15 / max(seconds, 10)
    return ct.tf([gain * 31 / 30, -gain], [1, -1], 2, inputs="temperature", outputs="heat")


def analysis_of(plant, law, **options):
    """Return the analysis of a plant under output feedback, with Kalman's gain."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    return rs.HiddenAttackAnalysis(
        detector, controller=rs.Controller.output_feedback(law), **options
    )


def summed_reaches(detector, law, steps, risk, true_plant=None):
    """Return how far the only output can deviate at each sample, when its sensor is attacked.

    The controller is ``u[0] = -law(reading)``, and no plant has a direct term. The loop's state is
    the plant's, the observer's and the controller's.
    """
    model = detector.observer.plant
    plant = model if true_plant is None else true_plant
    L = detector.observer.gain
    law = ct.ss(law)
    sizes = [plant.nstates, model.nstates, law.nstates]
    state, estimate, memory = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:2])
    drives = state.T @ plant.G[:, :1] + estimate.T @ model.G[:, :1]
    unread = scipy.linalg.block_diag(plant.F, model.F - L @ model.C, law.A)
    unread -= drives @ law.C @ memory
    by_reading = estimate.T @ L + memory.T @ law.B - drives @ law.D
    output = plant.C @ state

    process_noise = state.T @ plant.process_noise @ state
    start = process_noise + by_reading @ plant.sensor_noise @ by_reading.T
    power = unread + by_reading @ output
    for _ in range(20):
        start = start + power @ start @ power.T
        power = power @ power

    attacked = unread + by_reading @ model.C @ estimate
    rows = [output[0]]
    for _ in range(steps):
        rows.append(rows[-1] @ attacked)
    rows = np.array(rows)
    largest_residual = np.sqrt(detector.threshold * detector.observer.residual_covariance[0, 0])
    from_attack = np.r_[0, np.cumsum(abs(rows @ by_reading))[:-1]] * largest_residual
    variances = np.r_[0, np.cumsum((rows @ process_noise * rows).sum(axis=1))[:-1]]
    variances += (rows @ start * rows).sum(axis=1)
    return from_attack - scipy.special.ndtri(risk) * np.sqrt(variances)
