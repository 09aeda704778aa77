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

_PARTNERS = {"kale": "kile", "hmc": "hmc0"}
_SEEN = 0.1  # the share of a colour bar by which two maps must differ


class Atlas:
    """The maps of one analysis, which share a step, a basemap and the field's colour scale."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.sites = places_of(results.observations)
        self.values = self._read(results.observations["observed"])
        self.marks = self.sites.centres()[:, np.isfinite(self.values)]
        fit = results.fits[results.leading_method] if results.fits else results.observations
        self.targets = places_of(fit)
        self.basemap = Basemap(region_of(results.observations, self.targets, self.sites))

    def data(self) -> Figure:
        where = "cells" if isinstance(self.sites, GridFootprint) else "points"
        kind = "Model output" if labels.is_model_output(self.results.observations) else "Data"
        title = f"{kind} at {self.marks.shape[1]:,} {where}"
        return self._page([self._field(title, self.sites, self.values)])

    def comparison(self, adjusted: str, plain: str) -> Figure | None:
        """A method that models location error, above what sets it apart from its partner."""
        run = [name for name in (adjusted, plain) if name in self.results.fits]
        if not run:
            return None
        estimate, width = self._estimate_and_width(run[0])
        level = labels.level_of(self.results.described)
        name = METHODS[run[0]]
        title = f"{name} estimate{caveat(self.results.fits[run[0]], self.results.step)}"
        top = self._field(title, self.targets, estimate, self.marks)
        if len(run) == 1:
            return self._page([top, self._spread(f"{name} {level} interval", "Width", width)])
        # Taken from the methods' own files, the differences cannot be stale.
        plain_estimate, plain_width = self._estimate_and_width(plain)
        changes = {
            "estimate": estimate - plain_estimate,
            f"{level} interval width": width - plain_width,
        }
        # As in the paper, only the gaps are compared: a change at the data would swamp theirs.
        fit, note = self.results.fits[adjusted], ""
        if "observed" in fit and (gaps := np.isnan(self._read(fit["observed"]))).any():
            changes = {kind: np.where(gaps, change, np.nan) for kind, change in changes.items()}
            note = "Differences are drawn in the gaps only."
        below = [
            self._difference(f"{name} − {METHODS[plain]}: {kind}", self.targets, change)
            for kind, change in changes.items()
        ]
        return self._page([replace(top, note=note), *below])

    def uncertainty(self) -> Figure | None:
        if not self.results.fits:
            return None
        method = self.results.leading_method
        fit = self.results.fits[method]
        sd, width, panels = self._read(fit["sd"]), self._estimate_and_width(method)[1], []
        # With no partner to compare, the method's own figure has the width of its intervals.
        is_paired = _PARTNERS.get(method) in self.results.fits
        if is_paired or not widths_follow_sd(width, sd):
            panels.append(self._spread(f"{METHODS[method]} uncertainty", "Standard deviation", sd))
        if "constraint" in fit:
            share = self._read(fit["constraint"])
            label = "1 − posterior / prior variance"
            panels.append(Panel("Constraint by the data", self.targets, share, scales.SHARE, label))
        return self._page(panels) if panels else None

    def annual(self) -> Figure | None:
        """The last year that has a mean."""
        method = self.results.leading_method if self.results.fits else ""
        if (years := self.results.open(f"{method}_annual")) is None:
            return None
        for step in reversed(range(years.sizes["time"])):
            estimate, sd = (values_at(years[name], step) for name in ("estimate", "sd"))
            if np.isfinite(estimate).any():
                label = with_units("Standard deviation", self.results.units)
                scale = scales.for_field(estimate, labels.is_anomaly(years))
                mean = self._field(f"{METHODS[method]} annual mean", self.targets, estimate)
                spread = Panel("Uncertainty", self.targets, sd, scales.for_spread(sd), label)
                panels = [replace(mean, scale=scale), spread]
                return self._page(panels, str(years["year"].values[step]))
        return None

    def truth(self) -> Figure | None:
        """The held-out field and, where a target covers it, the error of the estimate."""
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
    def _field_scale(self) -> scales.Scale:
        observations = self.results.observations
        fields = [fit["estimate"] for fit in self.results.fits.values()]
        if "truth" in observations:
            fields.append(observations["truth"])
        is_anomaly = labels.is_anomaly(observations)
        # Each field has its own say, so that a fine target does not outvote the data.
        each = [
            scales.for_field(values, is_anomaly)
            for values in (self.values, *map(self._read, fields))
            if np.isfinite(values).any()
        ] or [scales.for_field(self.values, is_anomaly)]
        return scales.Scale(each[0].colours, min(s.low for s in each), max(s.high for s in each))

    def _read(self, variable: xr.DataArray) -> np.ndarray:
        return values_at(variable, self.results.step)

    def _estimate_and_width(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        fit = self.results.fits[method]
        return self._read(fit["estimate"]), self._read(fit["upper"]) - self._read(fit["lower"])

    def _field(
        self, title: str, places: Places, values: np.ndarray, marks: np.ndarray | None = None
    ) -> Panel:
        label = _field_label(self.results.observations, self.results.units)
        return Panel(title, places, values, self._field_scale, label, marks)

    def _spread(self, title: str, measure: str, values: np.ndarray) -> Panel:
        label = with_units(measure, self.results.units)
        return Panel(title, self.targets, values, scales.for_spread(values), label, self.marks)

    def _difference(self, title: str, places: Places, values: np.ndarray) -> Panel:
        label = with_units("Difference", self.results.units)
        return Panel(title, places, values, scales.for_difference(values), label)

    def _page(self, panels: list[Panel], date: str = "") -> Figure:
        results = self.results
        heading = labels.heading(results.observations, results.quantity, date or results.date)
        return compose(self.basemap, heading, panels)


def method_map(result: xr.Dataset) -> Figure:
    """The estimate and its standard deviation, from one method's file alone."""
    if "time" not in result["estimate"].dims:
        result = result.expand_dims("time")
    step = last_filled_step([result])
    places = places_of(result)
    estimate, sd = (values_at(result[name], step) for name in ("estimate", "sd"))
    marks = None
    if (
        "observed" in result
        and not (seen := np.isfinite(values_at(result["observed"], step))).all()
    ):
        marks = places.centres()[:, seen]

    method = METHODS.get(str(result.attrs.get("method", "")).lower(), "")
    units = labels.units_of(result["estimate"])
    scale = scales.for_field(estimate, labels.is_anomaly(result))
    title = (f"{method} estimate" if method else "Estimate") + caveat(result, step)
    sd_label = with_units("Standard deviation", units)
    panels = [
        Panel(title, places, estimate, scale, _field_label(result, units), marks),
        Panel("Uncertainty", places, sd, scales.for_spread(sd), sd_label, marks),
    ]
    quantity = labels.quantity_of(result["estimate"])
    heading = labels.heading(result, quantity, labels.date_of(result, step))
    return compose(Basemap(region_of(result, places)), heading, panels)


def widths_follow_sd(width: np.ndarray, sd: np.ndarray) -> bool:
    """Whether a map of either would look like that of the other."""
    known = np.isfinite(width + sd)
    width, sd = width[known], sd[known]
    if not sd.any():
        return True
    misfit = np.abs(width - sd * width.sum() / sd.sum())
    return bool(np.quantile(misfit, 0.99) <= _SEEN * np.ptp(width) + 1e-6 * width.max())


def _field_label(dataset: xr.Dataset, units: str) -> str:
    """The heading names the quantity in full, so the bar can be brief."""
    return with_units("Anomaly" if labels.is_anomaly(dataset) else "Value", units)
