"""Write-once objects, which is what makes caching their results safe."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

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

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes replaced, and without any result that was cached.

        A change to a cached property gives the copy that value.
        """
        twin = object.__new__(type(self))
        kept = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        Immutable.__setstate__(twin, kept | changes)
        return twin


class Memoised(Immutable):
    """An immutable object that also keeps results which depend on arguments."""

    @cached
    def _results(self) -> dict[Hashable, Any]:
        return {}

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A result that is computed on first use, and then kept."""
        if key not in self._results:
            self._results.setdefault(key, compute())
        return self._results[key]
