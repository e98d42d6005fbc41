"""Programs written against a release keep working, and keep their results."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.project import released

pytestmark = pytest.mark.parametrize("version", released.RESULTS_OF)


def pinned(version):
    return json.loads(Path(__file__).with_name(f"release_{version}.json").read_text())


def test_every_released_call_still_binds(version):
    now = released.signatures()
    for name, before in pinned(version)["signatures"].items():
        assert [one for one in now[name] if one in before] == before, name
        by_position = [one for one in before if " POSITIONAL" in one]
        assert now[name][: len(by_position)] == by_position, name
        assert not [one for one in now[name] if one not in before and one.endswith(" -")], name


def test_results_stay_and_bounds_only_shrink(version):
    now, promised = released.RESULTS_OF[version](), pinned(version)
    for group, tolerance in ("same", 5e-6), ("close", 5e-3):
        for name, before in promised.get(group, {}).items():
            assert_allclose(now[group][name], before, rtol=tolerance, atol=1e-12, err_msg=name)
    for name, before in promised["at most"].items():
        assert (np.array(now["at most"][name]) <= np.multiply(before, 1 + 1e-6)).all(), name
