"""The detector at another gain, and what its threshold does to the attack as the gain moves.

`detector_on` is the rule: the detector is tuned again to its false alarm rate, unless it
`keeps_threshold`. `Retuning` predicts the outcome as a quick function of the gain.

A steady unmeasured disturbance d leaves the residual the *offset*

    r = C (I - F + LC)⁻¹ (E - LH) d + H d,

and the threshold must allow for the worst d. So a gain that lets the offset grow gives the attacker
a higher threshold. Tuning may take a simulation, which is too slow for each gain of a search. But
the threshold depends on the offset through its *size*, which is its length in standard deviations.
So the study's detector is tuned for a few sizes, by scaling the disturbances' ranges, and the
threshold at any gain is interpolated from its size.

For the chi-squared detector that is the real threshold. One with memory also feels how the gain
correlates the residual, which is held at the study's gain here. So is the offset in the default
`attack_mean` of Case 2. The result of a design is always judged without these short cuts.
"""

import math
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import cached, replaced
from reachsec.base.types import Array
from reachsec.design.gain.steady_state import SteadyState
from reachsec.detectors import alarm_free
from reachsec.detectors.alarm_free import QuietSet
from reachsec.detectors.detector import Detector, at_threshold, has_given_threshold, on_the_model
from reachsec.detectors.offsets import NEGLIGIBLE_OFFSET, SteadyOffsets, offset_gains
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.whitening import Whitening
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat


def keeps_threshold(detector: Detector) -> bool:
    """Return whether the threshold stays at every gain, as the user's own allowance for offsets."""
    has_offset = detector.observer.plant.signals.is_unmeasured.any()
    return bool(has_offset) and has_given_threshold(detector)


def detector_on(detector: Detector, observer: LuenbergerObserver) -> Detector:
    """Return the detector that a redesign puts on an observer. It has that observer's own Σ."""
    if keeps_threshold(detector):
        return replaced(detector, observer=observer, whitening=observer.whitening)
    return on_the_model(detector, observer)


def asked_of(threat: Threat, study: Study) -> Study:
    """Return a study's question, asked of a threat whose detector may be another.

    A threshold that stays has another false alarm rate at each gain. The default p follows it.
    """
    question = study.question
    if not question.is_risk and question.tail == study.threat.detector.false_alarm_rate:
        question = question._replace(tail=threat.detector.false_alarm_rate)
    return Study(threat, question)


def under_detector(study: Study, detector: Detector) -> Study:
    """Return the same study with another detector, which may be on another observer."""
    return asked_of(replaced(study.threat, detector=detector), study)


class RetunedAttack(NamedTuple):
    """The attack's set at one gain, and how the gain changes it through the threshold.

    Attributes
    ----------
    attack
        The sequences ζ that the retuned detector lets through.
    raised
        The same at a threshold that is a little higher, or None if no gain moves the threshold.
    raises
        The gradient in L, as (n, m), of the threshold, counted in such raises; or else 0.
    """

    attack: QuietSet
    raised: QuietSet | None = None
    raises: Array | float = 0.0


# The logarithms of the sizes that are tuned for lie this far apart. Where a tuning is slow, that
# leaves a threshold within about 0.5%. Where it is a plain formula, the error is about 1e-7.
SPACING = 0.3
SPACING_FOR_FORMULA = 1e-3
# A raise of the threshold's logarithm, which is well above the error of a searched support.
LOG_RAISE = 0.02


class Retuning:
    """The threshold and the attack's set of a study of the linear model, at any other gain.

    Attributes
    ----------
    model : Realisation
        The plant, in whose coordinates the gains are.
    moves_threshold : bool
        Whether the threshold follows an offset. If not, every gain gets the study's own.
    """

    def __init__(self, study: Study, attack: QuietSet | None) -> None:
        assert attack is not None
        self.model = study.plant.realisation
        self._study = study
        self._detector = study.threat.detector
        self._attack = attack
        self._own_size = 0.0
        if study.plant.signals.is_unmeasured.any() and not keeps_threshold(self._detector):
            gain = self._detector.observer.realised_gain
            self._own_size, _ = self._offset_size(SteadyState(self.model, gain))
        self.moves_threshold = self._own_size > NEGLIGIBLE_OFFSET

    def threshold(self, L: Array) -> float:
        """Return the threshold that is expected at a stable gain."""
        if not self.moves_threshold:
            return self._detector.threshold
        log_threshold, _ = self._log_threshold(SteadyState(self.model, L))
        return math.exp(log_threshold)

    def attack_at(self, steady: SteadyState, is_isotropic: bool) -> RetunedAttack:
        """Return the attack's set at a gain. Unless it `is_isotropic`, Σ may change its shape."""
        if self.moves_threshold:
            log_threshold, gradient = self._log_threshold(steady)
            attack = self._attack_under(math.exp(log_threshold), steady, is_isotropic)
            raised = self._attack_under(math.exp(log_threshold + LOG_RAISE), steady, is_isotropic)
            return RetunedAttack(attack, raised, gradient / LOG_RAISE)
        if is_isotropic or self._attack.oracle is None:
            return RetunedAttack(self._attack)
        detector = self._detector_under(self._detector.threshold, steady, is_isotropic)
        return RetunedAttack(self._attack._replace(oracle=alarm_free.declared_oracle(detector)))

    def _detector_under(
        self, threshold: float, steady: SteadyState, is_isotropic: bool
    ) -> Detector:
        detector = at_threshold(self._detector, threshold)
        if is_isotropic:
            return detector
        return replaced(detector, whitening=Whitening(steady.covariance))

    def _attack_under(self, threshold: float, steady: SteadyState, is_isotropic: bool) -> QuietSet:
        """Return a set of the same kind as the study's, for another threshold."""
        detector = self._detector_under(threshold, steady, is_isotropic)
        study = self._study
        if self._attack is not study.threat.quiet_set:
            # It bounds each sample by itself, as `Study.step_sets` does.
            level = alarm_free.step_budget(detector)
            if study.case == 2:
                level = max(level, study.threat.second_moment / study.question.tail)
            return self._attack._replace(budgets={1: level})
        if self._attack.exact:
            return alarm_free.quiet_set(detector)
        # The windows stay the same, so that a search can go on with the one that it chose.
        budgets = {w: alarm_free.declared_budget(detector, w) for w in self._attack.budgets}
        return self._attack._replace(budgets=budgets, oracle=alarm_free.declared_oracle(detector))

    def _log_threshold(self, steady: SteadyState) -> tuple[float, Array]:
        """Return the logarithm of the threshold, and its gradient in L."""
        size, log_size_gradient = self._offset_size(steady)
        place = math.log(max(size, NEGLIGIBLE_OFFSET) / self._own_size) / self._spacing
        below = math.floor(place)
        rise = self._tuned_log_threshold(below + 1) - self._tuned_log_threshold(below)
        log_threshold = self._tuned_log_threshold(below) + (place - below) * rise
        return log_threshold, log_size_gradient * rise / self._spacing

    @property
    @cached
    def _spacing(self) -> float:
        has_memory = self._detector.start(1).size > 0
        is_plain_formula = not has_memory and self._detector.rate_error == 0
        return SPACING_FOR_FORMULA if is_plain_formula else SPACING

    @cached
    def _tuned_log_threshold(self, place: int) -> float:
        """Return the log threshold for an offset that is so many spacings above the study's own."""
        if place == 0:
            return math.log(self._detector.threshold)
        observer = self._detector.observer
        signals = observer.plant.signals
        ranges = signals.disturbance_ranges * math.exp(place * self._spacing)
        plant = replaced(observer.plant, signals=replaced(signals, disturbance_ranges=ranges))
        return math.log(on_the_model(self._detector, replaced(observer, plant=plant)).threshold)

    def _offset_size(self, steady: SteadyState) -> tuple[float, Array]:
        """Return the size of the worst offset, and the gradient of its logarithm in L."""
        L = steady.L
        offset, weights = self._worst_offset(steady)
        square = weights @ offset
        if square <= 0:
            return 0.0, np.zeros(L.shape)
        # A change X of the gain changes the offset r by -C (I - F + LC)⁻¹ X r.
        settling = np.eye(len(L)) - self.model.F + L @ self.model.C
        through_offset = -np.outer(np.linalg.solve(settling.T, weights @ self.model.C), offset)
        through_covariance, _ = steady.through_covariance(-np.outer(weights, weights) / 2)
        return math.sqrt(square), (through_offset + through_covariance) / square

    def _worst_offset(self, steady: SteadyState) -> tuple[Array, Array]:
        """Return the largest offset r, and the weights w for which w' r is its squared size."""
        plant = self._study.plant
        gains = offset_gains(plant, steady.L)
        ranges = plant.signals.disturbance_ranges[plant.signals.is_unmeasured]
        if self._detector.quiet_symmetry != "sensors":
            whitener = Whitening(steady.covariance).inverse
            whitened = SteadyOffsets(whitener @ gains, ranges)
            offset = gains @ whitened.values_at(whitened.farthest_corner)
            return offset, whitened.farthest @ whitener

        # Each sensor is tested by itself, so the one with the largest offset sets the threshold.
        offsets = SteadyOffsets(gains, ranges)
        identity = np.eye(len(gains))
        directions = np.vstack([identity, -identity])
        candidates = offsets.at(offsets.corners_along(directions))
        weights = candidates * abs(directions) / steady.covariance.diagonal()
        worst = np.argmax((weights * candidates).sum(axis=1))
        return candidates[worst], weights[worst]
