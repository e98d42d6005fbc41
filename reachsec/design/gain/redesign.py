"""Redesigns as the user asks for them: for one gamma or several, from a fair starting point."""

import contextlib
import functools
from concurrent.futures import Executor

from reachsec.base.workers import collect
from reachsec.design.gain.goals import MostRoom
from reachsec.design.gain.search import Request, least_gamma_observer, redesigned
from reachsec.detectors.detector import follows_model, mismatch, on_the_model
from reachsec.errors import ModelError, SolverError, UnboundedSetError, warn
from reachsec.threats.study import Study


def judged_by_the_model(study: Study) -> Study:
    """The study with the model's own Σ and threshold, as every other gain must have."""
    detector = study.threat.detector
    if mismatch(detector):
        warn(
            f"{mismatch(detector)}. That holds for the current gain only, so the redesign judges "
            "every gain, the current one too, by the model's Σ and threshold; measure or "
            "calibrate the new detector again"
        )
    return (
        study
        if follows_model(detector)
        else study.under(detector=on_the_model(detector, detector.observer))
    )


def least_volumes(
    study: Study, gammas: list[float], request: Request, executor: Executor | None = None
) -> list[Study]:
    """The study at the best gain for each gamma."""
    if study.threat.attacked.all():
        study.require_bounded()  # no gain mends an unstable F
    least_gamma_observer(study, min(gammas), needs_sdp=not request.refine)
    job, levels = functools.partial(redesigned, study, request=request), sorted(set(gammas))
    best: dict[float, Study] = {}
    for gamma, found in zip(levels, collect(job, levels, executor, "redesigning"), strict=True):
        # A gain that keeps a smaller gamma keeps this one too.
        best[gamma] = min([found, *best.values()], key=request.goal.score)
    return [best[gamma] for gamma in gammas]


def most_room(
    study: Study, of_error: Study, gamma: float, goal: MostRoom, request: Request
) -> Study:
    """The study at the best gain for some limits. `of_error` asks for the volume instead."""
    for limit in goal.limits:
        if limit.room <= 0:
            raise ModelError(f"limits: {limit.label} leaves no room at the operating point")
    with contextlib.suppress(SolverError):
        goal.score(study)  # no gain mends an infinite reach
    least_gamma_observer(study, gamma)
    rivals = []
    with contextlib.suppress(UnboundedSetError, SolverError):
        (smallest,) = least_volumes(of_error, [gamma], request)
        rivals.append(study.under(detector=smallest.threat.detector))
    return redesigned(study, gamma, request._replace(goal=goal), rivals)
