"""Write-once objects, which is what makes caching their results safe."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

T = TypeVar("T")


def locked(value: Any) -> Any:
    """Make an array that nobody else holds read-only, without a copy."""
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    return value


if TYPE_CHECKING:
    cached = cached_property
else:

    class cached(cached_property):
        """A cached property whose arrays are read-only.

        It takes no lock: threads may compute a value twice, but all get the same one.
        """

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, locked(self.func(instance)))


class Immutable:
    """An object whose attributes are set once, and which keeps read-only copies of arrays."""

    def __setattr__(self, name: str, value: Any) -> None:
        computed = isinstance(getattr(type(self), name, None), property | cached_property)
        if computed or name in vars(self):
            self.__delattr__(name)
        if isinstance(value, np.ndarray) and value.flags.writeable:
            value = locked(value.copy())
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable: build a new one to change {name!r}"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: locked(value) for name, value in state.items()})


Twin = TypeVar("Twin", bound=Immutable)


def replaced(original: Twin, **changes: Any) -> Twin:
    """A copy with some attributes replaced, and without any result that was cached.

    A change to a cached property gives the copy that value.
    """
    kind = type(original)
    twin = object.__new__(kind)
    kept = {
        name: value
        for name, value in vars(original).items()
        if name != "_results" and not isinstance(getattr(kind, name, None), cached_property)
    }
    Immutable.__setstate__(twin, kept | changes)
    return twin


def once(owner: Immutable, key: Hashable, compute: Callable[[], T]) -> T:
    """A result that is computed on first use, and then kept with its owner."""
    results = vars(owner).setdefault("_results", {})
    if key not in results:
        results.setdefault(key, compute())
    return results[key]
