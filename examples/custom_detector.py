"""A detector of your own: two methods buy tuning, simulation, bounds and redesign."""

from reachsec import Detector, HiddenAttackAnalysis, LuenbergerObserver, Plant, check_detector


class LeakyEnergy(Detector):
    """Alarms when S = 0.8 S + |ζ|² is above the threshold."""

    restarts = True

    def initial_state(self):
        return 0.0

    def update(self, state, zeta):
        total = 0.8 * state + (zeta**2).sum(axis=0)
        return total, total

    def energy_budget(self, window):
        # Summing |ζ|² = S - 0.8 S⁻ leaves the last S, and a fifth of each one before it.
        return self.threshold * (1 + 0.2 * (window - 1))


plant = Plant.from_matrices([[0.84, 0.23], [-0.47, 0.12]], None, [1, 0], 0.45, 1)
detector = LeakyEnergy(LuenbergerObserver.kalman(plant), false_alarm_rate=0.01)
check_detector(detector)

analysis = HiddenAttackAnalysis(detector)
print(detector)
print(f"The first error stays below {analysis.reachable_set().support([1, 0]):.2f}.")
print(f"An attack that raises no alarm takes it to {analysis.worst_case([1, 0]).reach:.2f}.")
print(analysis.redesign_gain(gamma=2.5))
