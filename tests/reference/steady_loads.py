"""Plants under steady disturbances, and their false alarms, from the physical equations alone."""

import itertools

import control as ct
import numpy as np
import scipy.linalg
import scipy.special

import reachsec as rs


def oven(ranges=None, **options):
    """The oven, whose second input is a load."""
    disturbances = None if ranges is None else {"u[1]": ranges}
    return rs.Plant.from_matrices(
        0.97, [[0.06, 0.03]], 1, 0.002, 0.04, dt=2, disturbances=disturbances, **options
    )


def loaded_observer(seed, sensors, count, size, is_white=True, units=1.0):
    """An observer of a random plant whose inputs are all disturbances, with uneven ranges.

    They reach the readings directly too. The sum of their longest offsets, in quadrature, is `size`
    standard deviations. `units` multiplies the numbers in which each disturbance is given.
    """
    rng = np.random.default_rng(seed)
    n = sensors + 1
    F = rng.normal(size=(n, n))
    F *= 0.8 / abs(np.linalg.eigvals(F)).max()
    E = rng.normal(size=(n, count)) / units
    C = rng.normal(size=(sensors, n))
    H = rng.normal(size=(sensors, count)) / units
    ranges = (rng.uniform(0.1, 1, (2, count)) * [[-1], [1]] * units).T

    def observer_for(ranges):
        disturbances = {f"u[{index}]": tuple(ends) for index, ends in enumerate(ranges)}
        plant = rs.Plant(ct.ss(F, E, C, H, True), 0.3, 0.5, disturbances=disturbances)
        kalman = rs.LuenbergerObserver.kalman(plant)
        return kalman if is_white else rs.LuenbergerObserver(plant, 0.3 * kalman.gain)

    observer = observer_for(ranges)
    longest = settled_residuals(observer, np.diag(abs(ranges).max(axis=1)))
    return observer_for(ranges * size / np.sqrt(squared_lengths(observer, longest).sum()))


def corners(plant):
    """Every corner of the disturbances' ranges, as (corner, disturbance)."""
    return np.array(list(itertools.product(*plant.disturbances.values())))


def _physical_system(observer):
    """The plant and its observer, from (d, v, η) to the residual. Commands stay at zero."""
    plant = observer.plant
    columns = [plant.sys.input_labels.index(label) for label in plant.disturbances]
    F = plant.F
    E = plant.G[:, columns]
    C = plant.C
    H = plant.D[:, columns]
    L = observer.gain
    n, m = L.shape
    A = np.block([[F, np.zeros((n, n))], [L @ C, F - L @ C]])
    B = np.block([[E, np.eye(n), np.zeros((n, m))], [L @ H, np.zeros((n, n)), L]])
    return A, B, np.hstack([C, -C]), np.hstack([H, np.zeros((m, n)), np.eye(m)])


def settled_residuals(observer, loads):
    """The residual without noise, as (case, sensor), for loads given as (case, disturbance)."""
    A, B, C, D = _physical_system(observer)
    count = loads.shape[1]
    state = np.zeros((len(A), count))
    for _ in range(600):
        state = A @ state + B[:, :count]
    return loads @ (C @ state + D[:, :count]).T


def squared_lengths(observer, residuals):
    """The value of r' Σ⁻¹ r for each row of (case, sensor)."""
    return np.sum(residuals * np.linalg.solve(observer.residual_covariance, residuals.T).T, axis=1)


def alarm_rates(detector, loads, steps, trials, warm_up=400):
    """The share of samples that alarm under each steady load, given as (case, disturbance).

    Each trial starts to count at a random time, so that regular alarms are counted fairly.
    """
    rng = np.random.default_rng(1)
    plant = detector.observer.plant
    A, B, C, D = _physical_system(detector.observer)
    covariance = scipy.linalg.block_diag(plant.process_noise, plant.sensor_noise)
    noise_factor = np.linalg.cholesky(covariance)
    held = np.repeat(loads.T, trials, axis=1)
    columns = held.shape[1]
    first_counted = rng.integers(warm_up, 2 * warm_up, columns)

    state = np.zeros((len(A), columns))
    memory = detector.start(columns)
    counts = np.zeros(columns)
    for k in range(2 * warm_up + steps):
        noise = noise_factor @ rng.standard_normal((len(covariance), trials))
        inputs = np.vstack([held, np.tile(noise, len(loads))])
        residual = C @ state + D @ inputs
        state = A @ state + B @ inputs
        memory, _, alarms = detector.step(memory, detector.whitening.inverse @ residual)
        counts += alarms & (first_counted <= k) & (k < first_counted + steps)
    return counts.reshape(len(loads), trials).mean(axis=1) / steps


def chain_rate(move_below, low, high, cells=800):
    """The alarm rate of a scalar memory that restarts at 0, by Brook and Evans's Markov chain.

    ``move_below(state, level)`` is the chance that the next state is below the level. It alarms
    outside of (low, high).
    """
    edges = np.linspace(low, high, cells + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    moves = np.diff(move_below(np.r_[0, centres][:, None], edges), axis=1)
    run_lengths = np.linalg.solve(np.eye(cells) - moves[1:], np.ones(cells))
    return 1 / (1 + moves[0] @ run_lengths)


def scalar_mewma_rate(detector, offset):
    """The rate of a MEWMA detector on one white sensor, with an offset in standard deviations."""
    weight = detector.smoothing
    radius = np.sqrt(detector.threshold * weight / (2 - weight))

    def move_below(average, level):
        return scipy.special.ndtr((level - (1 - weight) * average) / weight - offset)

    return chain_rate(move_below, -radius, radius, cells=max(800, round(10 * radius / weight)))


def scalar_sensor_cusum_rate(detector, offset):
    """The same for a CUSUM of each sensor."""

    def move_below(total, level):
        size = np.maximum(level - total + detector.bias, 0)
        chance = scipy.special.ndtr(size - offset) - scipy.special.ndtr(-size - offset)
        return np.where(level > 0, chance, 0)  # The first cell takes all that stops at 0.

    return chain_rate(move_below, 0, detector.threshold)
