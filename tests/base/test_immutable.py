"""Every result is immutable, and survives pickling."""

import pickle

import numpy as np
import pytest

from reachsec.base.immutable import Immutable, cached, replaced


def test_everything_pickles_prints_and_is_immutable(results):
    for result in results.values():
        twin = pickle.loads(pickle.dumps(result))
        assert repr(twin) == repr(result)
        assert " at 0x" not in repr(result)
        assert len(repr(result)) < 600
        for name in (name for name in dir(twin) if not name.startswith("_")):
            value = getattr(twin, name)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable), (result, name)
        with pytest.raises(AttributeError):
            setattr(twin, next(iter(vars(twin))), None)


class Counter(Immutable):
    def __init__(self, factor):
        self.factor = factor
        self.calls = []

    @cached
    def multiples(self, count):
        self.calls.append(count)
        return self.factor * np.arange(count)


def test_a_cached_result_is_computed_once_for_each_argument_and_is_read_only():
    counter = Counter(2)
    assert counter.multiples(3) is counter.multiples(3)
    assert counter.multiples(2).tolist() == [0, 2]
    assert counter.calls == [3, 2]
    assert not counter.multiples(3).flags.writeable


def test_a_pickle_keeps_the_cache_and_a_changed_copy_drops_it():
    counter = Counter(2)
    counter.multiples(3)
    unpickled = pickle.loads(pickle.dumps(counter))
    assert not unpickled.multiples(3).flags.writeable
    assert unpickled.calls == [3]
    assert replaced(counter, factor=5).multiples(3).tolist() == [0, 5, 10]
    assert counter.multiples(3).tolist() == [0, 2, 4]
