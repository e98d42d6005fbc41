"""The README, the manual and the examples run as printed."""

import contextlib
import io
import os
import re
import runpy
import sys
import types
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


def assert_alike(shown, printed):
    """The words must be the same, and the numbers as near as another machine would give them."""
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    numbers = ([float(x) for x in NUMBER.findall(text)] for text in (shown, printed))
    assert next(numbers) == pytest.approx(next(numbers), rel=0.03, abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text):
        assert (page.parent / target).exists()
    # The CI script runs the README's shell blocks, so no other page may have any.
    assert "```sh" not in text or page.name == "README.md"
    monkeypatch.chdir(tmp_path)
    run_blocks(page, monkeypatch, assert_alike)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.stem)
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


def program(path):
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".py" else BLOCKS.findall(text)


@pytest.mark.filterwarnings("ignore:the analysis has no controller")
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
            # The first manual did not show what its blocks print.
            run_blocks(path, monkeypatch, assert_alike if version != "0.1.0" else lambda *_: None)
        plt.close("all")
