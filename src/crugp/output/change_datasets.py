"""The layout of the files of trends and differences, as docs/results.md describes them.

A variable has one `units`, and a file may hold both kinds of change. So a trend is stored as the
change in one decade, which has the data's own units. The coordinate `change_units` spells that out.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.units import DIFFERENCE
from crugp.output.datasets import place_layout

_COMMENT = (
    "A trend is the least-squares change in one decade, and a difference is that between the means "
    "of two periods: see change_kind and change_units. The uncertainty is that from gaps and "
    "errors in the data, and is no test against natural variability."
)
# The coordinates that hold labels. CF wants a dimension's own coordinate to be numbers.
_LABELS = {"change": "change_name", "area": "area_name", "method": "method_name"}


class NamedChange(Protocol):
    """A change's `label`, as `1979-2010`, and its `kind`, `trend` or `difference`."""

    @property
    def label(self) -> str: ...

    @property
    def kind(self) -> str: ...


class ChangeStatistics(NamedTuple):
    """Each change's estimate, its sd and the ends of its interval, in the data's units.

    Each is shaped (change, target) with a grid's targets flattened, or else (change, area).
    """

    estimate: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def change_map_dataset(
    statistics: ChangeStatistics,
    changes: Sequence[NamedChange],
    *,
    targets: xr.Dataset,
    observations: xr.Dataset,
    settings: Analysis,
    origin: Mapping[str, Any],
) -> xr.Dataset:
    """Lay out `<method>_changes.nc`, by (change, lat, lon) or (change, point).

    `targets` is the targets' layout. `origin` has the attributes from `provenance`, and `method`.
    """
    observed = observations["observed"]
    space = ("point",) if "point" in targets.dims else ("lat", "lon")
    shape = (len(changes), *(targets.sizes[dim] for dim in space))
    result = place_layout(targets).assign_coords(_change_coordinates(changes, observed))
    described = _attributes(observed, settings, over_area=settings.support == "cell")
    for name, values in statistics._asdict().items():
        result[name] = ("change", *space), np.reshape(values, shape), described[name]
    if "domain_fraction" in targets:
        result["domain_fraction"] = targets["domain_fraction"].variable
    return result.assign_attrs(origin, title="Trends and differences")


def area_change_dataset(
    by_method: Mapping[str, ChangeStatistics],
    changes: Sequence[NamedChange],
    *,
    share_mapped: Mapping[str, float],
    observations: xr.Dataset,
    settings: Analysis,
    origin: Mapping[str, Any],
) -> xr.Dataset:
    """Lay out `area_changes.nc`, by (method, change, area).

    `share_mapped` names the areas, in order. `origin` has the attributes from `provenance`.
    """
    observed = observations["observed"]
    result = xr.Dataset(coords=_change_coordinates(changes, observed)).assign_coords(
        method_name=("method", list(by_method), {"long_name": "method"}),
        area_name=("area", list(share_mapped), {"long_name": "area"}),
    )
    for name, attrs in _attributes(observed, settings, over_area=True).items():
        values = np.array([getattr(statistics, name) for statistics in by_method.values()])
        result[name] = ("method", "change", "area"), values, attrs
    share_attrs = {"long_name": "share of the area on the map", "units": "1"}
    result["share_mapped"] = "area", list(share_mapped.values()), share_attrs
    return result.assign_attrs(origin, title="Trends and differences of area means")


def area_change_table(area_changes: xr.Dataset) -> pd.DataFrame:
    """Return what `area_changes.csv` holds: a row for each method, change and area."""
    table = by_labels(area_changes).to_dataframe(["method", "change", "area"])
    table = table.rename(columns={"change_kind": "kind", "change_units": "units"})
    return table[["kind", *ChangeStatistics._fields, "units", "share_mapped"]].reset_index()


def by_labels(changes: xr.Dataset) -> xr.Dataset:
    """Index either dataset by its labels, so that `sel(change="1979-2010")` works."""
    for dim, labels in _LABELS.items():
        if labels in changes.variables:
            changes = changes.swap_dims({dim: labels}).rename({labels: dim})
    return changes


def per_decade(units: str) -> str:
    """Return in words the units of a trend in values that have these `units`."""
    return "per decade" if units == "1" else f"{units} per decade"


def _change_coordinates(
    changes: Sequence[NamedChange], observed: xr.DataArray
) -> dict[str, xr.Variable]:
    """Return each change's label, its kind, and its units in words."""
    units = observed.attrs["units"]
    units_of = {"difference": units, "trend": per_decade(units)}
    labels = [change.label for change in changes]
    kinds = [change.kind for change in changes]
    return {
        "change_name": xr.Variable("change", labels, {"long_name": "years of the change"}),
        "change_kind": xr.Variable("change", kinds, {"long_name": "trend or difference"}),
        "change_units": xr.Variable(
            "change", [units_of[kind] for kind in kinds], {"long_name": "units of the change"}
        ),
    }


def _attributes(
    observed: xr.DataArray, settings: Analysis, *, over_area: bool
) -> dict[str, dict[str, str]]:
    """Return the attributes of `estimate`, `sd`, `lower` and `upper`."""
    shared = {"units": observed.attrs["units"], "comment": _COMMENT}
    if "units_metadata" in observed.attrs:
        shared["units_metadata"] = DIFFERENCE
    if over_area:
        shared["cell_methods"] = "area: mean"
    interval = f"{100 * settings.level:g}% interval"
    change = f"change in {observed.attrs['long_name']} (per decade for a trend)"
    long_names = {
        "estimate": change,
        "sd": f"standard deviation of the {change}",
        "lower": f"lower end of the {interval} of the {change}",
        "upper": f"upper end of the {interval} of the {change}",
    }
    return {name: {"long_name": text} | shared for name, text in long_names.items()}
