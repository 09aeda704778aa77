"""What the report says of trends and differences."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.output.change_words import StatedChange, change_title
from crugp.output.figures import labels
from crugp.output.figures.changes import map_name
from crugp.output.figures.results import Results, is_filled

# In years. A record of this length holds two decades that lie apart, and so a change worth asking.
_LONG_RECORD = 25


class ShownChange(NamedTuple):
    """One change, as the leading method found it.

    Attributes
    ----------
    figure
        The name of its figure.
    areas
        The title of each area, with the change of its mean. A map of points has no areas.
    signs
        A sentence on how many places have a change of each sign.
    """

    title: str
    figure: str
    areas: list[tuple[str, StatedChange]]
    signs: str


def shown_changes(results: Results) -> list[ShownChange]:
    """Return each of the analysis's changes, in the order that they were asked for."""
    maps = results.change_maps
    if maps is None:
        return []
    return [
        ShownChange(
            title=change_title(str(label)),
            figure=map_name(position),
            areas=_of_areas(results, position),
            signs=_signs(maps.isel(change=position)),
        )
        for position, label in enumerate(maps["change_name"].values)
    ]


def suggested_changes(results: Results) -> str:
    """Return a `changes` key to suit a long learned record that has none, and else no text."""
    fit = results.described
    if not labels.is_learned(fit) or results.change_maps is not None or "year" not in fit.variables:
        return ""
    years = np.unique(fit["year"].values[is_filled(fit)])
    if len(years) < _LONG_RECORD:
        return ""
    start = years[1]  # The first year may be there only in part.
    return f"changes: [{start}-, last 10 minus {start}-{start + 9}]"


def _of_areas(results: Results, position: int) -> list[tuple[str, StatedChange]]:
    """Return each area's title, with its change at this position by the leading method."""
    changes = results.area_changes
    if changes is None or results.leading_method not in changes["method"]:
        return []
    change = changes.sel({"method": results.leading_method}).isel(change=position)
    label = change["change_name"].item()
    units = labels.typeset(change["change_units"].item())
    numbers = np.column_stack([change["estimate"], change["lower"], change["upper"]]).tolist()
    stated = [StatedChange(label, units, *row) for row in numbers]
    return list(zip(results.area_titles(changes), stated, strict=True))


def _signs(change: xr.Dataset) -> str:
    """Say at how many places one change is surely above zero, surely below, and neither."""
    known = int(change["estimate"].count())
    above = int((change["lower"] > 0).sum())
    below = int((change["upper"] < 0).sum())
    places = "points" if "point" in change.dims else "cells"
    return (
        f"Of {known:,} {places}, the interval lies above zero at {above:,}, below zero at "
        f"{below:,}, and includes zero at {known - above - below:,}."
    )
