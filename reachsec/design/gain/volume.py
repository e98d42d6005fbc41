"""The goal of a design for volume: the smallest ellipsoid around the error's reachable set.

The objective is the logarithm of the ellipsoid's mean radius, which for a shape matrix Q and n
states is log det Q / (2 n). At each gain, Q is itself the least over some inner variables: the
decay rate b, a weight for each input, and with protected sensors an output injection K. At their
best values their own derivatives vanish, so the gradient in the gain is taken with them held fixed.
Each evaluation starts its searches for them from the values of the last.

The disturbances and forged meters are further inputs of the error. Under attack the gain does not
change how they enter, but an unmeasured one makes the threshold depend on it (see `retuning`).
"""

import contextlib
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.design.gain.objective import Objective, Point
from reachsec.design.gain.retuning import RetunedAttack, Retuning
from reachsec.design.gain.steady_state import SteadyState
from reachsec.errors import ReachsecError
from reachsec.models.loop import Loop
from reachsec.numerics.matrices import symmetric
from reachsec.sets.ellipsoids.constrained import least_gain
from reachsec.sets.ellipsoids.ellipsoid import size_of
from reachsec.sets.ellipsoids.gradient import Gradient, HeldVolume, finite_gradient, volume_gradient
from reachsec.sets.ellipsoids.horizon import FiniteSum, outer_ellipsoid
from reachsec.sets.ellipsoids.weights import Weights, log_det, search_weights
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import ATTACK, AttackedLoop
from reachsec.threats.reachable_sets import for_ellipsoid, outer_bound
from reachsec.threats.study import Study


class LeastVolume(NamedTuple):
    """The `Goal` of the least volume of the error's ellipsoid, by the method "lmi" or "paper"."""

    method: str

    def score(self, study: Study) -> tuple[float, ...]:
        """Return the verified ellipsoid's dimension and log determinant."""
        return size_of(outer_bound(study, self.method))

    def objective(self, study: Study) -> Objective:
        """Return the logarithm of the mean radius, as a function of the gain."""
        return VolumeObjective(study, self.window(study), merged=self.method == "paper")

    def window(self, study: Study) -> int:
        """Return the detector's window that gives the least ellipsoid at the study's own gain."""
        attack = study.sets.attack
        if attack is not None and len(attack.budgets) > 1:
            with contextlib.suppress(ReachsecError):
                return outer_bound(study, self.method).window
        return 1


# The gradient is right only at the best inner variables, so each of them is sought closely.
WEIGHT_TOLERANCE = 1e-14
INJECTION_TOLERANCE = 1e-10
RATE_TOLERANCE = 1e-6
# With protected sensors each gain takes a Riccati search, so the last digits are not sought.
PRECISION_WITH_PROTECTED_SENSORS = 2e-5
# From this many states on, the weights are sought only once for each stage of the optimiser.
STATES_TO_HOLD_WEIGHTS = 40


class VolumeObjective(Objective):
    """The logarithm of the ellipsoid's mean radius, for a study of the linear model's error.

    The attack keeps the detector's budget over `window` samples. If `merged`, all inputs share one
    ball, as in the paper's Theorem 1.
    """

    def __init__(self, study: Study, window: int, merged: bool) -> None:
        self._sets = study.step_sets if merged else study.sets
        super().__init__(Retuning(study, self._sets.attack))
        self._threat = study.threat
        self._attacked = study.threat.attacked
        self._horizon = study.threat.horizon
        self._window = window
        self._merged = merged
        # An ellipsoid uses only the attack's budgets, and not the finer shape that an oracle gives.
        attack = self._sets.attack
        self._is_isotropic = attack is not None and attack._replace(oracle=None).is_isotropic
        self.knows_curvature = bool(self._attacked.all()) and not self.retuning.moves_threshold
        if not self._attacked.all():
            self.precision = PRECISION_WITH_PROTECTED_SENSORS

        # The inner variables of the last evaluation.
        self._weights: Weights | None = None
        self._injection: Array | None = None
        self._log_b: float | None = None
        # The log determinant at fixed weights, while they are held.
        self._held_volume: HeldVolume | None = None

    def set_accuracy(self, accuracy: float) -> bool:
        """Drop any held weights, so that they are sought again, and return whether any were."""
        had_held_weights = self._held_volume is not None
        self._held_volume = None
        return had_held_weights

    def _evaluate(self, steady: SteadyState) -> Point | None:
        error_loop = Loop(self.model, steady.L, None, self._threat.bounded_inputs)
        # The ellipsoid uses only the budgets, which are taken not to depend on Σ.
        retuned = self.retuning.attack_at(steady, is_isotropic=True)
        sets = self._sets._replace(attack=retuned.attack)
        loop = AttackedLoop(error_loop, error_loop, steady.root, self._attacked, sets, "error")
        system = for_ellipsoid(loop.system, self._threat)
        if self._merged:
            system = system.merged()
        if system.constraint is not None:
            self._injection = self._best_injection(system)
            system = system.with_output_injection(self._injection)
        if self._held_volume is None and not self._has_ellipsoid(system):
            return None

        log_determinant, in_system = self._log_determinant(system)
        in_gain, in_root, curvature = loop.pulled_back(in_system, self._injection)
        in_covariance = steady.through_root(in_root, self._is_isotropic)
        through_covariance, adjoint = steady.through_covariance(in_covariance)
        if self._attacked.all():
            # A larger Σ then never shrinks the ellipsoid, so the adjoint is semidefinite.
            curvature = curvature + 2 * adjoint

        gradient = in_gain + through_covariance
        if retuned.raised is not None:
            gradient += self._growth_per_raise(system, in_system, retuned) * retuned.raises

        n = len(steady.L)
        return Point(
            L=steady.L,
            value=log_determinant / (2 * n),
            gradient=gradient / (2 * n),
            curvature=symmetric(curvature) / (2 * n),
            covariance=steady.covariance,
        )

    def _growth_per_raise(
        self, system: DrivenSystem, in_system: Gradient, retuned: RetunedAttack
    ) -> float:
        """Return how much a raise of the threshold adds to log det Q."""
        assert retuned.raised is not None
        # If the system is merged, this ball holds the other inputs too.
        ball = system.inputs[ATTACK]
        window = self._window
        added_budget = retuned.raised.budgets[window] - retuned.attack.budgets[window]
        # A budget acts as the square of a scale on the input's factor.
        log_scale = np.log1p(added_budget / ball.budgets[window]) / 2
        return float(log_scale * np.vdot(in_system.factor, ball.factor))

    def _best_injection(self, system: DrivenSystem) -> Array:
        """Return the output injection of the least ellipsoid, or failing that a stabilising one."""
        K = least_gain(system, None, self._injection, INJECTION_TOLERANCE, self._window)
        return stabilising_gain(system) if K is None else K

    def _has_ellipsoid(self, system: DrivenSystem) -> bool:
        """Return whether the reachable set is bounded, and is more than a point."""
        if not system.live.any():
            return False
        return self._horizon is not None or not system.instability

    def _log_determinant(self, system: DrivenSystem) -> tuple[float, Gradient]:
        """Return log det Q, and its gradient in the system's A and in the attack's block of B."""
        if self._horizon is not None:
            terms = FiniteSum(system, self._horizon, self._window)
            self._log_b = terms.best_rate(self._log_b, RATE_TOLERANCE)[0]
            ellipsoid = outer_ellipsoid(terms.terms(self._log_b), WEIGHT_TOLERANCE)
            gradient = finite_gradient(terms, ATTACK, system.live, self._log_b, ellipsoid)
            return ellipsoid.log_det, gradient

        if self._held_volume is None and self._may_hold_weights(system):
            self._weights = search_weights(system.contraction, 1, None, self._weights)
            self._held_volume = HeldVolume(system, ATTACK, self._weights)
        if self._held_volume is not None:
            return self._held_volume.at(system.inputs[ATTACK].factor)

        weights = search_weights(
            system.contraction, self._window, None, self._weights, WEIGHT_TOLERANCE
        )
        self._weights = weights
        return log_det(system.contraction, weights), volume_gradient(system, ATTACK, weights)

    def _may_hold_weights(self, system: DrivenSystem) -> bool:
        """Return whether the system is large, and of the plain kind that `HeldVolume` takes."""
        n = len(self.model.F)
        # With no protected sensor and no filter's states, A is F, and the gain moves only B.
        has_fixed_dynamics = system.constraint is None and len(system.A) == n
        if n < STATES_TO_HOLD_WEIGHTS or not has_fixed_dynamics:
            return False
        if self.retuning.moves_threshold:
            return False  # `HeldVolume` holds the budgets too.
        return self._window == 1 and not self._merged and bool(system.live.all())
