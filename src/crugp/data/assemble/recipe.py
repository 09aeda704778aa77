"""The way from a field's steps to observations.

In order: cut to the `region`, take away the normals of the `baseline`, average over each period,
drop repeated values, `thin` to some stations, and average into the cells of `grid`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from crugp.config.data import DataSettings
from crugp.data import limits
from crugp.data.assemble.baseline import normals_by_step
from crugp.data.assemble.correlated import ErrorMatrices
from crugp.data.assemble.cut import number_places
from crugp.data.assemble.ledger import Fate, Ledger
from crugp.data.assemble.plan import plan_periods
from crugp.data.assemble.record import Record, Tally
from crugp.data.combine import ValueLayers, mean_over_places
from crugp.data.covariates import NamedCovariate, months_by_step
from crugp.data.field import Field
from crugp.data.space import cells
from crugp.data.space.places import Floats, Grid, Indices, Points, resolve_region
from crugp.data.time.periods import Period
from crugp.errors import InputError

# `grid` may be as small as this share of the source's spacing, which may have been rounded.
_FINEST_GRID = 0.99


class _Thinning(NamedTuple):
    """The record's places that `thin` keeps as stations, and those that it leaves to score on."""

    stations: Indices
    held_out: Indices


class _Gridding(NamedTuple):
    """For each place that `grid` averages, its flat cell, or -1, and its weight in that cell."""

    cell: Indices
    weights: Floats


class Recipe:
    """Decides everything once, so that `make` can give any periods, in any order or process.

    `places` are those of the observations, `names` their variables, and `extent` the region to
    map by default. `truth_points` are the places that `thin` holds out.
    """

    def __init__(
        self,
        field: Field,
        companions: Mapping[str, Field],
        covariates: Mapping[str, NamedCovariate],
        settings: DataSettings,
    ) -> None:
        self.settings = settings
        self.covariates = covariates
        region = resolve_region(settings.region) if settings.region else None
        grid = None
        if settings.grid and region:
            # A cell at the region's edge is the mean of all that lies in it.
            grid = cells.cells_centred_in(region, settings.grid, "grid")
            region = grid.extent
        self.record = Record(field, companions, region, pad=not (settings.grid or settings.thin))
        self.plan = plan_periods(field, settings, self.record.has_data)
        for key, named in covariates.items():
            months = months_by_step(self.plan.season.steps) if self.plan.season else [()]
            self.record.add_covariate(key, named, settings.min_fraction, months)
        self.normals = normals_by_step(self.record, self.plan, settings)

        whole = self.record.cut.places
        self.places = whole
        self.extent = whole.extent
        self.names = list(self.record.names)
        self.truth_points: Points | None = None
        self._thinning: _Thinning | None = None
        self._gridding: _Gridding | None = None
        if settings.thin:
            self._thinning = self._draw_stations(settings.thin)
            chosen = whole.points().take(self._thinning.stations)
            self.places = Points(chosen.lon, chosen.lat)  # No longer cells, so they have no size.
            self.truth_points = whole.points().take(self._thinning.held_out)
            self.names += ["truth", *(f"truth_{key}" for key in covariates)]
        if settings.grid:
            grid = grid or cells.cells_holding(whole.points(), settings.grid, "grid")
            self._gridding = self._assign_cells(grid, settings.grid)
            self.places = grid
            self.extent = grid.extent
            if "counts" not in self.names:
                self.names.append("counts")

    def make(self, periods: Sequence[Period], ledger: Ledger | None = None) -> ValueLayers:
        """Return each of the `names` as (period, place), and tell any `ledger` what was lost."""
        tally = Tally(len(periods), self.record.size) if ledger else None
        layers = self._period_means(periods, tally)
        is_repeat = self._repeats(layers["observed"])
        for values in layers.values():
            values[is_repeat] = np.nan
        if ledger and tally:
            ledger.add(periods, self._fates(periods, layers["observed"], is_repeat, tally), tally)

        truth = {}
        if self._thinning:
            stations, held_out = self._thinning
            truth["truth"] = layers["observed"][:, held_out]
            truth |= {f"truth_{key}": layers[key][:, held_out] for key in self.covariates}
            layers = {name: values[:, stations] for name, values in layers.items()}
        if self._gridding:
            cell, weights = self._gridding
            layers = mean_over_places(layers, cell, weights, self.size("observed"))
        limits.check(
            count=np.isfinite(layers["observed"]).sum(axis=1).max(),
            limit=limits.OBSERVATIONS,
            what=f"{self.record.field.origin}: observations in one field",
            mend="Average them with `grid`, or set a smaller `region`.",
        )
        return layers | truth

    def size(self, name: str) -> int:
        """Return how many places one of the `names` has."""
        if self._thinning and name.startswith("truth"):
            return len(self._thinning.held_out)
        return math.prod(self.places.shape)

    def error_covariance(self, errors: ErrorMatrices, period: Period) -> Floats:
        """Return the covariance of one period's errors among the `places`, as (place, place).

        It is A C Aᵀ, where C is the covariance among the record's places, and A holds each one's
        share in each observation. Places without a value have zeros.
        """
        size = self.size("observed")
        sources = self._thinning.stations if self._thinning else np.arange(self.record.size)
        cell, weights = self._gridding or _Gridding(np.arange(size), np.ones(size))
        observed = self._period_means([period])["observed"]
        has_value = (np.isfinite(observed) & ~self._repeats(observed))[0]
        is_used = has_value[sources] & (cell >= 0)
        if not is_used.any():
            return np.zeros((size, size))
        sources = sources[is_used]
        cell = cell[is_used]
        weights = weights[is_used]

        seen = self.record.seen(period.steps, self.normals)[:, sources]
        among_sources = errors.of_means(period.steps, sources, seen)
        shares = weights / np.bincount(cell, weights)[cell]
        averaging = csr_array((shares, (cell, np.arange(len(cell)))), shape=(size, len(cell)))
        matrix = averaging @ (averaging @ among_sources).T
        # Sums over cells round differently on the two sides of the diagonal.
        return (matrix + matrix.T) / 2 if self._gridding else matrix

    def why_empty(self) -> InputError:
        """Return the error that names the stage at which the first period lost all its values."""
        record = self.record
        period = self.plan.periods[0]
        start = f"{record.field.origin}: no observations"
        if period.label:
            start += f" in {period.label}"
        if record.field.steps and not len(period.steps):
            return InputError(
                f"{start}: the record ({record.field.steps.span}) has no step then. Choose other "
                "`years` or `months`."
            )
        steps_with_value = np.zeros(record.size, int)
        for step in period.steps:
            steps_with_value += np.isfinite(record.read(np.array([step]))[0])
        most = steps_with_value.max()
        if not most:
            return InputError(
                f"{start}: {record.field.name} is missing throughout the region. Choose another "
                "`region`, period or `variable`."
            )
        if most < period.needed(self.settings.min_fraction):
            return InputError(
                f"{start}: no place has more than {most} of its {period.expected} steps, and "
                f"`min_fraction` is {self.settings.min_fraction:g}. Lower it, or set `years` and "
                "`months` to what the data cover."
            )
        tally = Tally(1, record.size)
        self._period_means([period], tally)
        if tally.lacking.any():
            return InputError(
                f"{start}: none has all the `covariates`. Check that those cover the data's "
                "places and dates."
            )
        if self.normals is not None:
            return InputError(f"{start}: no place has data in the `baseline` too. Choose another.")
        return InputError(f"{start}: they all lie outside the `region`. Widen it.")

    def _period_means(self, periods: Sequence[Period], tally: Tally | None = None) -> ValueLayers:
        """Return each layer as (period, place) at the record's places, before `thin` or `grid`."""
        groups = [period.steps for period in periods]
        return self.record.means(groups, self._needed(periods), self.normals, tally=tally)

    def _needed(self, periods: Sequence[Period]) -> list[int]:
        return [period.needed(self.settings.min_fraction) for period in periods]

    def _repeats(self, observed: Floats) -> np.ndarray:
        """Mark values that copy another at their place, as when a station has two names."""
        is_repeat = np.zeros(observed.shape, bool)
        places = self.record.cut.places
        if not isinstance(places, Points) or places.cell_size:
            return is_repeat
        place = number_places(places)
        sharing = np.flatnonzero(np.bincount(place)[place] > 1)
        periods, among_sharing = np.nonzero(~np.isnan(observed[:, sharing]))
        stations = sharing[among_sharing]
        reports = pd.DataFrame(
            {"period": periods, "place": place[stations], "value": observed[periods, stations]}
        )
        is_repeat[periods, stations] = reports.duplicated()
        return is_repeat

    def _fates(
        self, periods: Sequence[Period], observed: Floats, is_repeat: np.ndarray, tally: Tally
    ) -> np.ndarray:
        """Return the `Fate` of each of the record's places, as (period, place)."""
        # Where several reasons hold, the one that is set last is given.
        why_missing = np.full(observed.shape, Fate.NO_NORMAL, np.int8)
        why_missing[tally.lacking > 0] = Fate.NO_COVARIATE
        why_missing[tally.read < np.array(self._needed(periods))[:, None]] = Fate.TOO_FEW_STEPS
        why_missing[tally.read == 0] = Fate.NO_VALUE
        why_missing[is_repeat] = Fate.REPEATED
        if_present = np.full(self.record.size, Fate.USED)
        if self._thinning:
            if_present[:] = Fate.HELD_OUT
            if_present[self._thinning.stations] = Fate.USED
        return np.where(np.isnan(observed), why_missing, if_present)

    def _draw_stations(self, count: int) -> _Thinning:
        """Draw stations among the places that have a value in the first field with any."""
        for period in self.plan.periods:
            seen = np.flatnonzero(np.isfinite(self._period_means([period])["observed"][0]))
            if len(seen):
                break
        else:
            raise self.why_empty()
        if count >= len(seen):
            raise InputError(
                f"{self.record.field.origin}: `thin` is {count}, but the field has {len(seen)} "
                "values. Keep fewer, so that some are left to score on."
            )
        # Sorted by position, so that the draw does not depend on where a grid's longitudes start.
        points = self.places.points().take(seen)
        seen = seen[np.lexsort((points.lon, points.lat))]
        generator = np.random.default_rng(self.settings.seed)
        is_drawn = np.zeros(len(seen), bool)
        is_drawn[generator.choice(len(seen), count, replace=False)] = True
        return _Thinning(stations=seen[is_drawn], held_out=seen[~is_drawn])

    def _assign_cells(self, grid: Grid, size: float) -> _Gridding:
        """Assign the places to cells of `size` degrees. Finer cells weigh by area, points alike."""
        places = self.places
        cell = cells.cell_of(places.points(), grid)
        if isinstance(places, Points):
            return _Gridding(cell, np.ones(len(cell)))
        if size < _FINEST_GRID * max(places.lon.spacing, places.lat.spacing):
            raise InputError(
                f"{self.record.field.origin}: `grid` is {size:g}°, finer than its cells of "
                f"{places.lon.spacing:g}° × {places.lat.spacing:g}°. For a finer map, set `target`."
            )
        return _Gridding(cell, places.areas())
