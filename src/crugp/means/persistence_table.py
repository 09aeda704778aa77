"""How long errors last, as the correlations that `persistence.csv` holds."""

import numpy as np
import pandas as pd

from crugp.lasting.persistence import Persistence
from crugp.lasting.timescales import fading
from crugp.steps.zones import ZONES, zone_of

_LAGS = np.arange(1, 12)  # In months.
# A block is about a sixteenth of the map, and its mean is made of about so many of the modes.
_MODES_OF_A_BLOCK = 44


def persistence_table(persistences: dict[str, Persistence]) -> pd.DataFrame:
    """Each method's correlations by scale, zone and lag.

    Those at a `place` are the remainder's, and those over a `block` the broader modes'. A zone that
    lies outside the region gets the whole region's.
    """
    rows = []
    for method, persistence in persistences.items():
        shapes = (persistence.probes @ persistence.rotation)[:, :_MODES_OF_A_BLOCK]
        of_modes = shapes**2 @ persistence.mode_shares[:_MODES_OF_A_BLOCK]
        in_zone = zone_of(persistence.nodes[:, 1]) == np.arange(len(ZONES))[:, None]
        in_zone[~in_zone.any(1)] = True
        for scale, at_nodes in (("place", persistence.remainder_shares), ("block", of_modes)):
            shares = in_zone @ at_nodes
            by_zone = shares @ fading(_LAGS.astype(float)) / shares.sum(1, keepdims=True)
            for (zone, lag), correlation in np.ndenumerate(by_zone):
                rows.append((method, scale, ZONES[zone], _LAGS[lag], correlation))
    return pd.DataFrame(rows, columns=["method", "scale", "zone", "lag", "correlation"])
