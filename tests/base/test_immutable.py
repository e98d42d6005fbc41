"""Every result is immutable, and survives pickling."""

import pickle

import numpy as np
import pytest


def test_everything_pickles_prints_and_is_immutable(results):
    for thing in results.values():
        twin = pickle.loads(pickle.dumps(thing))
        assert repr(twin) == repr(thing)
        assert " at 0x" not in repr(thing)
        assert len(repr(thing)) < 600
        for name in (name for name in dir(twin) if not name.startswith("_")):
            value = getattr(twin, name)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable), (thing, name)
        with pytest.raises(AttributeError):
            setattr(twin, next(iter(vars(twin))), None)
