"""`functools.cached_property`, less the lock by which Python 3.11 makes threads take turns."""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        lock = property(lambda self: nullcontext(), lambda self, lock: None)
