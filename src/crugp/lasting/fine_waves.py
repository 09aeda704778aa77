"""A few plane waves that stand for the remainder, to tell how alike two steps' errors in it are.

Much of the error of an area's mean is the fine weather at the places that happened to be seen. If
those differ from month to month, as ships' do, that error does not last however long the weather
does. The errors that two steps make of these waves correlate as those of the remainder would.
"""

from functools import lru_cache

import numpy as np

from crugp.model.geometry import Array
from crugp.model.sites import Fingerprinted

# So many waves tell a correlation to within about 0.1, and one of two like networks exactly.
WAVES = 96
# Their wavelengths in spacings of the modes' nodes: from the finest mode's to a station's own.
_LONGEST = 4.0
_SHORTEST = 0.1


def waves_at(embedded: Array, spacing: float) -> Array:
    """Return the waves at some embedded places, shaped (place, wave). `spacing` is in km."""
    directions, phases = _directions_and_phases()
    wavenumbers = 2 * np.pi / (spacing * np.geomspace(_LONGEST, _SHORTEST, WAVES))
    return np.cos((embedded @ (directions * wavenumbers) + phases).astype(np.float32))


@lru_cache(maxsize=64)
def mean_of_waves(cells: Fingerprinted, weight_bytes: bytes, spacing: float) -> Array:
    """Return each wave's weighted mean over some cells. The weights are bytes, to be a key."""
    return np.frombuffer(weight_bytes) @ waves_at(cells.sites.embedded, spacing)


@lru_cache(maxsize=1)
def _directions_and_phases() -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((3, WAVES))
    return directions / np.linalg.norm(directions, axis=0), rng.uniform(0, 2 * np.pi, WAVES)
