"""The latitude zones by which skill and the persistence of errors are reported."""

import numpy as np

from crugp.model.geometry import Array, Index

ZONES = ("south of 55S", "55S to 23.5S", "tropics", "23.5N to 55N", "north of 55N")


def zone_of(latitudes: Array) -> Index:
    """The index in `ZONES` of each latitude. One on a border counts towards the equator.

    >>> [ZONES[k] for k in zone_of(np.array([-60, -23.5, 55, 57.5]))]
    ['south of 55S', 'tropics', '23.5N to 55N', 'north of 55N']
    """
    zones_from_the_tropics = np.searchsorted([23.5, 55], np.abs(latitudes))
    return ZONES.index("tropics") + np.sign(latitudes).astype(int) * zones_from_the_tropics
