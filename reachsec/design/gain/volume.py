"""The log mean radius of the bound on the error, as a function of the gain."""

from reachsec.base.types import Array
from reachsec.design.gain.objective import Objective, Point, SteadyState
from reachsec.models.loop import Loop
from reachsec.numerics.matrices import symmetric
from reachsec.sets.ellipsoids.constrained import least_gain
from reachsec.sets.ellipsoids.gradient import Gradient, HeldVolume, finite_gradient, volume_gradient
from reachsec.sets.ellipsoids.horizon import FiniteSum, outer_ellipsoid
from reachsec.sets.ellipsoids.weights import Weights, log_det, search
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import ATTACK, AttackedLoop
from reachsec.threats.study import Study

# The gradient is right only at the best weights and correction, so they are sought closely.
WEIGHT_TOLERANCE, CORRECTION_TOLERANCE, RATE_TOLERANCE = 1e-14, 1e-10, 1e-6
# With protected sensors each gain takes a Riccati search, so the last digits are not sought.
SEARCHED_PRECISION = 2e-5
# From this many states on, the weights are sought only once for each stage of the search.
HELD_STATES = 40


class VolumeObjective(Objective):
    """Evaluates gains for the input sets of a study and one window."""

    def __init__(self, study: Study, window: int, merged: bool) -> None:
        super().__init__(study.plant.realisation)
        self._attacked, self._horizon = study.threat.attacked, study.threat.horizon
        self._sets = study.step_sets if merged else study.sets
        self._is_isotropic = bool(
            self._sets.attack and self._sets.attack._replace(oracle=None).is_isotropic
        )
        self._window, self._merged = window, merged
        self.knows_curvature = bool(self._attacked.all())
        if not self.knows_curvature:
            self.precision = SEARCHED_PRECISION
        self._weights: Weights | None = None
        self._correction: Array | None = None
        self._log_b: float | None = None
        self._held: HeldVolume | None = None

    def sharpen(self, gap: float) -> bool:
        """Seek the weights again."""
        held, self._held = self._held, None
        return held is not None

    def _evaluate(self, steady: SteadyState) -> Point | None:
        error = Loop(self.model, steady.L, None)
        loop = AttackedLoop(error, error, steady.root, self._attacked, self._sets, "error")
        system = loop.system.merged() if self._merged else loop.system
        if system.constraint is not None:
            found = least_gain(system, None, self._correction, CORRECTION_TOLERANCE, self._window)
            self._correction = stabilising_gain(system) if found is None else found
            system = system.with_output_injection(self._correction)
        if self._held is None and (
            not system.live.any() or (self._horizon is None and system.instability)
        ):
            return None
        value, gradient = self._volume(system)
        d_L, d_root, curvature = loop.pulled_back(gradient, self._correction)
        through, adjoint = steady.through_covariance(
            steady.through_root(d_root, self._is_isotropic)
        )
        if self._attacked.all():  # then a larger Σ never helps, and the adjoint is semidefinite
            curvature = curvature + 2 * adjoint
        scale = 2 * len(steady.L)
        slopes = (d_L + through) / scale, symmetric(curvature) / scale
        return Point(steady.L, value / scale, *slopes, steady.covariance)

    def _volume(self, system: DrivenSystem) -> tuple[float, Gradient]:
        if self._held is not None:
            return self._held.at(system.inputs[ATTACK].factor)
        if self._horizon is None:
            is_fixed = (
                system.constraint is None and len(system.A) == len(self.model.F) >= HELD_STATES
            )
            if is_fixed and self._window == 1 and not self._merged and system.live.all():
                self._weights = search(system.contraction, 1, None, self._weights)
                self._held = HeldVolume(system, ATTACK, self._weights)
                return self._volume(system)
            weights = self._weights = search(
                system.contraction, self._window, None, self._weights, WEIGHT_TOLERANCE
            )
            return log_det(system.contraction, weights), volume_gradient(system, ATTACK, weights)
        terms = FiniteSum(system, self._horizon, self._window)
        self._log_b = terms.best_rate(self._log_b, RATE_TOLERANCE)[0]
        found = outer_ellipsoid(terms.terms(self._log_b), WEIGHT_TOLERANCE)
        return found.log_det, finite_gradient(terms, ATTACK, system.live, self._log_b, found)
