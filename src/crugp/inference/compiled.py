"""The one way that inner loops are compiled. Importing this imports Numba."""

from numba import njit

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
