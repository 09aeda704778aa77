"""The one way that inner loops are compiled. Importing this imports Numba."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numba import njit

log = logging.getLogger(__name__)

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_jit = partial(njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return _jit(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it may write in.
        _say_uncached()
        return _jit(cache=False)(function)


@cache
def _say_uncached() -> None:
    log.info("Compiling afresh, as no cache can be written. Set NUMBA_CACHE_DIR to keep one.")
