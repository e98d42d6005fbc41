"""Write a detector of your own.

A subclass defines `update` and `energy_budget`, and `initial_state` if it has a memory. It can then
be tuned, simulated, bounded and redesigned like the detectors that come with the package.
"""

import numpy as np

from reachsec import Detector, HiddenAttackAnalysis, LuenbergerObserver, Plant, check_detector

RETENTION = 0.8  # the share of the statistic that is kept from one sample to the next
X1_DIRECTION = [1, 0]


class LeakyEnergy(Detector):
    """This detector alarms when S = RETENTION S⁻ + |ζ|² is above the threshold.

    Here ζ is the normalised residual, and S⁻ is the statistic of the sample before.
    """

    restarts = True  # An alarm puts S back to its initial state.

    def initial_state(self):
        """Return the value of S at rest."""
        return 0.0

    def update(self, state, zeta):
        """Take one sample of ζ, as (sensors, trials), and return the next state and statistic."""
        energy = np.sum(zeta**2, axis=0)
        statistic = RETENTION * state + energy
        next_state = statistic
        return next_state, statistic

    def energy_budget(self, window):
        """Return a bound on the sum of |ζ|² over `window` samples that raise no alarm.

        Summing |ζ|² = S - RETENTION S⁻ leaves at most the last S, and the share that leaked from
        each S before it. Without an alarm, no S is above the threshold.
        """
        leak = 1 - RETENTION
        earlier_samples = window - 1
        return self.threshold * (1 + leak * earlier_samples)


plant = Plant.from_matrices(
    F=[[0.84, 0.23], [-0.47, 0.12]],
    G=None,
    C=[1, 0],
    process_noise=0.45,
    sensor_noise=1,
)
observer = LuenbergerObserver.kalman(plant)
detector = LeakyEnergy(observer, false_alarm_rate=0.01)
check_detector(detector)
print(detector)

analysis = HiddenAttackAnalysis(detector)
reachable_set = analysis.reachable_set()
error_bound = reachable_set.support(X1_DIRECTION)
print(f"The first error stays below {error_bound:.2f}.")

worst_attack = analysis.worst_case(X1_DIRECTION)
print(f"An attack that raises no alarm takes it to {worst_attack.reach:.2f}.")

gain_design = analysis.redesign_gain(gamma=2.5)
print(gain_design)
