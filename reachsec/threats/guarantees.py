"""What each kind of result promises, in words."""

import textwrap

import numpy as np

from reachsec.base.labels import listing
from reachsec.threats.saturation.bounds import ENDLESS_SAMPLES
from reachsec.threats.threat import Question, Threat

WIDTH = 88


def of_sets(threat: Threat, question: Question, level: float | None) -> str:
    """For bounds at a probability p. `level` is the bound on |ζ|² in Case 2."""
    premise = "no alarm is raised" if level is None else f"|ζ|² stays at most {level:.6g}"
    opening = f"Holds the {question.of} {_when(threat, 'at all times')}, from rest, while {premise}"
    if threat.noise_set == "none":
        return textwrap.fill(f"{opening} and there is no noise at all.{_loop(threat)}", WIDTH)
    return textwrap.fill(
        f"{opening} and the noise stays in its set. p = {1 - question.tail:.10g} is the chance "
        f"that an input lies in its set at one step, not that the {question.of} lies in this "
        f"one: for that, see risk= and confidence_region.{_loop(threat)}",
        WIDTH,
    )


def of_risk(threat: Threat, question: Question) -> str:
    """For bounds at a risk."""
    loop = (
        " The loop is taken as linear, so this holds only while the inputs stay within their range."
    )
    if np.isfinite(threat.ranges).any():
        loop = " The attack starts in the linear loop's steady state."
        if threat.horizon is None:
            loop += f" It lasts at most {ENDLESS_SAMPLES:g} samples."
    return textwrap.fill(
        f"At any one sample {_when(threat, 'of an attack')} on the running plant, the chance that "
        "the signal is beyond its reach on a given side, with no alarm since the attack began, is "
        f"at most {question.tail:.6g}. Over M samples it is at most M times "
        f"that.{_loop(threat)}{loop}",
        WIDTH,
    )


def of_region(threat: Threat, question: Question, in_the_mean: bool) -> str:
    """For confidence regions."""
    premise = "raises no alarm."
    if in_the_mean:
        premise = f"keeps the mean of |ζ|² at most {threat.second_moment:.6g} at every step."
    elif not threat.attacked.all():
        premise += " A run in which the protected sensors have alarmed is no miss."
    return textwrap.fill(
        f"Holds the {question.of} with probability at least {1 - question.tail:.10g} at any one "
        f"time{_when(threat, '', ' ')}, from rest, under Gaussian noise and any attack that "
        f"{premise}{_loop(threat)}",
        WIDTH,
    )


def _loop(threat: Threat) -> str:
    """What the loop has beyond the model."""
    ranged = np.array(threat.model.input_labels)[np.isfinite(threat.ranges).any(1)].tolist()
    count = len(threat.true_plants)
    words = {
        f" It allows for the clipping of {listing(ranged)}.": ranged,
        f" It is for {'the true plant' if count == 1 else 'each true plant'}.": count,
        " No limit alarm may be raised either.": threat.alarms,
    }
    return "".join(sentence for sentence, applies in words.items() if applies)


def _when(threat: Threat, otherwise: str, gap: str = "") -> str:
    if threat.horizon is None:
        return otherwise
    return f"{gap}up to sample {threat.horizon} of an attack"
