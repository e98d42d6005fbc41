"""The text of each result's ``guarantee``, which says what the result promises and on what terms.

There are three kinds of promise. A bound at the paper's probability p holds every trajectory whose
inputs stay in their sets. A bound at a risk is exceeded with at most that chance at any one sample.
A confidence region holds the signal with a given probability at any one time.
"""

import textwrap

import numpy as np

from reachsec.base.labels import listing
from reachsec.threats.saturation.bounds import ENDLESS_SAMPLES
from reachsec.threats.threat import Question, Threat


def of_sets(threat: Threat, question: Question, level: float | None) -> str:
    """Return the guarantee of a bound at a probability p.

    `level` is the bound on |ζ|² in Case 2. It is None in Case 1, where the attack raises no alarm.
    """
    period = "at all times" if threat.horizon is None else _within_horizon(threat)
    premise = "no alarm is raised" if level is None else f"|ζ|² stays at most {level:.6g}"
    opening = f"Holds the {question.of} {period}, from rest, while {premise}"

    if threat.noise_set == "none":
        sentences = [f"{opening} and there is no noise at all."]
    else:
        sentences = [
            f"{opening} and the noise stays in its set.",
            f"p = {1 - question.tail:.10g} is the chance that an input lies in its set at one "
            f"step, not that the {question.of} lies in this one: for that, see risk= and "
            "confidence_region.",
        ]
    return _paragraph(sentences + _sentences_on_the_loop(threat))


def of_risk(threat: Threat, question: Question) -> str:
    """Return the guarantee of a bound at a risk."""
    period = "of an attack" if threat.horizon is None else _within_horizon(threat)
    sentences = [
        f"At any one sample {period} on the running plant, the chance that the signal is beyond "
        "its reach on a given side, with no alarm since the attack began, is at most "
        f"{question.tail:.6g}.",
        "Over M samples it is at most M times that.",
        *_sentences_on_the_loop(threat),
    ]
    if threat.ranged.any():
        sentences.append("The attack starts in the linear loop's steady state.")
        if threat.horizon is None:
            sentences.append(f"It lasts at most {ENDLESS_SAMPLES:g} samples.")
    else:
        sentences.append(
            "The loop is taken as linear, so this holds only while the inputs stay within their "
            "range."
        )
    return _paragraph(sentences)


def of_region(threat: Threat, question: Question, in_the_mean: bool) -> str:
    """Return the guarantee of a confidence region.

    The region covers the attacks that raise no alarm, or if it is `in_the_mean`, those that keep
    the mean of |ζ|² within the threat's second moment.
    """
    period = "at any one time"
    if threat.horizon is not None:
        period += f" {_within_horizon(threat)}"
    premise = "raises no alarm"
    if in_the_mean:
        premise = f"keeps the mean of |ζ|² at most {threat.second_moment:.6g} at every step"

    sentences = [
        f"Holds the {question.of} with probability at least {1 - question.tail:.10g} {period}, "
        f"from rest, under Gaussian noise and any attack that {premise}."
    ]
    if not in_the_mean and not threat.attacked.all():
        sentences.append("A run in which the protected sensors have alarmed is no miss.")
    return _paragraph(sentences + _sentences_on_the_loop(threat))


def _within_horizon(threat: Threat) -> str:
    return f"up to sample {threat.horizon} of an attack"


def _sentences_on_the_loop(threat: Threat) -> list[str]:
    """Return a sentence for each thing that the loop has beyond the linear model."""
    sentences = []

    has_range = threat.ranged
    if has_range.any():
        ranged_inputs = [threat.model.input_labels[index] for index in np.flatnonzero(has_range)]
        sentences.append(f"It allows for the clipping of {listing(ranged_inputs)}.")

    if len(threat.true_plants) == 1:
        sentences.append("It is for the true plant.")
    elif len(threat.true_plants) > 1:
        sentences.append("It is for each true plant.")

    if threat.alarms:
        sentences.append("No limit alarm may be raised either.")
    return sentences


def _paragraph(sentences: list[str]) -> str:
    """Return the sentences as one paragraph, in lines that are short enough to print."""
    return textwrap.fill(" ".join(sentences), width=88)
