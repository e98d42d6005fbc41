"""A loop with disturbances and set points, drawn in any units, and a plain run of it by hand.

Its plant has three states, two sensors and the `INPUTS`. A load has no meter and a feed has one.
The plant that runs may also have a draught, which the model lacks.
"""

import control as ct
import numpy as np

import reachsec as rs

INPUTS = ["load", "pump", "feed", "valve"]
OUTPUTS = ["level", "flow"]
STATES = ["a", "b", "c"]
LOAD, PUMP, FEED, VALVE, DRAUGHT = range(5)
COMMANDED = [PUMP, VALVE]


class LoadedLoop:
    """A stable plant under a PI controller on both readings.

    With `feedforward`, the controller also reads the feed's meter, and its set points are the
    references ``level_ref`` and ``flow_ref``. Otherwise they have the labels of the readings.
    Arrays about inputs have the draught as a fifth entry.
    """

    def __init__(self, seed, unit_powers=0, *, feedforward=False, clips=False, draught=False):
        rng = np.random.default_rng(seed)
        self.feedforward = feedforward
        self.clips = clips
        self.has_draught = draught

        F = np.diag(rng.uniform(0.3, 0.7, 3)) + rng.uniform(-0.08, 0.08, (3, 3))
        G = rng.uniform(-0.4, 0.4, (3, 5))
        G[:2, COMMANDED] += np.eye(2)
        C = np.eye(2, 3) + rng.uniform(-0.2, 0.2, (2, 3))
        D = rng.uniform(-0.3, 0.3, (2, 5))
        D[:, COMMANDED] = 0
        gain = np.linalg.inv(C @ np.linalg.solve(np.eye(3) - F, G[:, COMMANDED]))
        from_meter = rng.uniform(-0.5, 0.5, (2, 1)) * feedforward
        ranges = rng.uniform(0.2, 1, (5, 2)) * [-1, 1]
        set_point_ranges = rng.uniform(0.2, 1, (2, 2)) * [-1, 1]
        input_levels = rng.uniform(-9, 9, 5)
        output_levels = rng.uniform(-9, 9, 2)

        # The units are drawn last, so that a seed gives one loop in all of them.
        x, u, y = (10.0 ** (unit_powers * rng.uniform(-1, 1, (size, 1))) for size in (3, 5, 2))
        self.state_units = x
        self.output_units = y
        self.F = x * F / x.T
        self.G = x * G / u.T
        self.C = y * C / x.T
        self.D = y * D / u.T
        self.proportional = 0.2 * u[COMMANDED] * gain / y.T
        self.integral = 0.1 * u[COMMANDED] * gain / y.T
        self.from_meter = u[COMMANDED] * from_meter / u[FEED]
        self.input_levels = u[:, 0] * input_levels
        self.output_levels = y[:, 0] * output_levels
        self.ranges = self.input_levels[:, None] + u * ranges
        self.set_point_levels = np.zeros(2) if feedforward else self.output_levels
        ends = self.set_point_levels[:, None] + y * set_point_ranges
        labels = [f"{label}_ref" for label in OUTPUTS] if feedforward else OUTPUTS
        self.set_points = dict(zip(labels, map(tuple, ends), strict=True))

        self.model = self._plant(INPUTS)
        self.true_plant = self._plant([*INPUTS, "draught"]) if draught else None
        self.observer = rs.LuenbergerObserver.kalman(self.model)
        self.detector = rs.ChiSquaredDetector(self.observer, threshold=12)
        self.controller = self._controller()

    @property
    def disturbances(self):
        """The range of each disturbance of the plant that runs."""
        positions = {"load": LOAD, "feed": FEED}
        if self.has_draught:
            positions["draught"] = DRAUGHT
        return {label: tuple(self.ranges[position]) for label, position in positions.items()}

    def _plant(self, inputs):
        count = len(inputs)
        matrices = self.F, self.G[:, :count], self.C, self.D[:, :count]
        ranges = dict(zip(inputs, map(tuple, self.ranges), strict=False))
        point = dict(zip(inputs, self.input_levels, strict=False))
        point |= dict(zip(OUTPUTS, self.output_levels, strict=True))
        return rs.Plant(
            ct.ss(*matrices, 0.5, inputs=inputs, outputs=OUTPUTS, states=STATES),
            1e-3 * self.state_units[:, 0] ** 2,
            1e-2 * self.output_units[:, 0] ** 2,
            operating_point=point,
            input_range={"pump": ranges["pump"]} if self.clips else None,
            disturbances={label: ranges[label] for label in {"load", "draught"} & {*inputs}},
            measured_disturbances={"feed": ranges["feed"]},
        )

    def _controller(self):
        identity = np.eye(2)
        if not self.feedforward:
            pi = ct.ss(identity, identity, self.integral, self.proportional, 0.5)
            return rs.Controller.output_feedback(pi)
        B = np.hstack([identity, -identity, np.zeros((2, 1))])
        D = np.hstack([self.proportional, -self.proportional, self.from_meter])
        inputs = [*self.set_points, *OUTPUTS, "feed"]
        pi = ct.ss(identity, B, self.integral, D, 0.5, inputs=inputs, outputs=["pump", "valve"])
        return rs.Controller(pi, references=list(self.set_points))

    def analysis(self, **options):
        """Return the analysis of the loop, with the ranges of both set points."""
        options = {"controller": self.controller, "set_points": self.set_points} | options
        return rs.HiddenAttackAnalysis(self.detector, true_plant=self.true_plant, **options)

    def simulate(self, attack=None, **options):
        """Return the package's run of the loop."""
        options = {"controller": self.controller, "true_plant": self.true_plant} | options
        return rs.simulate(self.detector, attack, **options)

    def by_hand(
        self, disturbances, set_points, v=None, eta=None, delta=None, meter=None, first=None
    ):
        """Return the states, estimates, integrators, inputs and residuals, each as (signal, time).

        The dicts and the `meter` are in the units of their ranges, and all else is a deviation.
        `first` holds the first state, estimate and integrators.
        """
        steps = len(disturbances["feed"])
        v = np.zeros((3, steps)) if v is None else v
        eta = np.zeros((2, steps)) if eta is None else eta
        delta = np.zeros((2, steps)) if delta is None else delta
        meter = disturbances["feed"] if meter is None else meter
        x, estimate, z = (np.zeros(3), np.zeros(3), np.zeros(2)) if first is None else first
        levels = self.input_levels

        rows = []
        for k in range(steps):
            u = np.zeros(5)
            for label, values in disturbances.items():
                position = [*INPUTS, "draught"].index(label)
                u[position] = values[k] - levels[position]
            known = np.zeros(5)
            known[FEED] = meter[k] - levels[FEED]
            reading = self.C @ x + self.D @ u + eta[:, k] + delta[:, k]
            residual = reading - self.C @ estimate - self.D @ known

            wanted = [set_points[label][k] for label in self.set_points] - self.set_point_levels
            miss = wanted - reading
            u[COMMANDED] = self.proportional @ miss + self.integral @ z
            u[COMMANDED] += self.from_meter[:, 0] * known[FEED]
            if self.clips:
                u[PUMP] = np.clip(u[PUMP], *(self.ranges[PUMP] - levels[PUMP]))
            known[COMMANDED] = u[COMMANDED]

            rows.append((x, estimate, z, u, residual))
            x = self.F @ x + self.G @ u + v[:, k]
            estimate = self.F @ estimate + self.G @ known + self.observer.gain @ residual
            z = z + miss
        names = ["states", "estimates", "integrators", "inputs", "residuals"]
        signals = zip(*rows, strict=True)
        return {name: np.array(signal).T for name, signal in zip(names, signals, strict=True)}


def within(ranges, rng, shape=()):
    """Return random values within some ranges, by label."""
    return {label: rng.uniform(*ends, shape) for label, ends in ranges.items()}


def loaded_oven(measured=False, load=(9, 13), **options):
    """Return the oven at 40% heat, 180 °C and a load of 10, which has a meter if `measured`."""
    names = {"inputs": ["heat", "load"], "outputs": "T", "states": "x"}
    sys = ct.ss(0.97, [[0.06, 0.03]], 1, 0, 2, **names)
    options["measured_disturbances" if measured else "disturbances"] = {"load": load}
    point = {"heat": 40, "load": 10, "T": 180, "x": 180}
    return rs.Plant(sys, 0.002, 0.04, operating_point=point, **options)
