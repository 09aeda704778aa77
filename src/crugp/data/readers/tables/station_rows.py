"""Which rows of a table belong to one station, and whether they can be told apart."""

import logging

import numpy as np
import pandas as pd

from crugp.data.field import listing
from crugp.data.readers.tables.numbers import is_missing
from crugp.data.space.places import Floats, Indices, wrap
from crugp.errors import InputError

log = logging.getLogger(__name__)

# How far a station may move and stay one station, in degrees of arc. It is a tenth of the
# network's width, kept between these two. The lower allows for positions rounded to 0.01°; the
# upper for a move from a town to its airport. More would merge different places of one name.
_MOVE_ALWAYS_ALLOWED = 0.02
_FURTHEST_MOVE = 0.5
_KM_A_DEGREE = 111.2

# An old site and a new one may overlap for a while. A name is two stations if more than this
# share of its rows put it at a second place on the same day.
_MOST_OVERLAP = 0.2

# Two or three rows at one station and date may be rival instruments, but more are likelier a
# series whose dates went unread. So a table is refused if its stations have a mean of this many
# rows a date, or if over a quarter of its rows are in long runs.
_TOO_MANY_ROWS = 4
_LONG_RUN = 10


def station_numbers(names: pd.DataFrame, once_in: Indices | None = None) -> Indices | None:
    """Number each row's station by the first column whose names recur, as row numbers do not.

    A row with no name gets -1, and the result is None if no column will do. For columns that are
    not headed as names, pass each row's date as `once_in`. A column must then name every row, and
    have no name twice on one date.
    """
    for heading in names:
        column = names[heading]
        if column.nunique() > len(names) / 2:
            continue
        numbers, _ = pd.factorize(column.mask(is_missing(column)), sort=True)
        if once_in is None:
            return numbers
        if numbers.min() >= 0 and pd.MultiIndex.from_arrays([numbers, once_in]).is_unique:
            return numbers
    return None


def settled(
    lon: Floats, lat: Floats, station: Indices, days: Floats, last_day: float, origin: str
) -> tuple[Floats, Floats]:
    """Return the rows' positions, with a station that moved a little where it was on `last_day`.

    Its record then stays whole. A ship keeps its track, and so does a name that is in two places
    at once. Each array has a value for each row, and the days count from 1850.
    """
    home = _home_rows(station, days, last_day)
    distance = np.hypot(wrap(lon - lon[home]) * np.cos(np.radians(lat)), lat - lat[home])
    if not distance.any():
        return lon, lat

    distance[_is_in_two_places(lon, lat, station, days)] = np.inf
    furthest = pd.Series(distance).groupby(station).transform("max").to_numpy()
    limit = _allowed_move(lon, lat, station)
    has_moved = (station >= 0) & (furthest > 0) & (furthest <= limit)
    if has_moved.any():
        log.warning(
            "%s: %d stations move, by up to %.2g km. Each is one station, at its latest position "
            "in the `years`.",
            origin,
            len(np.unique(station[has_moved])),
            _KM_A_DEGREE * furthest[has_moved].max(),
        )
    roving = len(np.unique(station[furthest > limit]))
    if roving:
        log.info("%s: %d names are at places far apart, each taken on its own.", origin, roving)
    return np.where(has_moved, lon[home], lon), np.where(has_moved, lat[home], lat)


def _home_rows(station: Indices, days: Floats, last_day: float) -> Indices:
    """Return for each row its station's last row up to `last_day`, or else the first after it."""
    rank = np.where(days <= last_day, last_day - days, 1e9 + days)
    order = np.lexsort((rank, station))
    _, starts, own = np.unique(station[order], return_index=True, return_inverse=True)
    home = np.empty(len(station), np.intp)
    home[order] = order[starts][own]
    return home


def _is_in_two_places(lon: Floats, lat: Floats, station: Indices, days: Floats) -> np.ndarray:
    """Say for each row whether its station often reports from two places on one day."""
    visits = pd.DataFrame({"station": station, "day": days, "lon": wrap(lon), "lat": lat})
    is_second_place = visits.drop_duplicates().duplicated(["station", "day"])
    is_second_place = is_second_place.reindex(visits.index, fill_value=False)
    return is_second_place.groupby(station).transform("mean").to_numpy() > _MOST_OVERLAP


def _allowed_move(lon: Floats, lat: Floats, station: Indices) -> float:
    """Return how far a station of this network may move, in degrees of arc."""
    if len(np.unique(station)) == 1:
        return _MOVE_ALWAYS_ALLOWED
    east_to_west = np.ptp(wrap(lon - lon[0])) * np.cos(np.radians(lat[0]))
    width = np.hypot(east_to_west, np.ptp(lat))
    return min(_FURTHEST_MOVE, max(width / 10, _MOVE_ALWAYS_ALLOWED))


def check_one_level(visits: pd.DataFrame, levels: pd.DataFrame, origin: str) -> None:
    """Stop if rows of one place and date differ in a column of `levels`, such as depth.

    `visits` has each row's position and date.
    """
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
    """Stop at many rows of one station that no date tells apart, and perhaps warn of a few.

    `visits` has each row's position, date, station and value. `cells` has its unused columns.
    """
    keys = [name for name in visits if name != "value"]
    group = visits.groupby(keys, dropna=False).ngroup()
    sizes = group[~visits.duplicated()].value_counts()
    rows_in_long_runs = sizes[sizes >= _LONG_RUN].sum()
    if sizes.mean() < _TOO_MANY_ROWS and rows_in_long_runs <= sizes.sum() / 4:
        if sizes.median() > 1:
            _warn_of_pooled_labels(group, sizes.max(), cells, origin)
        return
    varying = [name for name in cells if cells[name].groupby(group.to_numpy()).nunique().max() > 1]
    hint = f" They differ in {listing(varying)}." if varying else ""
    shared = "one place and date" if is_dated else "one place"
    heading = "month, day or hour" if is_dated else "date or year"
    raise InputError(
        f"{origin}: up to {sizes.max():,} rows are at {shared}, and no column dates them.{hint} "
        f"Head the right column {heading}, keep one value with `select`, or average the rows."
    )


def _warn_of_pooled_labels(
    group: pd.Series, most_rows: int, cells: pd.DataFrame, origin: str
) -> None:
    """Warn of each column that labels a group's rows one each, as TMIN and TMAX would."""
    for name in cells:
        pairs = pd.DataFrame({"group": group, "label": cells[name].to_numpy()})
        if cells[name].nunique() == most_rows and not pairs.duplicated().any():
            log.warning(
                "%s: places have a row for each %s (%s), and all are pooled. If that is not "
                "meant, choose one with `select`.",
                origin,
                name,
                listing(cells[name].unique()),
            )
