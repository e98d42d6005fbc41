"""What each kind of result promises, in words."""

import textwrap

from reachsec.threats.threat import Question, Threat

WIDTH = 88


def of_sets(threat: Threat, question: Question, level: float | None) -> str:
    """For bounds at a probability p. `level` is the bound on |ζ|² in Case 2."""
    premise = "no alarm is raised" if level is None else f"|ζ|² stays at most {level:.6g}"
    opening = f"Holds the {question.of} {_when(threat, 'at all times')}, from rest, while {premise}"
    if threat.noise_set == "none":
        return textwrap.fill(f"{opening} and there is no noise at all.", WIDTH)
    return textwrap.fill(
        f"{opening} and the noise stays in its set. p = {1 - question.tail:.10g} is the chance "
        f"that an input lies in its set at one step, not that the {question.of} lies in this "
        "one: for that, see risk= and confidence_region.",
        WIDTH,
    )


def of_risk(threat: Threat, question: Question) -> str:
    """For bounds at a risk."""
    return textwrap.fill(
        f"At any one sample {_when(threat, 'of an attack')} on the running plant, the chance that "
        "the signal is beyond its reach on a given side, with no alarm since the attack began, is "
        f"at most {question.tail:.6g}. Over M samples it is at most M times that. The loop is "
        "taken as linear, so this holds only while the inputs stay within their range.",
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
        f"{premise}",
        WIDTH,
    )


def _when(threat: Threat, otherwise: str, gap: str = "") -> str:
    if threat.horizon is None:
        return otherwise
    return f"{gap}up to sample {threat.horizon} of an attack"
