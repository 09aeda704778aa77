"""The targets of a map, as sites."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from crugp.analysis.steps import cells_of, points_of
from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.model.sites import Sites

_MOST_MEMBER_VALUES = 500_000_000


@dataclass(frozen=True)
class MapTargets:
    """The `sites` to predict at, in the order of a flattened field."""

    sites: Sites

    @classmethod
    def of(cls, layout: xr.Dataset, settings: Analysis) -> "MapTargets":
        points = points_of(layout)
        if len(points) * settings.members > _MOST_MEMBER_VALUES:
            raise InputError(
                f"{settings.members:,} members of {len(points):,} targets pass the limit of "
                f"{_MOST_MEMBER_VALUES:,} values a step. Ask for fewer members or a coarser target."
            )
        if settings.support == "point":
            return cls(Sites.on_sphere(points).shared())
        if "point" in layout.dims:
            raise InputError(
                "support: cell needs a longitude-latitude grid to map onto, and the target is a "
                "list of points. Set `target` to a spacing in degrees."
            )
        return cls(Sites.in_cells(*cells_of(layout), counts=np.inf).shared())

    def __len__(self) -> int:
        return len(self.sites)
