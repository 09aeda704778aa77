"""Cached properties that threads need not wait for, and that pickles leave out."""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Less the lock by which Python 3.11 makes threads take turns."""

        lock = property(lambda self: nullcontext(), lambda self, lock: None)


def fields_only(instance: Any) -> dict[str, object]:
    """A dataclass's `__getstate__` that leaves out what is cached, so equal ones pickle alike."""
    return {name: getattr(instance, name) for name in instance.__dataclass_fields__}
