"""What each map shows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crugp.output.figures import labels, scales
from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import (
    GridFootprint,
    Places,
    PointFootprint,
    places_of,
    region_of,
    regridded,
    take,
)
from crugp.output.figures.labels import METHODS, with_units
from crugp.output.figures.results import Results, caveat, last_filled_step, values_at
from crugp.output.figures.sheet import Panel, compose

# Each method that models location error, and its counterpart that does not.
_PARTNERS = {"kale": "kile", "hmc": "hmc0"}
# The share of a colour bar by which two maps must differ for a reader to see it.
_NOTICEABLE = 0.1


class Atlas:
    """The maps of one analysis, which share a step, a basemap and the field's colour scale.

    Each public method returns one figure, or None if the results do not allow it.
    """

    def __init__(self, results: Results) -> None:
        self.results = results

    @cached_property
    def sites(self) -> Places:
        """The places that may have data."""
        return places_of(self.results.observations)

    @cached_property
    def targets(self) -> Places:
        """The places at which the methods predict."""
        return places_of(self.results.described)

    @cached_property
    def basemap(self) -> Basemap:
        """The map of a region that holds both the sites and the targets."""
        return Basemap(region_of(self.results.observations, self.targets, self.sites))

    def data(self) -> Figure:
        """Map the data from which the gaps are filled."""
        where = "cells" if isinstance(self.sites, GridFootprint) else "points"
        kind = "Model output" if labels.is_model_output(self.results.observations) else "Data"
        title = f"{kind} at {self._marks.shape[1]:,} {where}"
        return self._page([self._field(title, self.sites, self._observed)])

    def comparison(self, adjusted: str, plain: str) -> Figure | None:
        """Map a method that models location error, above what sets it apart from its partner.

        If only one of the two was run, map its estimate and the width of its intervals.
        """
        run = [name for name in (adjusted, plain) if name in self.results.fits]
        if not run:
            return None
        method = run[0]
        fit = self.results.fits[method]
        estimate, width = self._estimate_and_width(method)
        level = labels.level_of(self.results.described)
        name = METHODS[method]
        title = f"{name} estimate{caveat(fit, self.results.step)}"
        top = self._field(title, self.targets, estimate, marks=self._marks)
        if len(run) == 1:
            return self._page([top, self._spread(f"{name} {level} interval", "Width", width)])
        # Taken from the methods' own files, the differences cannot be stale.
        plain_estimate, plain_width = self._estimate_and_width(plain)
        changes = {
            "estimate": estimate - plain_estimate,
            f"{level} interval width": width - plain_width,
        }
        # As in the paper, only the gaps are compared: a change at the data would swamp theirs.
        is_gap = np.isnan(self._read(fit["observed"])) if "observed" in fit else np.False_
        if is_gap.any():
            changes = {kind: np.where(is_gap, change, np.nan) for kind, change in changes.items()}
            top = replace(top, note="Differences are drawn in the gaps only.")
        below = [
            self._difference(f"{name} − {METHODS[plain]}: {kind}", self.targets, change)
            for kind, change in changes.items()
        ]
        return self._page([top, *below])

    def uncertainty(self) -> Figure | None:
        """Map the leading method's sd, unless that would repeat another map, and its constraint."""
        if not self.results.fits:
            return None
        method = self.results.leading_method
        fit = self.results.fits[method]
        sd = self._read(fit["sd"])
        _, width = self._estimate_and_width(method)
        panels = []
        # With no partner to compare, the method's own figure has the width of its intervals.
        is_paired = _PARTNERS.get(method) in self.results.fits
        if is_paired or not widths_follow_sd(width, sd):
            panels.append(self._spread(f"{METHODS[method]} uncertainty", "Standard deviation", sd))
        if "constraint" in fit:
            constraint = Panel(
                title="Constraint by the data",
                places=self.targets,
                values=self._read(fit["constraint"]),
                scale=scales.SHARE,
                bar_label="1 − posterior / prior variance",
            )
            panels.append(constraint)
        return self._page(panels) if panels else None

    def annual(self) -> Figure | None:
        """Map the mean of the last year that has one, and its standard deviation."""
        if not self.results.fits:
            return None
        method = self.results.leading_method
        years = self.results.open(f"{method}_annual")
        if years is None:
            return None
        for step in reversed(range(years.sizes["time"])):
            estimate = values_at(years["estimate"], step)
            if np.isfinite(estimate).any():
                mean = self._field(f"{METHODS[method]} annual mean", self.targets, estimate)
                own_scale = scales.for_field(estimate, labels.is_anomaly(years))
                sd = values_at(years["sd"], step)
                spread = self._spread("Uncertainty", "Standard deviation", sd)
                panels = [replace(mean, scale=own_scale), replace(spread, marks=None)]
                return self._page(panels, date=str(years["year"].values[step]))
        return None

    def truth(self) -> Figure | None:
        """Map the held-out field and, where a target covers it, the error of the estimate."""
        held_out = self.results.observations
        if "truth" not in held_out or not held_out["truth"].size:
            return None
        points = PointFootprint(held_out["truth_lon"].values, held_out["truth_lat"].values)
        truth = self._read(held_out["truth"])
        places, point_at = regridded(points)
        panels = [self._field("Held-out values", places, take(truth, point_at))]
        if self.results.fits:
            method = self.results.leading_method
            estimate = self._read(self.results.fits[method]["estimate"])
            error = take(estimate, self.targets.locate(points.lon, points.lat)) - truth
            if np.isfinite(error).any():
                title = f"{METHODS[method]} estimate − held-out value"
                panels.append(self._difference(title, places, take(error, point_at)))
        return self._page(panels)

    @cached_property
    def _observed(self) -> np.ndarray:
        """The value at each site, or NaN."""
        return self._read(self.results.observations["observed"])

    @cached_property
    def _marks(self) -> np.ndarray:
        """The longitudes and latitudes of the sites that have a value, shaped (2, n)."""
        return self.sites.centres()[:, np.isfinite(self._observed)]

    @cached_property
    def _field_scale(self) -> scales.Scale:
        """One colour scale for the data, every method's estimate and any held-out values."""
        observations = self.results.observations
        fields = [self._observed]
        fields += [self._read(fit["estimate"]) for fit in self.results.fits.values()]
        if "truth" in observations:
            fields.append(self._read(observations["truth"]))
        with_values = [field for field in fields if np.isfinite(field).any()] or [self._observed]
        # Each field has its own say, so that a fine target does not outvote the data.
        own = [scales.for_field(field, labels.is_anomaly(observations)) for field in with_values]
        return scales.Scale(
            colours=own[0].colours,
            low=min(scale.low for scale in own),
            high=max(scale.high for scale in own),
        )

    def _read(self, variable: xr.DataArray) -> np.ndarray:
        """Return a field's values at the step that is mapped."""
        return values_at(variable, self.results.step)

    def _estimate_and_width(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a method's estimate at each target, and the width of its interval there."""
        fit = self.results.fits[method]
        return self._read(fit["estimate"]), self._read(fit["upper"]) - self._read(fit["lower"])

    def _field(
        self, title: str, places: Places, values: np.ndarray, marks: np.ndarray | None = None
    ) -> Panel:
        """Return a panel of the field itself, on the scale that all such panels share."""
        label = _field_label(self.results.observations, self.results.units)
        return Panel(title, places, values, scale=self._field_scale, bar_label=label, marks=marks)

    def _spread(self, title: str, measure: str, values: np.ndarray) -> Panel:
        """Return a panel of a `measure` of uncertainty at the targets, with the data marked."""
        return Panel(
            title=title,
            places=self.targets,
            values=values,
            scale=scales.for_spread(values),
            bar_label=with_units(measure, self.results.units),
            marks=self._marks,
        )

    def _difference(self, title: str, places: Places, values: np.ndarray) -> Panel:
        """Return a panel of differences, on a scale that is centred on zero."""
        label = with_units("Difference", self.results.units)
        return Panel(title, places, values, scale=scales.for_difference(values), bar_label=label)

    def _page(self, panels: list[Panel], date: str = "") -> Figure:
        """Set the panels under the quantity and a date, by default that of the step mapped."""
        results = self.results
        heading = labels.heading(results.observations, results.quantity, date or results.date)
        return compose(self.basemap, heading, panels)


def method_map(result: xr.Dataset) -> Figure:
    """Map the last estimate and its standard deviation, from one method's file alone."""
    if "time" not in result["estimate"].dims:
        result = result.expand_dims("time")
    step = last_filled_step([result])
    places = places_of(result)
    estimate = values_at(result["estimate"], step)
    sd = values_at(result["sd"], step)
    marks = None
    if "observed" in result:
        has_data = np.isfinite(values_at(result["observed"], step))
        if not has_data.all():
            marks = places.centres()[:, has_data]

    method = METHODS.get(str(result.attrs.get("method", "")).lower(), "")
    units = labels.units_of(result["estimate"])
    field = Panel(
        title=(f"{method} estimate" if method else "Estimate") + caveat(result, step),
        places=places,
        values=estimate,
        scale=scales.for_field(estimate, labels.is_anomaly(result)),
        bar_label=_field_label(result, units),
        marks=marks,
    )
    spread = Panel(
        title="Uncertainty",
        places=places,
        values=sd,
        scale=scales.for_spread(sd),
        bar_label=with_units("Standard deviation", units),
        marks=marks,
    )
    quantity = labels.quantity_of(result["estimate"])
    heading = labels.heading(result, quantity, labels.date_of(result, step))
    return compose(Basemap(region_of(result, places)), heading, [field, spread])


def widths_follow_sd(width: np.ndarray, sd: np.ndarray) -> bool:
    """Tell whether a map of the intervals' widths would look like a map of the sd.

    It would if, at 99% of places, the width is not noticeably other than one multiple of the sd.
    """
    is_known = np.isfinite(width + sd)
    width = width[is_known]
    sd = sd[is_known]
    if not sd.any():
        return True
    misfit = np.abs(width - sd * width.sum() / sd.sum())
    rounding = 1e-3 * width.max()  # More than the rounding of a long series could explain.
    return bool(np.quantile(misfit, 0.99) <= _NOTICEABLE * np.ptp(width) + rounding)


def _field_label(dataset: xr.Dataset, units: str) -> str:
    """Return the label of a field's colour bar, which is brief as the heading has the full name."""
    return with_units("Anomaly" if labels.is_anomaly(dataset) else "Value", units)
