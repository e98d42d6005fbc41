"""The README, the manual and the examples run as printed."""

import contextlib
import functools
import io
import os
import re
import runpy
import sys
import types
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import reachsec
from tests import releases

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
PRINTS = {
    "paper": ["3.2316", "580.9     558.2      509.9", "from 558.2 to 187.6"],
    "quadruple_tank": [
        "is 16.58 cm",
        "16.83 cm with 0 alarms",
        "protected           safe",
        "alarm              safe",
        "ranges             safe",
    ],
    "heater": ["T2 for 183 s", "with 0 alarms and Q1 up to 100%"],
    "from_a_log": [
        "glitches in 1 of",
        "shown unsafe",
        "estimate: safe",
        "The detector stays silent",
    ],
    "load_frequency": [
        "With the load fixed: safe",
        "Verdict: shown unsafe",
        "raises 0 alarms",
        "estimate: safe",
        "the new alarm rings 0 times",
    ],
    "pump_attack": ["raises 0 alarms"],
    "compare_detectors": ["23.72   23.72"],
    "custom_detector": ["stays below"],
    "hidden_attack": ["zero-alarm attack: 0.0% alarms, 100.0% inside"],
}


def run_blocks(page, monkeypatch, check):
    """Run a page's Python, and check what each block prints against the text block after it."""
    module = types.ModuleType("page")  # so that the classes on a page pickle
    monkeypatch.setitem(sys.modules, "page", module)
    for code, shown in BLOCKS.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), vars(module))
        check(shown, printed.getvalue())


def last_digit(figure):
    """Return the value of one unit in the last digit of a figure."""
    return Decimal(1).scaleb(Decimal(figure).as_tuple().exponent)


def figures_agree(shown, printed):
    """Return whether two figures differ by at most one unit in the last digit.

    Tables drop trailing zeros, so 183 may stand for 183.000, and the longer figure sets the unit.
    Figures without a decimal point may be counts or times, and must be equal.
    """
    difference = abs(Decimal(shown) - Decimal(printed))
    if "." not in shown and "." not in printed:
        return difference == 0
    return difference <= min(last_digit(shown), last_digit(printed))


def assert_alike(shown, printed, moved=None):
    """Assert that two texts have the same words, and the same figures to their last digit.

    `moved` maps the shown figures that are excused from this to how far each may be off.
    """
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    for expected, actual in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        if moved and expected in moved:
            assert float(actual) == pytest.approx(float(expected), abs=moved[expected])
        else:
            assert figures_agree(expected, actual), f"{expected} is shown, but {actual} is printed"


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("[183.97]", "[183.98]"),
        ("183", "183.001"),
        ("7.72689", "7.7269"),
        ("1.48e-32", "1.47e-32"),
        ("safe  inf", "safe inf"),
    ],
)
def test_a_figure_may_be_off_by_one_in_its_last_digit(shown, printed):
    assert_alike(shown, printed)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("183.97", "180.0"),
        ("180.0", "183.97"),
        ("183.97", "183.99"),
        ("183", "183.4"),
        ("0.0018", "0.018"),
        ("1.48e-32", "1.48e-31"),
        ("1e-06", "2e-06"),
        ("0 alarms", "1 alarms"),
        ("-2.5", "2.5"),
        ("42", "inf"),
        ("safe", "shown unsafe"),
        ("", "3"),
    ],
)
def test_any_larger_difference_is_refused(shown, printed):
    with pytest.raises(AssertionError):
        assert_alike(shown, printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text):
        assert (page.parent / target).exists()
    # The CI script runs the README's shell blocks, so no other page may have any.
    assert "```sh" not in text or page.name == "README.md"
    monkeypatch.chdir(tmp_path)
    run_blocks(page, monkeypatch, assert_alike)


SLOW_EXAMPLES = ("compare_detectors", "from_a_log", "heater", "quadruple_tank")
EXAMPLES = [
    pytest.param(
        script, id=script.stem, marks=pytest.mark.slow if script.stem in SLOW_EXAMPLES else ()
    )
    for script in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", EXAMPLES)
def test_an_example_runs_and_saves_what_it_says(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(expected in printed for expected in PRINTS[script.stem])
    saved = set(re.findall(r"^Saved (.*)$", printed, re.MULTILINE))
    assert saved == {os.fspath(path) for path in tmp_path.resolve().glob("figures/*.png")}
    if script.stem == "from_a_log":
        crossed, caught = map(float, re.findall(r"after (\d+) s", printed))
        assert 0 < caught < crossed
    if script.stem == "hidden_attack":
        beyond, on = map(float, re.findall(r"for ([\d.]+)%", printed))
        assert 0.1 < beyond <= on + 0.1
        manual = (ROOT / "docs" / "guarantees.md").read_text(encoding="utf-8")
        rows = re.findall(r"^ *0\.9\d? +(\S+) +(\S+) +(\S+)$", printed, re.MULTILINE)
        assert [" | ".join(row) in manual for row in rows] == [True] * 3


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(reachsec.__all__)


# The figures of earlier manuals that are not held to their last digit, and how far each may be off.
# These come from a redesign, whose search fixes fewer than the six digits that were shown.
SEARCHED = {"7.72689": 1e-4, "0.48245": 1e-4, "5.72142": 1e-4}
# Release 0.3.0 changed `fit_noise`, and so the verdict on the fitted plant in `logs.md`.
REFITTED = {"177.167": 0.007, "182.833": 0.007, "2.16658": 0.007}
# That release took an identified plant's real motion for sensor noise, so its reach was too small.
WITH_MOTION = {"186.302": 0.6, "-1.30176": 0.6, "181.052": 0.9, "86": 25}
MOVED = {"0.2.0": SEARCHED | REFITTED, "0.3.0": SEARCHED | WITH_MOTION}
# What earlier manuals show in other words than are printed today.
REWORDED = {r"\bnan\b": "-", r"rate of [\d.]+e-(32|300)\b": "rate below 1e-15"}
# What the manuals up to 0.3.0 do not show: units of time, the count of the rows not judged, and the
# advice to add a margin.
ADDITIONS = [
    r" \((s|samples)\)",
    r"; \d+ not judged \(.*\)",
    r"This leaves out the identified model's[^(]*\(log\)\.",
    r"; if even then .*",
]


def check_released_output(version, shown, printed):
    if version == "0.1.0":  # The first manual did not show what its blocks print.
        return
    for earlier, today in REWORDED.items():
        shown = re.sub(earlier, today, shown)
    without_additions = re.sub("|".join(ADDITIONS), "", printed)
    assert_alike(shown, without_additions, MOVED[version])


def program(path):
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".py" else BLOCKS.findall(text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the analysis has no controller", "ignore:.*beyond the model")
@pytest.mark.parametrize("pattern", ["examples/*.py", "**/*.md"])
@pytest.mark.parametrize("version", releases.COMMITS)
def test_a_releases_programs_run_unchanged(version, pattern, tmp_path, monkeypatch):
    if not releases.unpack(version, tmp_path):
        pytest.skip("the repository's history is not here")
    monkeypatch.chdir(tmp_path)
    programs = sorted(tmp_path.glob(pattern))
    assert len(programs) >= 5
    for path in programs:
        today = ROOT / path.relative_to(tmp_path)
        if today.exists() and program(today) == program(path):
            continue  # the tests above run it
        if path.suffix == ".py":
            runpy.run_path(str(path), run_name="__main__")
        else:
            run_blocks(path, monkeypatch, functools.partial(check_released_output, version))
        plt.close("all")
