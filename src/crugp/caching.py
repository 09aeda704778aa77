"""Cached properties that threads need not wait for, and that pickles leave out."""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """A `functools.cached_property` without its lock.

        In Python 3.11 all instances of a class share that lock, so threads would take turns.
        Without it, two threads may at worst compute the same value twice.
        """

        lock = property(fget=lambda self: nullcontext(), fset=lambda self, lock: None)


def fields_only(instance: Any) -> dict[str, object]:
    """Return a dataclass's fields without what it has cached, for use as its `__getstate__`.

    Equal objects then pickle and hash alike, whatever each has been asked for.
    """
    return {name: getattr(instance, name) for name in instance.__dataclass_fields__}
