"""What was learned: the sd by season, the correlation round a few places, and the years."""

import calendar
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from crugp.covariance.learned.model import Era, Learned
from crugp.covariance.learned.terms import learned_terms
from crugp.covariance.total import Covariance
from crugp.learning.eras import BEYOND_THE_ENDS
from crugp.model.sites import Sites
from crugp.output.figures import labels, scales
from crugp.output.figures.charts import new_chart
from crugp.output.figures.footprints import GridFootprint, Places, PointFootprint, take
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import values_at
from crugp.output.figures.sheet import Panel, compose
from crugp.output.figures.style import COLOURS
from crugp.output.learned_file import learned_of

# The covariance is evaluated anew at each place. It is smooth, so more would only cost time.
_MOST_PLACES = 20_000
# The correlation is mapped round three anchors, at these ranks from the most variable to the least.
# The very ends are avoided, as they tend to be freaks.
_RANKS = np.linspace(0.04, 0.96, 3)
# A lone anchor shows only the background. So the fifth that are farthest from their dozen nearest
# are never chosen.
_NEIGHBOURS = 12
_LONELY_QUANTILE = 0.8
_CORRELATION = scales.Scale("RdBu_r", low=-1.0, high=1.0)


class LearnedMaps:
    """The figures of a learned covariance. Each is None unless the analysis has one."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas = atlas
        self.results = atlas.results

    def sd(self) -> Figure | None:
        """Map the field's standard deviation in the first season and in the opposite one."""
        learned = self._learned
        if learned is None:
            return None
        half_a_year = max(len(learned.months) // 2, 1)
        months = learned.months[::half_a_year][:2].tolist()
        fields = [self._at_every_place(self._sd(learned, month)) for month in months]
        scale = scales.for_spread(np.concatenate(fields))
        label = labels.with_units("Standard deviation", self.results.units)
        panels = [
            Panel(calendar.month_name[month] or "Every year", self._places, field, scale, label)
            for month, field in zip(months, fields, strict=True)
        ]
        return compose(self.atlas.basemap, self._heading("learned standard deviation"), panels)

    def correlation(self) -> Figure | None:
        """Map the correlation of the field with each of a few places, in the first season."""
        learned = self._learned
        if learned is None:
            return None
        month = int(learned.months[0])
        covariance = _covariance(learned, month)
        no_parameters = covariance.named(())
        sd = self._sd(learned, month)
        panels = []
        for row in self._centres(learned):
            cross = covariance.cross(self._sites[row : row + 1], self._sites, no_parameters)[0]
            centre = self._sites.points[row]
            panel = Panel(
                title=f"With {_position(*centre)}",
                places=self._places,
                values=self._at_every_place(cross / (sd * sd[row])),
                scale=_CORRELATION,
                bar_label="Correlation",
                marks=centre[:, None],
            )
            panels.append(panel)
        heading = self._heading("learned correlation", date=calendar.month_name[month])
        return compose(self.atlas.basemap, heading, panels, marked="the places compared with")

    def eras(self) -> Figure | None:
        """Chart by year how much the field varies, and how noisy its values are."""
        learned = self._learned
        if learned is None or len(learned.years) < 2:
            return None
        figure = new_chart(height=4.0)
        figure.suptitle(self._heading("what changes from year to year"))
        # The file also holds the years just beyond the record, for later runs.
        shown = slice(max(len(learned.years) - BEYOND_THE_ENDS, 2))
        upper, lower = figure.subplots(2, sharex=True)
        for axes, field, title, units in (
            (upper, "scale", "Factor of the standard deviation", ""),
            (lower, "noise", "Further noise of one station, as an sd", self.results.units),
        ):
            root = np.sqrt(learned.eras[shown, Era._fields.index(field)])
            axes.plot(learned.years[shown], root, color=COLOURS["hmc"])
            axes.set_title(labels.with_units(title, units))
            axes.set_ylim(0, 1.15 * root.max() or 1)
        lower.set_xlabel("Year")
        return figure

    @cached_property
    def _learned(self) -> Learned | None:
        """The analysis's learned covariance, if it has one."""
        if not labels.is_learned(self.results.described):
            return None
        saved = self.results.open("covariance")
        return None if saved is None else learned_of(saved)

    @cached_property
    def _places(self) -> Places:
        """The places to map: the targets, thinned or merged if they are many."""
        targets = self.atlas.targets
        excess = targets.centres().shape[1] / _MOST_PLACES
        if isinstance(targets, PointFootprint):
            stride = int(excess) + 1
            return PointFootprint(targets.lon[::stride], targets.lat[::stride])
        size = int(excess**0.5) + 1
        return GridFootprint(_merged(targets.lon_bounds, size), _merged(targets.lat_bounds, size))

    @cached_property
    def _is_mapped(self) -> np.ndarray:
        """Whether each place has an estimate. If none has, all are taken to have one."""
        estimate = values_at(self.results.described["estimate"], self.results.step)
        target_at = self.atlas.targets.locate(*self._places.centres())
        is_mapped = np.isfinite(take(estimate, target_at))
        return is_mapped if is_mapped.any() else np.ones_like(is_mapped)

    @cached_property
    def _sites(self) -> Sites:
        """The places that are mapped, as the covariance takes them."""
        return Sites.on_sphere(self._places.centres().T[self._is_mapped]).shared()

    def _at_every_place(self, values: np.ndarray) -> np.ndarray:
        """Spread one value a site over all the places, with NaN where nothing is mapped."""
        field = np.full(len(self._is_mapped), np.nan)
        field[self._is_mapped] = values
        return field

    def _sd(self, learned: Learned, month: int) -> np.ndarray:
        """Return the field's standard deviation at each site, in that month of a usual year."""
        covariance = _covariance(learned, month)
        return covariance.variance(self._sites, covariance.named(())) ** 0.5

    def _centres(self, learned: Learned) -> list[int]:
        """Return the sites nearest to anchors that vary much, moderately and little."""
        anchors = learned.anchor_sites.embedded
        loneliness = np.sort(cdist(anchors, anchors), axis=1)[:, :_NEIGHBOURS].sum(axis=1)
        in_company = np.flatnonzero(loneliness <= np.quantile(loneliness, _LONELY_QUANTILE))
        ranked = in_company[np.argsort(-learned.sd[0, in_company])]
        chosen = ranked[(_RANKS * len(ranked)).astype(int)]
        nearest = cdist(anchors[chosen], self._sites.embedded).argmin(axis=1)
        return list(dict.fromkeys(nearest.tolist()))  # Two anchors may share a site.

    def _heading(self, subject: str, date: str = "") -> str:
        """Return a figure's heading, which names the quantity before the `subject`."""
        results = self.results
        return labels.heading(results.observations, f"{results.quantity}: {subject}", date)


def _covariance(learned: Learned, month: int) -> Covariance:
    """Return the covariance of the field in that month of a usual year."""
    return Covariance(learned_terms(learned, None, month, is_exact=False, is_mean_known=False))


def _merged(bounds: np.ndarray, size: int) -> np.ndarray:
    """Return the bounds, shaped (n, 2), of cells that each join `size` of the given ones."""
    starts = np.arange(0, len(bounds), size)
    return np.column_stack([bounds[starts, 0], np.maximum.reduceat(bounds[:, 1], starts)])


def _position(lon: float, lat: float) -> str:
    """Write a position as its latitude and longitude.

    >>> _position(272.5, -7.5)
    '7.5°S, 87.5°W'
    """
    lon = (lon + 180) % 360 - 180
    north_or_south = "S" if lat < 0 else "N"
    east_or_west = "W" if lon < 0 else "E"
    return f"{abs(lat):.4g}°{north_or_south}, {abs(lon):.4g}°{east_or_west}"
