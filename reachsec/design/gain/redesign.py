"""Redesign of the observer gain as a user asks for it, and the classes of the results.

A design minimises either the volume of the ellipsoid on the error, or the largest ratio of reach to
room over some limits. Either way, the H-infinity gain from the noise to the residual must stay
within gamma. The search itself is in `search`. This module sets it up, and builds the result.

Gains are compared on the *linear model*: the observer's plant with its own Σ and threshold, and
without true plants, input ranges or limit alarms. The *real loop* is the user's, with all of those.
The analysis that a design returns, and the reports of a design for limits, are for the real loop.

Throughout, `error_study` is the study of the error in the linear model, and `analysis_of` makes the
user's analysis from a study.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import Immutable, locked, replaced
from reachsec.base.tables import Table, data_frame, with_note
from reachsec.base.types import Array, SignalKeys
from reachsec.base.workers import job_results
from reachsec.design.gain.limit_ratio import LeastLimitRatio
from reachsec.design.gain.retuning import asked_of, detector_on, keeps_threshold, under_detector
from reachsec.design.gain.search import SearchOptions, require_feasible, study_at_best_gain
from reachsec.design.gain.volume import LeastVolume
from reachsec.detectors.detector import Detector, describe_mismatch, follows_model
from reachsec.errors import ModelError, SolverError, UnboundedSetError, warn
from reachsec.models.observer import LuenbergerObserver
from reachsec.plotting import charts, regions
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound, bound_on
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.limits import Limit
from reachsec.threats.reachable_sets import outer_bound
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat
from reachsec.threats.threat_checks import check_threat

if TYPE_CHECKING:
    from reachsec.design.gain.sdp import RedesignProblem


class Observed(Protocol):
    """What a design needs of `HiddenAttackAnalysis`, which is in a layer above this one."""

    @property
    def observer(self) -> LuenbergerObserver:
        """The detector's observer."""

    @property
    def detector(self) -> Detector:
        """The detector."""


Analysis = TypeVar("Analysis", bound=Observed)


@dataclass(eq=False, repr=False)
class GainDesign(Immutable, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.redesign_gain`.

    Attributes
    ----------
    analysis : HiddenAttackAnalysis
        The analysis at the new gain, with its detector retuned to the same false alarm rate. On a
        plant with ``disturbances``, a detector that was given a threshold keeps that instead.
    gamma : float
        The limit that was asked for.
    ellipsoid, previous : EllipsoidalBound
        The bounds on the error at the new gain and at the old one. Both use the model's Σ.
        `previous` is None if the old gain had no bound. In a design for limits, `ellipsoid` may be
        None too. They leave out the states of a dead time that have no error.
    report, previous_report : SafetyReport or None
        In a design for limits, the verdict at the new gain and at the old one.
    """

    analysis: Analysis
    gamma: float
    ellipsoid: EllipsoidalBound
    previous: EllipsoidalBound | None
    report: SafetyReport | None = None
    previous_report: SafetyReport | None = None
    _note_on_model: str = ""

    @property
    def observer(self) -> LuenbergerObserver:
        """The new observer."""
        return self.analysis.observer

    @property
    def gain(self) -> Array:
        """The new gain L."""
        return self.observer.gain

    @property
    def hinf_norm(self) -> float:
        """Its H-infinity gain from the noise to the residual, which is at most `gamma`."""
        return self.observer.hinf_norm

    def plot(self, dims: SignalKeys | None = None, ax: Axes | None = None) -> ControlPlot:
        """Draw the bound on the error before and after.

        A design for limits draws the reach towards each limit instead, unless `dims` is given.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show these coordinates.
        """
        after = f"after, γ = {self.gamma:.4g}"
        if self.report is not None and (dims is None or self.ellipsoid is None):
            before = None if self.previous_report is None else self.previous_report.ratios
            return charts.before_and_after(
                self.report.labels, before, self.report.ratios, after, ax
            )
        plots = []
        if self.previous is not None:
            plots.append(self.previous.plot(dims, ax, label="before", linestyle="--"))
            ax = plots[0].axes[0, 0]
        plots.append(self.ellipsoid.plot(dims, ax, label=after))
        return regions.combined_plot(plots)

    def __repr__(self) -> str:
        if self.report is None:
            change = f"mean_radius {_radius_text(self.previous)} -> {_radius_text(self.ellipsoid)}"
        else:
            before = _ratio_text(self.previous_report)
            change = f"reach / room {before} -> {_ratio_text(self.report)}"
        text = f"<GainDesign: {change}, hinf_norm={self.hinf_norm:.6g}, gamma={self.gamma:.6g}>"
        return with_note(text, self._note_on_model)

    def to_pandas(self) -> Any:
        """Return the gain as a `pandas.DataFrame`, with a row for each state."""
        plant = self.observer.plant
        columns = zip(plant.output_labels, self.gain.T, strict=True)
        return data_frame(columns).set_axis(plant.state_labels)


def _radius_text(bound: EllipsoidalBound | None) -> str:
    return "unbounded" if bound is None else f"{bound.mean_radius:.6g}"


def _ratio_text(report: SafetyReport | None) -> str:
    return "unbounded" if report is None else f"{report.ratios.max():.6g}"


@dataclass(eq=False, repr=False)
class Tradeoff(Table):
    """The result of `HiddenAttackAnalysis.tradeoff`: a sequence of `GainDesign`.

    Attributes
    ----------
    designs : tuple of GainDesign
        One for each gamma, in the order given.
    """

    designs: tuple[GainDesign, ...]
    _note_on_model: str = ""

    @property
    def gammas(self) -> Array:
        """The limits that were asked for."""
        return locked(np.array([design.gamma for design in self]))

    @property
    def volumes(self) -> Array:
        """The volume of each bound."""
        return locked(np.array([design.ellipsoid.volume for design in self]))

    @property
    def mean_radii(self) -> Array:
        """The mean radius of each bound."""
        return locked(np.array([design.ellipsoid.mean_radius for design in self]))

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the volume against gamma, or the mean radius if the volume overflows.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        volumes = self.volumes
        x_label = "γ, the limit on the gain from noise to residual"
        is_representable = np.isfinite(volumes) & (volumes > 1e-200)
        if is_representable.all():
            return charts.curve(self.gammas, volumes, x_label, "volume of the bound", ax)
        return charts.curve(self.gammas, self.mean_radii, x_label, "mean radius of the bound", ax)

    def __len__(self) -> int:
        return len(self.designs)

    def __iter__(self) -> Iterator[GainDesign]:
        return iter(self.designs)

    def __getitem__(self, index: int) -> GainDesign:
        return self.designs[index]

    def _title(self) -> str:
        return "The least bound found for each gamma"

    def _note(self) -> str:
        return self._note_on_model

    def _columns(self) -> dict[str, Any]:
        return {
            "gamma": self.gammas,
            "hinf_norm": [design.hinf_norm for design in self],
            "volume": self.volumes,
            "mean_radius": self.mean_radii,
        }


# The design for volume.


def designs_for_volume(
    threat: Threat,
    error_study: Study,
    gammas: list[float],
    options: SearchOptions,
    analysis_of: Callable[[Study], Analysis],
    executor: Executor | None = None,
) -> tuple[GainDesign[Analysis], ...]:
    """Return the design of least volume for each gamma, in the order given.

    `threat` is the real loop's. The gammas are spread over the executor, if there is one.
    """
    error_study = _with_model_statistics(error_study)
    best_studies = _least_volume_studies(error_study, gammas, options, executor)
    previous = _ellipsoid_if_any(error_study, options.method)
    designs = []
    for gamma, best in zip(gammas, best_studies, strict=True):
        analysis = analysis_of(_in_real_loop(best, threat))
        ellipsoid = _ellipsoid(best, options.method)
        note = note_on_model(threat)
        designs.append(GainDesign(analysis, gamma, ellipsoid, previous, _note_on_model=note))
    return tuple(designs)


def _least_volume_studies(
    error_study: Study,
    gammas: list[float],
    options: SearchOptions,
    executor: Executor | None = None,
) -> list[Study]:
    """Return the study at the gain of least volume for each gamma."""
    _require_volume_design(error_study, min(gammas), needs_sdp=not options.refine)
    goal = LeastVolume(options.method)
    search = functools.partial(study_at_best_gain, error_study, goal=goal, options=options)
    ascending = sorted(set(gammas))
    results = job_results(search, ascending, executor, "redesigning")
    best_by_gamma: dict[float, Study] = {}
    for gamma, result in zip(ascending, results, strict=True):
        # A gain that keeps a smaller gamma keeps this one too.
        best_by_gamma[gamma] = min([result, *best_by_gamma.values()], key=goal.score)
    return [best_by_gamma[gamma] for gamma in gammas]


def unsolved_sdp(error_study: Study, gamma: float, b: float, method: str) -> "RedesignProblem":
    """Return the SDP of Corollary 2 at the decay rate b, for the user to constrain and solve."""
    # This imports PICOS, which is slow, so it waits until it is needed.
    from reachsec.design.gain.sdp import RedesignProblem

    _require_volume_design(error_study, gamma, needs_sdp=True)
    return RedesignProblem(error_study, gamma, b, method)


def _require_volume_design(error_study: Study, gamma: float, needs_sdp: bool) -> None:
    """Refuse a design for volume that cannot succeed, or that is too large to run."""
    if error_study.threat.attacked.all():
        # The attacked error then follows F itself, so no gain mends an unstable F.
        error_study.require_bounded()
    require_feasible(error_study, gamma, needs_sdp)


# The design for limits.


def design_for_limits(
    study: Study,
    error_study: Study,
    limits: Sequence[Limit],
    gamma: float,
    options: SearchOptions,
    analysis_of: Callable[[Study], Analysis],
) -> GainDesign[Analysis]:
    """Return the design with the least value of the largest ratio of reach to room.

    `study` is of the real loop's state, and the limits are on its plant.
    """
    threat = study.threat
    if threat.law.is_unknown:
        raise ModelError(
            "redesign_gain with limits= needs the real controller, through which the gain moves "
            "the plant; pass it as controller=, or leave out limits= for the design for volume, "
            "which holds for every controller"
        )
    error_study = _with_model_statistics(error_study)
    model_study = asked_of(error_study.threat, study)
    model_limits = limits
    if threat.linear is not threat:
        model_limits = tuple(limit.on(model_study) for limit in limits)

    best_on_model = _least_ratio_study(model_study, error_study, model_limits, gamma, options)
    best = _in_real_loop(best_on_model, threat)
    check_threat(best.threat)
    report = SafetyReport(best, limits)

    # The search saw only the linear model, so in the real loop the current gain may yet be better.
    current = _in_real_loop(model_study, threat)
    previous_report = None
    with contextlib.suppress(SolverError):
        previous_report = SafetyReport(current, limits)
        keeps_gamma = threat.detector.observer.hinf_norm <= gamma
        if keeps_gamma and previous_report.ratios.max() < report.ratios.max():
            best = current
            report = previous_report

    best_error_study = asked_of(best.threat.linear, error_study)
    return GainDesign(
        analysis=analysis_of(best),
        gamma=gamma,
        ellipsoid=_ellipsoid_if_any(best_error_study, options.method),  # type: ignore[arg-type]
        previous=_ellipsoid_if_any(error_study, options.method),
        report=report,
        previous_report=previous_report,
        _note_on_model=note_on_model(best.threat),
    )


def _least_ratio_study(
    model_study: Study,
    error_study: Study,
    limits: Sequence[Limit],
    gamma: float,
    options: SearchOptions,
) -> Study:
    """Return the study of the linear model's state at the best gain for the limits."""
    for limit in limits:
        if limit.room <= 0:
            raise ModelError(f"limits: {limit.label} leaves no room at the operating point")
    goal = LeastLimitRatio(limits)
    with contextlib.suppress(SolverError):
        goal.score(model_study)  # refuses an infinite reach, which no gain mends
    require_feasible(model_study, gamma)

    # The design for volume, if there is one, is both a start and a result to beat.
    known_designs = []
    with contextlib.suppress(UnboundedSetError, SolverError):
        (least_volume,) = _least_volume_studies(error_study, [gamma], options)
        known_designs.append(under_detector(model_study, least_volume.threat.detector))
    return study_at_best_gain(model_study, gamma, goal, options, known_designs)


# Between the real loop and the linear model.


def _with_model_statistics(study: Study) -> Study:
    """Return the study with the Σ and threshold that the model gives, as any new gain must have."""
    detector = study.threat.detector
    if follows_model(detector):
        return study
    return under_detector(study, detector_on(detector, detector.observer))


def _in_real_loop(model_study: Study, threat: Threat) -> Study:
    """Return a study of the real loop's threat, with the detector of a linear model's study."""
    if threat.linear is threat:
        return model_study
    real_threat = replaced(threat, detector=model_study.threat.detector)
    # A true plant with other states than the model's has no error, but it always has a state.
    return Study(real_threat, model_study.question._replace(of="state"))


def _ellipsoid(error_study: Study, method: str) -> EllipsoidalBound:
    """Return the ellipsoid on the error, less the delay states that would make it flat."""
    bound = outer_bound(error_study, method)
    has_error = bound.shape_matrix.diagonal() > 0
    return bound_on(bound, error_study.plant.delays.is_own | has_error)


def _ellipsoid_if_any(error_study: Study, method: str) -> EllipsoidalBound | None:
    """Return the ellipsoid on the error, or None if there is none or it cannot be verified."""
    try:
        return _ellipsoid(error_study, method)
    except (UnboundedSetError, SolverError):
        return None


# Warnings. They stand apart from the designs so that a call whose design is cached warns too.


def warn_of_ignored_true_plants(threat: Threat) -> None:
    """Warn that a design for volume leaves out the threat's true plants, if it has any."""
    if threat.true_plants:
        warn(
            "the design for volume and its ellipsoids are for the model, and leave out "
            "true_plant; ask the design's analysis, or pass limits= for a report on the "
            "real loop"
        )


def warn_of_ignored_calibration(detector: Detector) -> None:
    """Warn that a redesign sets aside a measured Σ or a calibrated threshold, if there is one."""
    difference = describe_mismatch(detector)
    if difference:
        warn(
            f"{difference}. That holds for the current gain only, so the redesign judges "
            "every gain, the current one too, by the model's Σ and threshold; measure or "
            "calibrate the new detector again"
        )


# A false alarm rate may grow by this factor unremarked, as simulated rates differ by nearly that.
TOLERATED_RISE = 1.25


def warn_of_false_alarms(detector: Detector, designs: Sequence[GainDesign]) -> None:
    """Warn if the detector's threshold stayed, and any of the designs has more false alarms."""
    if not keeps_threshold(detector):
        return
    rate = max(design.analysis.detector.false_alarm_rate for design in designs)
    if rate > TOLERATED_RISE * detector.false_alarm_rate:
        warn(
            "the detector keeps the threshold that it was given, so at the worst steady "
            "disturbance the new gain raises its false alarm rate from "
            f"{detector.false_alarm_rate:.2g} to {rate:.2g}; give it a false_alarm_rate instead, "
            "and the redesign tunes the threshold for each gain"
        )


def warn_of_zero_gain(designs: Sequence[GainDesign]) -> None:
    """Warn if any of the designs has the gain L = 0, and name the least such gamma."""
    gammas = [design.gamma for design in designs if not design.gain.any()]
    if gammas:
        warn(
            f"gamma={min(gammas):g} admits L = 0, which is then the best gain, but such an "
            "observer ignores its sensors; choose a smaller gamma"
        )
