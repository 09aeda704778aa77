"""The targets of a map, as sites."""

from dataclasses import dataclass

import numpy as np

from crugp.config.analysis import Analysis
from crugp.data.assemble.layout import places_of
from crugp.data.targets import Targets
from crugp.errors import InputError
from crugp.model.geometry import Index
from crugp.model.sites import Sites
from crugp.steps.places import cells_of, points_of

_MOST_MEMBER_VALUES = 500_000_000  # 4 GB while one step is simulated.


@dataclass(frozen=True)
class MapTargets:
    """The `sites` to predict at, which are the targets of a flattened field that `is_mapped`.

    Its length is that of the whole field.
    """

    sites: Sites
    is_mapped: Index

    @classmethod
    def of(cls, targets: Targets, settings: Analysis, step: int = 0) -> "MapTargets":
        """The targets that lie in the domain and have every covariate at this step."""
        layout = targets.layout
        points = points_of(layout)
        if len(points) * settings.members > _MOST_MEMBER_VALUES:
            raise InputError(
                f"{settings.members:,} members of {len(points):,} targets pass the limit of "
                f"{_MOST_MEMBER_VALUES:,} values a step. Ask for fewer members or a coarser target."
            )
        if settings.support == "point":
            sites = Sites.on_sphere(points)
        elif "point" in layout.dims:
            raise InputError(
                "support: cell needs a longitude-latitude grid to map onto, and the target is a "
                "list of points. Set `target` to a spacing in degrees."
            )
        else:
            sites = Sites.in_cells(*cells_of(layout), counts=np.inf)
        is_mapped = targets.is_inside
        if targets.covariates:
            places = places_of(layout)
            columns = targets.covariates_at(places.points() if sites.is_exact else places, step)
            is_mapped = is_mapped & np.isfinite(columns).all(1)
            sites = sites.with_layers(covariates=columns)
        if not is_mapped.all():
            sites = sites[is_mapped]
        return cls(sites.shared(), is_mapped)

    def __len__(self) -> int:
        return len(self.is_mapped)

    def sites_where(self, is_wanted: Index) -> Sites:
        """The sites of those mapped targets that are marked in a flattened field."""
        rows = is_wanted[self.is_mapped]
        return self.sites if rows.all() else self.sites[rows]

    def spread(self, values: Index) -> Index:
        """Turn values whose last axis runs over the sites into fields, with NaN elsewhere."""
        if len(self.sites) == len(self):
            return values
        fields = np.full((*values.shape[:-1], len(self)), np.nan, values.dtype)
        fields[..., self.is_mapped] = values
        return fields
