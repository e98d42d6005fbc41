"""The README, the manual and the examples run as printed."""

import os
import re
import runpy
import sys
import types
from pathlib import Path

import pytest

import reachsec

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PRINTS = {
    "paper": ["3.2316", "580.9     558.2      509.9", "from 558.2 to 187.6"],
    "quadruple_tank": [
        "Verdict: shown unsafe",
        "raises 0 alarms",
        "sensor2 protected:\nVerdict: safe",
    ],
    "compare_detectors": ["23.72   23.72"],
    "custom_detector": ["stays below"],
    "hidden_attack": ["zero-alarm attack: 0.0% alarms, 100.0% inside"],
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text):
        assert (page.parent / target).exists()
    module = types.ModuleType("page")  # so that the classes on a page pickle
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        # The CI script runs the README's shell blocks, so no other page may have any.
        assert language in ("python", "text", "{toctree}", "{eval-rst}") or page.name == "README.md"
        if language == "python":
            exec(compile(code, page.name, "exec"), vars(module))


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.stem)
def test_an_example_runs_and_saves_what_it_says(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(expected in printed for expected in PRINTS[script.stem])
    saved = set(re.findall(r"^Saved (.*)$", printed, re.MULTILINE))
    assert saved == {os.fspath(path) for path in tmp_path.resolve().glob("figures/*.png")}
    if script.stem == "hidden_attack":
        manual = (ROOT / "docs" / "guarantees.md").read_text(encoding="utf-8")
        rows = re.findall(r"^ *0\.9\d? +(\S+) +(\S+) +(\S+)$", printed, re.MULTILINE)
        assert [" | ".join(row) in manual for row in rows] == [True] * 3


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(reachsec.__all__)
