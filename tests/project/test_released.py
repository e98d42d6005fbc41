"""Programs written against release 0.1.0 keep working, and keep their results."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.project import released

PINNED = json.loads(Path(__file__).with_name("released.json").read_text())


def test_every_released_call_still_binds():
    now = released.signatures()
    for name, before in PINNED["signatures"].items():
        assert [one for one in now[name] if one in before] == before, name
        by_position = [one for one in before if " POSITIONAL" in one]
        assert now[name][: len(by_position)] == by_position, name
        assert not [one for one in now[name] if one not in before and one.endswith(" -")], name


def test_results_stay_and_bounds_only_shrink():
    now = released.results()
    for name, before in PINNED["same"].items():
        assert_allclose(now["same"][name], before, rtol=5e-6, atol=1e-12, err_msg=name)
    for name, before in PINNED["at most"].items():
        assert (np.array(now["at most"][name]) <= np.multiply(before, 1 + 1e-6)).all(), name
