"""The text of each result's ``guarantee``, which says what the result promises and on what terms.

There are three kinds of promise. A bound at the paper's probability p holds every trajectory whose
inputs stay in their sets. A bound at a risk is exceeded with at most that chance at any one sample.
A confidence region holds the signal with a given probability at any one time.
"""

import textwrap

import numpy as np

from reachsec.base.labels import listing
from reachsec.models.bounded_inputs import Junction
from reachsec.threats.saturation.bounds import ENDLESS_SAMPLES
from reachsec.threats.saturation.clipping import is_clipped_in_service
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
    return _paragraph([*sentences, *_sentences_on_the_loop(threat), note_on_model(threat)])


def of_risk(threat: Threat, question: Question) -> str:
    """Return the guarantee of a bound at a risk."""
    period = "of an attack" if threat.horizon is None else _within_horizon(threat)
    sentences = [
        f"At any one sample {period} on the running plant, the chance that the signal is beyond "
        "its reach on a given side, with no alarm since the attack began, is at most "
        f"{question.tail:.6g}.",
        "Over M samples it is at most M times that.",
        *_sentences_on_the_loop(threat, "before the attack and during it"),
    ]
    if threat.law.is_unknown:
        sentences.append("The commands keep to these terms before the attack too.")
    elif threat.ranged.any():
        if is_clipped_in_service(threat):
            sentences.append("The time before it, in which commands clip, had no alarm either.")
        else:
            sentences.append("The attack starts in the linear loop's steady state.")
        if threat.horizon is None:
            sentences.append(f"It lasts at most {ENDLESS_SAMPLES:g} samples.")
    else:
        sentences.append(
            "The loop is taken as linear, so this holds only while the inputs stay within their "
            "range."
        )
    return _paragraph([*sentences, note_on_model(threat)])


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
    return _paragraph([*sentences, *_sentences_on_the_loop(threat), note_on_model(threat)])


def of_states(threat: Threat, guarantee: str) -> str:
    """Return a guarantee for a set whose coordinates are the states, or their errors."""
    if not (threat.plant.output_noise.any() or threat.plant.has_margin):
        return guarantee
    further = (
        "The outputs move further than C x, by their output_noise and any margin: ask for the "
        "support of one by its label."
    )
    return _paragraph([guarantee, further])


def note_on_model(threat: Threat) -> str:
    """Return what a result must say of a plant that rests on a log, or else an empty string."""
    plants = threat.true_plants or (threat.model,)
    if any(plant.is_identified and not plant.has_margin for plant in plants):
        return (
            "This leaves out the identified model's own error, which lasts; add a margin for it "
            "with plant.fit_disturbances(log)."
        )
    if any(plant.has_margin for plant in plants):
        return "The margin for the model's own error is an estimate from a log, and no proof."
    return ""


def _within_horizon(threat: Threat) -> str:
    return f"up to sample {threat.horizon} of an attack"


def _sentences_on_the_loop(threat: Threat, period: str = "from the first sample on") -> list[str]:
    """Return a sentence for each thing that the loop has beyond the linear model.

    `period` says when the disturbances and set points move.
    """
    sentences = []

    moving = {}
    for kind, junction in (
        ("disturbance", Junction.DISTURBANCE),
        ("set point", Junction.SET_POINT),
    ):
        labels = _labels_at(threat, junction)
        if labels:
            moving[kind if len(labels) == 1 else f"{kind}s"] = listing(labels)
    if moving:
        subjects = " and ".join(f"the {kind} {labels}" for kind, labels in moving.items())
        sentences.append(f"It allows for any motion of {subjects} within range, {period}.")
    meters = _labels_at(threat, Junction.METER)
    if meters:
        sentences.append(f"The meter of {listing(meters)} may show any value within its range.")

    has_range = threat.ranged
    if threat.law.is_unknown:
        sentences.append("It holds for any commands that stay within the ranges of the inputs.")
    elif has_range.any():
        ranged_inputs = [threat.model.input_labels[index] for index in np.flatnonzero(has_range)]
        sentences.append(f"It allows for the clipping of {listing(ranged_inputs)}.")

    if len(threat.true_plants) == 1:
        sentences.append("It is for the true plant.")
    elif len(threat.true_plants) > 1:
        sentences.append("It is for each true plant.")

    if threat.alarms:
        sentences.append("No limit alarm may be raised either.")
    return sentences


def _labels_at(threat: Threat, junction: Junction) -> list[str]:
    """Return the labels of all that moves at a junction, on any of the plants."""
    labels = []
    for variant in threat.variants:
        for bounded_input in variant.bounded_inputs:
            if bounded_input.junction is junction:
                labels += [bounded_input.labels[entry.position] for entry in bounded_input.entries]
    return list(dict.fromkeys(labels))


def _paragraph(sentences: list[str]) -> str:
    """Return the sentences as one paragraph, in lines that are short enough to print."""
    return textwrap.fill(" ".join(sentences), width=88)
