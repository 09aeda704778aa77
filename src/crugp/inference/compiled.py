"""The one way that inner loops are compiled. Importing this imports Numba.

A loop is compiled at its first use after installing, while the user waits. Plain loops over arrays
that the caller made compile in a fraction of a second. Making an array inside one takes longer, and
assigning an array to a slice takes seconds, for the sake of its error message.
"""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numba import njit

log = logging.getLogger(__name__)

_jit = partial(
    njit,
    nogil=True,
    error_model="numpy",
    # Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
    fastmath={"reassoc", "contract"},
    # No loop is called from C, so that entrance need not be compiled.
    no_cfunc_wrapper=True,
)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function when it is first called, and keep the result on disk where that can be."""
    try:
        return _jit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it may write in.
        _say_uncached()
        return _jit(cache=False)(function)


@cache
def _say_uncached() -> None:
    log.info("Compiling afresh, as no cache can be written. Set NUMBA_CACHE_DIR to keep one.")
