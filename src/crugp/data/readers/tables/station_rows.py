"""Which rows of a table belong to one station, and whether they can be told apart."""

import logging

import numpy as np
import pandas as pd

from crugp.data.field import listing
from crugp.data.readers.tables.numbers import is_missing
from crugp.data.space.places import Floats, Indices, wrap
from crugp.errors import InputError

log = logging.getLogger(__name__)

_FURTHEST_MOVE = 0.5  # degrees of arc
_MANY_ROWS = 5


def station_numbers(names: pd.DataFrame, once_in: Indices | None = None) -> Indices | None:
    """From the first column with names that recur, rather than row numbers. -1 is no name.

    A column that is not headed as names must also have each name at most `once_in` a date.
    """
    for column in names:
        if names[column].nunique() <= len(names) / 2:
            numbers = pd.factorize(names[column].mask(is_missing(names[column])), sort=True)[0]
            if once_in is None:
                return numbers
            if numbers.min() >= 0 and pd.MultiIndex.from_arrays([numbers, once_in]).is_unique:
                return numbers
    return None


def settled(
    lon: Floats, lat: Floats, station: Indices, days: Floats, last_day: float, origin: str
) -> tuple[Floats, Floats]:
    """Put a station that moved a little where it stood on `last_day`, so its record stays whole.

    A ship keeps its track, and so does a name that is in two places at once.
    """
    # Before that day the latest row is best; after it, the earliest.
    rank = np.where(days <= last_day, last_day - days, 1e9 + days)
    order = np.lexsort((rank, station))
    _, starts, own = np.unique(station[order], return_index=True, return_inverse=True)
    home = np.empty(len(lon), np.intp)
    home[order] = order[starts][own]
    distance = np.hypot(wrap(lon - lon[home]) * np.cos(np.radians(lat)), lat - lat[home])
    if not distance.any():
        return lon, lat

    visits = pd.DataFrame({"station": station, "day": days, "lon": wrap(lon), "lat": lat})
    # The old site and the new may overlap for a while.
    is_twin = visits.drop_duplicates().duplicated(["station", "day"]).reindex(visits.index).eq(True)
    is_two = is_twin.groupby(station).transform("mean") > 0.2
    reach = pd.Series(distance).mask(is_two, np.inf).groupby(station).transform("max").to_numpy()
    network = np.hypot(np.ptp(wrap(lon - lon[0])) * np.cos(np.radians(lat[0])), np.ptp(lat))
    limit = min(_FURTHEST_MOVE, max(network / 10 * (len(starts) > 1), 0.02))
    moved = (station >= 0) & (reach > 0) & (reach <= limit)
    if moved.any():
        log.warning(
            "%s: %d stations move, by up to %.2g km. Each is one station, at its latest position "
            "in the `years`.",
            *(origin, len(np.unique(station[moved])), 111.2 * reach[moved].max()),
        )
    if roving := len(np.unique(station[reach > limit])):
        log.info("%s: %d names are at places far apart, each taken on its own.", origin, roving)
    return np.where(moved, lon[home], lon), np.where(moved, lat[home], lat)


def check_one_level(visits: pd.DataFrame, levels: pd.DataFrame, origin: str) -> None:
    for name in levels:
        with_level = visits.assign(level=levels[name].to_numpy())
        if with_level.duplicated().sum() < visits.duplicated().sum():
            labels = levels[name].unique().tolist()
            raise InputError(
                f"{origin}: places have several values of {name}: {listing(labels)}. "
                f"Choose one with `select`, as {name}={labels[0]}, or remove the column."
            )


def check_not_pooled(
    visits: pd.DataFrame, cells: pd.DataFrame, is_dated: bool, origin: str
) -> None:
    """Stop at many rows of one station that nothing dates. `cells` holds the unused columns."""
    group = visits.groupby([name for name in visits if name != "value"], dropna=False).ngroup()
    sizes = group[~visits.duplicated()].value_counts()
    if sizes.mean() < _MANY_ROWS - 1 and sizes[sizes >= 2 * _MANY_ROWS].sum() <= sizes.sum() / 4:
        for name in cells if sizes.median() > 1 else ():
            pairs = pd.DataFrame({"group": group, "label": cells[name].to_numpy()})
            if cells[name].nunique() == sizes.max() and not pairs.duplicated().any():
                log.warning(
                    "%s: places have a row for each %s (%s), and all are pooled. If that is not "
                    "meant, choose one with `select`.",
                    *(origin, name, listing(cells[name].unique())),
                )
        return
    varying = [name for name in cells if cells[name].groupby(group.to_numpy()).nunique().max() > 1]
    hint = f" They differ in {listing(varying)}." if varying else ""
    fault, heading = (
        ("one place and date", "month, day or hour") if is_dated else ("one place", "date or year")
    )
    raise InputError(
        f"{origin}: up to {sizes.max():,} rows are at {fault}, and no column dates them.{hint} "
        f"Head the right column {heading}, keep one value with `select`, or average the rows."
    )
