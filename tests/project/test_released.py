"""Programs written against a release keep working, and keep their results."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.project import released

every_release = pytest.mark.parametrize("version", released.RESULTS_OF)

# A search stops once its bound and its attack are this near, so its result may move this far.
SEARCH_GAP = 5e-3


def pinned(name):
    return json.loads(Path(__file__).with_name(f"release_{name}.json").read_text())


@every_release
def test_every_released_call_still_binds(version):
    signatures = released.signatures()
    for name, before in pinned(version)["signatures"].items():
        now = signatures[name]
        kept = [parameter for parameter in now if parameter in before]
        assert kept == before, name
        by_position = [parameter for parameter in before if " POSITIONAL" in parameter]
        assert now[: len(by_position)] == by_position, name
        added = [parameter for parameter in now if parameter not in before]
        assert not any(parameter.endswith(released.NO_DEFAULT) for parameter in added), name


@every_release
def test_results_stay_and_bounds_only_shrink(version):
    now = released.RESULTS_OF[version]()
    promised = pinned(version)
    for group, tolerance in ("same", 5e-6), ("close", SEARCH_GAP):
        for name, before in promised.get(group, {}).items():
            result = now[group][name]
            if name.endswith(" attained"):
                # A later search may find an attack that goes further.
                result = np.where(np.abs(result) > np.abs(before), before, result)
            assert_allclose(result, before, rtol=tolerance, atol=1e-12, err_msg=name)

    # Later releases tightened these bounds. One that falls below its value in 0.3.0 is taken to
    # be unsound, until someone shows otherwise and pins it again.
    for name, before in promised["at most"].items():
        bounds = np.array(now["at most"][name])
        tightest = np.array(pinned(f"{version}_on_0.3.0")["at most"][name])
        assert (bounds <= (1 + 1e-6) * np.array(before)).all(), name
        assert (bounds >= (1 - SEARCH_GAP) * tightest).all(), name

    # However a search moves, its bound must hold the attack that the release found, and its own.
    for name, attained in promised.get("close", {}).items():
        if name.endswith(" attained"):
            results = now["same"] | now["close"]
            reaches = results[name.replace(" attained", " reaches")]
            furthest = np.maximum(np.abs(attained), np.abs(results[name]))
            assert (np.abs(reaches) >= (1 - 1e-8) * furthest).all(), name
