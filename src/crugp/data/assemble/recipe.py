"""The way from a field's steps to observations: periods, anomalies, thinning, cells."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from crugp.config.data import DataSettings
from crugp.data import limits
from crugp.data.assemble.baseline import normals_by_step
from crugp.data.assemble.correlated import ErrorMatrices
from crugp.data.assemble.ledger import Fate, Ledger
from crugp.data.assemble.record import Record, Tally
from crugp.data.combine import ValueLayers, mean_over_places
from crugp.data.covariates import NamedCovariate, months_by_step
from crugp.data.field import Field
from crugp.data.space import cells
from crugp.data.space.places import Floats, Grid, Indices, Points, resolve_region
from crugp.data.time.periods import Period, plan_periods
from crugp.errors import InputError


class Recipe:
    """Decides everything once; then `make` gives any periods, in any order or process."""

    def __init__(
        self,
        field: Field,
        companions: Mapping[str, Field],
        covariates: Mapping[str, NamedCovariate],
        settings: DataSettings,
    ) -> None:
        self.settings, self.covariates = settings, covariates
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

        self.places = whole = self.record.cut.places
        self.names = list(self.record.names)
        self.stations: Indices | None = None
        self.truth_points: Points | None = None
        if settings.thin:
            self.stations, self.held_out = self._thin(settings.thin)
            chosen = whole.points().take(self.stations)
            self.places = Points(chosen.lon, chosen.lat)
            self.truth_points = whole.points().take(self.held_out)
            self.names += ["truth", *(f"truth_{key}" for key in covariates)]
        self.cell: Indices | None = None
        if settings.grid:
            self._plan_cells(grid or cells.cells_holding(whole.points(), settings.grid, "grid"))
        self.extent = (whole if settings.thin and not settings.grid else self.places).extent

    def make(self, periods: Sequence[Period], ledger: Ledger | None = None) -> ValueLayers:
        """Each layer as (period, place)."""
        tally = Tally(len(periods), self.record.size) if ledger else None
        layers, truth = self.period_means(periods, tally), {}
        is_repeat = self._repeats(layers["observed"])
        for values in layers.values():
            values[is_repeat] = np.nan
        if ledger and tally:
            ledger.add(periods, self._fates(periods, layers["observed"], is_repeat, tally), tally)
        if self.stations is not None:
            truth["truth"] = layers["observed"][:, self.held_out]
            truth |= {f"truth_{key}": layers[key][:, self.held_out] for key in self.covariates}
            layers = {name: values[:, self.stations] for name, values in layers.items()}
        if self.cell is not None:
            layers = mean_over_places(layers, self.cell, self.weights, self.size("observed"))
        limits.check(
            np.isfinite(layers["observed"]).sum(axis=1).max(),
            limits.OBSERVATIONS,
            f"{self.record.field.origin}: observations in one field",
            "Average them with `grid`, or set a smaller `region`.",
        )
        return layers | truth

    def size(self, name: str) -> int:
        return len(self.held_out) if name.startswith("truth") else math.prod(self.places.shape)

    def error_covariance(self, errors: ErrorMatrices, period: Period) -> Floats:
        """Among the places of the observations, with zeros for those that have no value."""
        observed, size = self.period_means([period])["observed"], self.size("observed")
        sources = np.arange(self.record.size) if self.stations is None else self.stations
        into = np.arange(size) if self.cell is None else self.cell
        is_used = (np.isfinite(observed) & ~self._repeats(observed))[0, sources] & (into >= 0)
        if not is_used.any():
            return np.zeros((size, size))
        sources, into = sources[is_used], into[is_used]
        seen = self.record.seen(period.steps, self.normals)[:, sources]
        weights = np.ones(len(into)) if self.cell is None else self.weights[is_used]
        shares = weights / np.bincount(into, weights)[into]
        mean = csr_array((shares, (into, np.arange(len(into)))), (size, len(into)))
        matrix = mean @ (mean @ errors.of_means(period.steps, sources, seen)).T
        return matrix if self.cell is None else (matrix + matrix.T) / 2

    def period_means(self, periods: Sequence[Period], tally: Tally | None = None) -> ValueLayers:
        groups = [period.steps for period in periods]
        return self.record.means(groups, self._needed(periods), self.normals, tally=tally)

    def why_empty(self) -> InputError:
        """Name the step at which the only period lost all its values."""
        record, period = self.record, self.plan.periods[0]
        start = f"{record.field.origin}: no observations" + (
            f" in {period.label}" if period.label else ""
        )
        number = np.zeros(record.size, int)
        for step in period.steps:
            number += np.isfinite(record.read(np.array([step]))[0])
        most = number.max()
        if record.field.steps and not len(period.steps):
            return InputError(
                f"{start}: the record ({record.field.steps.span}) has no step then. Choose other "
                "`years` or `months`."
            )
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
        self.period_means([period], tally)
        if tally.lacking.any():
            return InputError(
                f"{start}: none has all the `covariates`. Check that those cover the data's "
                "places and dates."
            )
        if self.normals is not None:
            return InputError(f"{start}: no place has data in the `baseline` too. Choose another.")
        return InputError(f"{start}: they all lie outside the `region`. Widen it.")

    def _needed(self, periods: Sequence[Period]) -> list[int]:
        return [period.needed(self.settings.min_fraction) for period in periods]

    def _repeats(self, observed: Floats) -> np.ndarray:
        """Values that copy another at their place, as when a station is listed under two names."""
        is_repeat, places = np.zeros(observed.shape, bool), self.record.cut.places
        if isinstance(places, Points) and not places.cell_size:
            is_new = np.r_[True, (np.diff(places.lon) != 0) | (np.diff(places.lat) != 0)]
            place = np.cumsum(is_new)
            shared = np.flatnonzero(np.bincount(place)[place] > 1)
            periods, columns = np.nonzero(~np.isnan(observed[:, shared]))
            at = periods, shared[columns]
            keys = pd.DataFrame({"period": periods, "place": place[at[1]], "value": observed[at]})
            is_repeat[at] = keys.duplicated()
        return is_repeat

    def _fates(
        self, periods: Sequence[Period], observed: Floats, is_repeat: np.ndarray, tally: Tally
    ) -> np.ndarray:
        fates = np.full(observed.shape, Fate.NO_NORMAL, np.int8)
        fates[tally.lacking > 0] = Fate.NO_COVARIATE
        fates[tally.read < np.array(self._needed(periods))[:, None]] = Fate.TOO_FEW_STEPS
        fates[tally.read == 0] = Fate.NO_VALUE
        fates[is_repeat] = Fate.REPEATED
        is_kept = np.full(self.record.size, self.stations is None)
        if self.stations is not None:
            is_kept[self.stations] = True
        return np.where(np.isnan(observed), fates, np.where(is_kept, Fate.USED, Fate.HELD_OUT))

    def _thin(self, count: int) -> tuple[Indices, Indices]:
        """Draw stations among the places that have a value in the first field with any."""
        for period in self.plan.periods:
            seen = np.flatnonzero(np.isfinite(self.period_means([period])["observed"][0]))
            if len(seen):
                break
        else:
            raise self.why_empty()
        if count >= len(seen):
            raise InputError(
                f"{self.record.field.origin}: `thin` is {count}, but the field has {len(seen)} "
                "values. Keep fewer, so that some are left to score on."
            )
        points = self.places.points().take(seen)
        seen = seen[np.lexsort((points.lon, points.lat))]
        drawn = np.zeros(len(seen), bool)
        drawn[np.random.default_rng(self.settings.seed).choice(len(seen), count, replace=False)] = (
            True
        )
        return seen[drawn], seen[~drawn]

    def _plan_cells(self, grid: Grid) -> None:
        places, size = self.places, self.settings.grid or 0
        if isinstance(places, Grid) and size < 0.99 * max(places.lon.spacing, places.lat.spacing):
            raise InputError(
                f"{self.record.field.origin}: `grid` is {size:g}°, finer than its cells of "
                f"{places.lon.spacing:g}° × {places.lat.spacing:g}°. For a finer map, set `target`."
            )
        self.cell = cells.cell_of(places.points(), grid)
        self.weights = places.areas() if isinstance(places, Grid) else np.ones(len(self.cell))
        self.places = grid
        self.names = list(dict.fromkeys([*self.names, "counts"]))
