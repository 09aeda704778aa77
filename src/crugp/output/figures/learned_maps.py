"""What was learned: the sd by season, the correlation round a few places, and the years."""

import calendar
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from crugp.covariance.learned.model import Learned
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

_MOST_PLACES = 20_000
_CENTRES = 3
_CORRELATION = scales.Scale("RdBu_r", -1.0, 1.0)


class LearnedMaps:
    """Each figure is None unless the analysis has a learned covariance."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.results = atlas, atlas.results

    def sd(self) -> Figure | None:
        if (learned := self._learned) is None:
            return None
        months = learned.months[:: max(len(learned.months) // 2, 1)][:2].tolist()
        fields = [self._shown(self._variances(learned, month) ** 0.5) for month in months]
        scale = scales.for_spread(np.concatenate(fields))
        label = labels.with_units("Standard deviation", self.results.units)
        panels = [
            Panel(calendar.month_name[month] or "Every year", self._places, field, scale, label)
            for month, field in zip(months, fields, strict=True)
        ]
        return compose(self.atlas.basemap, self._heading("learned standard deviation"), panels)

    def correlation(self) -> Figure | None:
        if (learned := self._learned) is None:
            return None
        month, covariance = int(learned.months[0]), self._covariance(learned, learned.months[0])
        sd, none = self._variances(learned, month) ** 0.5, covariance.named(())
        panels = []
        for row in self._centres(learned):
            cross = covariance.cross(self._sites[row : row + 1], self._sites, none)[0]
            centre = self._sites.points[row]
            field, marks = self._shown(cross / (sd * sd[row])), centre[:, None]
            title = f"With {_position(*centre)}"
            panel = Panel(title, self._places, field, _CORRELATION, "Correlation", marks)
            panels.append(panel)
        heading = self._heading("learned correlation", calendar.month_name[month])
        return compose(self.atlas.basemap, heading, panels, marked="the places compared with")

    def eras(self) -> Figure | None:
        if (learned := self._learned) is None or len(learned.years) < 2:
            return None
        figure = new_chart(4.0)
        figure.suptitle(self._heading("what changes from year to year"))
        titles = "Factor of the standard deviation", "Further noise of one station, as an sd"
        # The file also holds the years just beyond the record, for later runs.
        shown = slice(max(len(learned.years) - BEYOND_THE_ENDS, 2))
        columns, panels = np.sqrt(learned.eras[shown, :2]).T, figure.subplots(2, sharex=True)
        for axes, title, units, column in zip(
            panels, titles, ("", self.results.units), columns, strict=True
        ):
            axes.plot(learned.years[shown], column, color=COLOURS["hmc"])
            axes.set_title(labels.with_units(title, units))
            axes.set_ylim(0, 1.15 * column.max() or 1)
        panels[-1].set_xlabel("Year")
        return figure

    @cached_property
    def _learned(self) -> Learned | None:
        if labels.settings_of(self.results.described).get("covariance") != "learned":
            return None
        saved = self.results.open("covariance")
        return None if saved is None else learned_of(saved)

    @cached_property
    def _places(self) -> Places:
        """The targets, or fewer if they are many."""
        targets = self.atlas.targets
        excess = targets.centres().shape[1] / _MOST_PLACES
        if isinstance(targets, PointFootprint):
            return PointFootprint(*targets.centres()[:, :: int(excess) + 1])
        step = int(excess**0.5) + 1
        return GridFootprint(_merged(targets.lon_bounds, step), _merged(targets.lat_bounds, step))

    @cached_property
    def _is_mapped(self) -> np.ndarray:
        results = self.results
        estimate = values_at(results.described["estimate"], results.step)
        mapped = np.isfinite(take(estimate, self.atlas.targets.locate(*self._places.centres())))
        return mapped if mapped.any() else ~mapped

    @cached_property
    def _sites(self) -> Sites:
        return Sites.on_sphere(self._places.centres().T[self._is_mapped]).shared()

    def _shown(self, values: np.ndarray) -> np.ndarray:
        field = np.full(len(self._is_mapped), np.nan)
        field[self._is_mapped] = values
        return field

    def _covariance(self, learned: Learned, month: int) -> Covariance:
        return Covariance(learned_terms(learned, None, month, is_exact=False, is_mean_known=False))

    def _variances(self, learned: Learned, month: int) -> np.ndarray:
        covariance = self._covariance(learned, month)
        return covariance.variance(self._sites, covariance.named(()))

    def _centres(self, learned: Learned) -> list[int]:
        """Targets at anchors that vary much, moderately and little, and have others round them."""
        anchors = learned.anchor_sites.embedded
        company = np.sort(cdist(anchors, anchors), axis=1)[:, :12].sum(1)
        inner = np.flatnonzero(company <= np.quantile(company, 0.8))
        ranked = inner[np.argsort(-learned.sd[0, inner])]
        chosen = ranked[(np.linspace(0.04, 0.96, _CENTRES) * len(ranked)).astype(int)]
        return list(dict.fromkeys(cdist(anchors[chosen], self._sites.embedded).argmin(1).tolist()))

    def _heading(self, subject: str, date: str = "") -> str:
        results = self.results
        return labels.heading(results.observations, f"{results.quantity}: {subject}", date)


def _merged(bounds: np.ndarray, step: int) -> np.ndarray:
    starts = np.arange(0, len(bounds), step)
    return np.column_stack([bounds[starts, 0], np.maximum.reduceat(bounds[:, 1], starts)])


def _position(lon: float, lat: float) -> str:
    """
    >>> _position(272.5, -7.5)
    '7.5°S, 87.5°W'
    """
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):.4g}°{'SN'[int(lat >= 0)]}, {abs(lon):.4g}°{'WE'[int(lon >= 0)]}"
