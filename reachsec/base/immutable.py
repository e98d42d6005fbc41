"""Objects that never change, and the one cache that this makes safe."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

# The attribute under which an object keeps the results that were computed for it.
CACHE = "_cache"


def locked(value: Any) -> Any:
    """Return the value, after making it read-only if it is an array.

    No copy is made, so use this only on an array that nobody else holds.
    """
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    return value


class Immutable:
    """An object whose attributes are set once, and which keeps read-only copies of arrays."""

    def __setattr__(self, name: str, value: Any) -> None:
        on_the_class = getattr(type(self), name, None)
        is_computed = isinstance(on_the_class, property | functools.cached_property)
        if is_computed or name in vars(self):
            raise self._refusal(name)
        if isinstance(value, np.ndarray) and value.flags.writeable:
            value = locked(value.copy())
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise self._refusal(name)

    def _refusal(self, name: str) -> AttributeError:
        return AttributeError(
            f"{type(self).__name__} is immutable: build a new one to change {name!r}"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle writeable.
        for value in [*state.values(), *state.get(CACHE, {}).values()]:
            locked(value)
        vars(self).update(state)


Function = TypeVar("Function", bound=Callable[..., Any])


def cached(function: Function) -> Function:
    """Make a method or function compute each of its results only once.

    The result is kept on the first argument, which must not change afterwards, and so lives and
    pickles with that object. Any other arguments must be hashable and given by position. An array
    is made read-only. For a cached property, put ``@property`` above this decorator.

    No lock is taken: two threads may both compute a result, but they then get the same object.
    """
    name = _full_name(function)

    @functools.wraps(function)
    def with_cache(owner: Any, *arguments: Any) -> Any:
        key = (name, arguments) if arguments else name
        results = vars(owner).setdefault(CACHE, {})
        if key not in results:
            results.setdefault(key, locked(function(owner, *arguments)))
        return results[key]

    return cast(Function, with_cache)


def is_cached(owner: object, cached_property: Any) -> bool:
    """Return whether a cached property, given as the class's attribute, is known already."""
    return _full_name(cached_property.fget) in vars(owner).get(CACHE, {})


def _full_name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


Copied = TypeVar("Copied", bound=Immutable)


def replaced(original: Copied, **changes: Any) -> Copied:
    """Return a copy with some attributes replaced, and without any result that was cached.

    The constructor does not run again, so the caller must know that the new values are valid.
    """
    kind = type(original)
    attributes = {}
    for name, value in vars(original).items():
        # A user's subclass may keep results of its own with the standard library's decorator.
        is_result = isinstance(getattr(kind, name, None), functools.cached_property)
        if name != CACHE and not is_result:
            attributes[name] = value
    copy = object.__new__(kind)
    Immutable.__setstate__(copy, attributes | changes)
    return copy
