"""The log of the largest ratio of reach to room over some limits, as a function of the gain.

A reach is a maximum over attacks, so its derivative is that of the best attack's Lagrangian: the
adjoints of its plan times the residuals that it forges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.immutable import replaced
from reachsec.base.types import Array
from reachsec.design.gain.objective import Objective, Point, SteadyState
from reachsec.detectors.alarm_free import declared_oracle
from reachsec.detectors.detector import at_threshold
from reachsec.models.loop import Loop
from reachsec.models.signals import Row
from reachsec.models.whitening import Whitening
from reachsec.numerics.matrices import symmetric
from reachsec.sets.inputs import norms
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.support.adjoint import adjoints, dual_bound
from reachsec.sets.support.reach import SHORTFALL
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.support.searched import longest_search
from reachsec.sets.system import GAUSSIAN, DrivenSystem, trajectory
from reachsec.threats.attacked_loop import AttackedLoop, GaussianNoise, InputSets
from reachsec.threats.limits import Limit
from reachsec.threats.study import Study

# The maximum over the limits is rounded off over this much of the log ratio, at least.
LEAST_ROUNDING = 2e-5
# Searches close their gap to the first, or to the second if the detector has memory.
SEARCH_GAP, SLOW_GAP = 1e-4, 1e-3
# Early stages of the design are content with this share of their own gap.
SEARCH_SHARE = 0.02
# An endless attack is cut off after this many multiplications for each limit.
WORK = 3e9
# A gain below this share of the mean counts as that in the curvature, which is only a guess.
LEAST_GAIN = 0.3
# A few limits see few directions of a gain. This much curvature, in units of the error's spread,
# keeps a step from running off along the others, to where nothing can be verified.
DAMPING = 1e-4


class _Slopes(NamedTuple):
    """Derivatives of a reach in L, in Σ and in the start's covariance, and a curvature."""

    gain: Array
    covariance: Array
    start: Array
    curvature: Array


class RoomObjective(Objective):
    """Evaluates gains for the input sets of a study, with its detector's threshold held."""

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        super().__init__(study.plant.realisation)
        tightest = {id(one.row): one for one in sorted(limits, key=lambda one: -one.room)}
        self._rows = [x.row for x in tightest.values()]
        self._rooms = [x.room for x in tightest.values()]
        self._threat, self._sets, self._rounding = study.threat, study.sets, 0.03
        is_isotropic = self._sets.attack is not None and self._sets.attack.is_isotropic
        self._symmetry = "norm" if is_isotropic else self._threat.detector.quiet_symmetry
        most = min(int(WORK / study.loop.size**2), longest_search(study.dynamics.system))
        reaches = study.reaches(self._rows)
        self._lengths = [
            min(most, one.horizon or one.length(SHORTFALL / 10, most))
            if one.is_exact or one.peak.sample is None
            else one.peak.sample or one.horizon or one.length(SHORTFALL, most)
            for one in reaches
        ]
        # A search for multipliers stops short, by a share that differs from one gain to the next.
        is_searched = any(one.system.constraint is not None for one in reaches)
        self.precision = 2 * SEARCH_GAP if is_searched else 5 * LEAST_ROUNDING
        self._solutions: dict[int, Solution] = {}
        self._injection: Array | None = None

        is_quick = all(x.is_memoryless for x in study.dynamics.system.inputs.values())
        self._gap = self._least_gap = SEARCH_GAP if is_quick else SLOW_GAP

    def sharpen(self, gap: float) -> bool:
        """Round the maximum off less, and close each search's gap further."""
        rough, self._gap = self._gap, max(self._least_gap, gap * SEARCH_SHARE)
        before, self._rounding = self._rounding, max(gap, LEAST_ROUNDING)
        return (len(self._rows) > 1 and before != self._rounding) or (
            bool(self._solutions) and rough != self._gap
        )

    def _evaluate(self, steady: SteadyState) -> Point | None:
        loop = Loop(self.model, steady.L, self._threat.law)
        sets = self._sets_at(loop, steady)
        form = loop if self._threat.law.is_closed else loop.changed(apart=True)
        dynamics = AttackedLoop(form, loop, steady.root, self._threat.attacked, sets, "state")
        system, K = dynamics.system, None
        if system.constraint is not None:
            K = self._injection  # any stable one gives the same reach, so the last may serve
            if K is None or system.with_output_injection(K).instability:
                K = self._injection = stabilising_gain(system)
            system = system.with_output_injection(K)
        logs, gradients, curvatures = [], [], []
        signals = zip(
            self._rows,
            dynamics.functionals(dynamics.of_rows(self._rows)),
            self._lengths,
            self._rooms,
            strict=True,
        )
        for row, functional, steps, room in signals:
            if system.starts and system.constraint is None:
                steps = int(dual_bound(system, functional, steps).bounds.argmax())
            near = self._solutions.get(id(row))  # the last gain's multipliers start this search
            found = maximiser(system, functional, steps, gap=self._gap, near=near)
            if found.multipliers is not None and found.value > 0:
                self._solutions[id(row)] = found
            if found.bound > 0:
                slopes = _slopes(
                    loop,
                    dynamics,
                    system,
                    K,
                    row,
                    functional,
                    found,
                    steady,
                    self._symmetry,
                )
                gradient = slopes.gain + steady.through_covariance(slopes.covariance)[0]
                if slopes.start.any():
                    gradient = gradient + loop.start_gradient(slopes.start)
                logs.append(np.log(found.bound / room))
                gradients.append(gradient / found.bound)
                curvatures.append(slopes.curvature / found.bound)
        if not logs:
            return None
        scaled = np.array(logs) / self._rounding
        shares = scipy.special.softmax(scaled)
        value = self._rounding * scipy.special.logsumexp(scaled)
        gradient = np.tensordot(shares, gradients, 1)
        deviations = (gradients - gradient).reshape(len(logs), -1)
        hessian_factor = deviations * np.sqrt(shares / self._rounding)[:, None]
        variances = steady.P.diagonal()
        damping = DAMPING / np.where(variances > 0, variances, np.inf)
        curvature = np.tensordot(shares, curvatures, 1) + np.diag(damping)
        return Point(steady.L, float(value), gradient, curvature, steady.covariance, hessian_factor)

    def _sets_at(self, loop: Loop, steady: SteadyState) -> InputSets:
        attack, noise = self._sets.attack, self._sets.noise
        if isinstance(noise, GaussianNoise):
            noise = noise._replace(start=loop.running_start)
        if attack and attack.oracle and self._symmetry != "norm":
            # The set may depend on Σ.
            held = at_threshold(self._threat.detector, self._threat.detector.threshold)
            detector = replaced(held, whitening=Whitening(steady.covariance))
            attack = attack._replace(oracle=declared_oracle(detector))
        return self._sets._replace(attack=attack, noise=noise)


def _slopes(
    whole: Loop,
    dynamics: AttackedLoop,
    system: DrivenSystem,
    K: Array | None,
    row: Row,
    functional: Array,
    found: Solution,
    steady: SteadyState,
    symmetry: str | None,
) -> _Slopes:
    loop, steps = dynamics.loop, len(found.inputs) - 1
    p = np.vstack([rows for rows, _, _ in adjoints(system, functional, steps, found.multipliers)])
    run = trajectory(system, found.inputs[::-1], found.starts)[::-1]
    zeta = dynamics.zeta(dynamics.named(run), len(run)).T
    residuals = zeta @ steady.root.T
    # What a unit of each residual adds, and what a unit of the estimate's correction does.
    costates = np.vstack(
        [dynamics.of_rows([row]).over({"residual": len(steady.root)}), p[:-1] @ dynamics.entry(K)]
    )
    if found.multipliers is not None:
        costates[:, ~dynamics.attacked] += found.multipliers
    corrections = loop.of_correction(p[:-1].T).T
    if symmetry == "sensors":  # r scales with each σ alone
        covariance = np.diag((costates * residuals).sum(0) / (2 * steady.covariance.diagonal()))
    else:
        covariance = steady.through_root(costates.T @ zeta, symmetry == "norm")
    start = np.zeros((loop.size, loop.size))
    if gaussian := system.gaussian:
        noise = found.gains[:, system.columns[GAUSSIAN]]
        spread = np.sqrt(np.vdot(noise, noise) + np.sum((p[-1] @ gaussian.start) ** 2))
        last = p[-1, : loop.size] @ loop.states_in(whole)
        start = np.outer(last, last) * (gaussian.radius / (2 * spread) if spread else 0.0)
    gains = norms(costates @ steady.root)[1:]
    stiffness = (
        norms(zeta)[1:] / np.maximum(gains, LEAST_GAIN * gains.mean() + 1e-300) if steps else gains
    )
    curvature = symmetric(corrections.T @ (corrections * stiffness[:, None]))
    return _Slopes(corrections.T @ residuals[1:], covariance, start, curvature)
