"""The maps that open the report: drawn for one step, with what the script needs for the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crugp.output import precision
from crugp.output.decimals import decimal
from crugp.output.figures import labels, scales
from crugp.output.figures.footprints import GridFootprint, places_of, region_of
from crugp.output.figures.maps import widths_follow_sd
from crugp.output.figures.results import MISSING_STEPS, NOT_CONVERGED, Results, values_at
from crugp.output.report.frames import WEAK_CONSTRAINT, Frames, frames_of, pack
from crugp.output.report.screen_maps import Screen, ScreenMap

_MOST_DOTTED = 6000  # cells; on a finer grid, dots would hide the field
# One scale serves a whole series, and its rare extremes must not wash out the usual step. These
# shares of its values may pass each end: more of a skewed field's, whose tail is far longer.
_TAIL = 0.01
_SKEWED_TAIL = 0.03


@dataclass(frozen=True)
class Viewer:
    """What opening.html.j2 needs. The maps and `dots` are those of the step first shown."""

    screen: Screen
    estimate: ScreenMap
    width: ScreenMap
    further: list[ScreenMap]  # for the section behind the map, where they stay at that step
    dots: str  # an SVG path through the cells that have data
    notes: list[str]  # on what the page leaves out of the method's file
    is_coarsened: bool  # whether it leaves out places
    is_file_rounded: bool  # whether the method's file is itself rounded
    data: dict[str, Any]  # for viewer.js.j2, which describes each key
    blocks: list[str]  # every frame, as frames.py packs them
    weak_constraint: float = WEAK_CONSTRAINT


def viewer_of(results: Results, room: int) -> Viewer | None:
    """Return the leading method's maps, with at most `room` bytes of frames; None if none ran."""
    if not results.fits:
        return None
    step = results.step
    frames = frames_of(results.described, step, room)
    fit = frames.fit
    region = region_of(results.observations, frames.places, places_of(results.observations))
    screen = Screen(region, frames.places)
    estimate = values_at(fit["estimate"], step)
    width = values_at(fit["upper"], step) - values_at(fit["lower"], step)
    sd = values_at(fit["sd"], step)

    is_skewed = bool(labels.of_transformed(fit))
    for_field = partial(scales.for_field, is_anomaly=labels.is_anomaly(results.observations))
    sampled_estimate, sampled_lower, sampled_upper = frames.sample
    field_scale = _series_scale(for_field, estimate, sampled_estimate, is_skewed=is_skewed)
    width_scale = _series_scale(
        scales.for_spread, width, sampled_upper - sampled_lower, is_skewed=is_skewed
    )
    in_units = f" ({results.units})" if results.units else ""
    width_title = f"Width of its {labels.level_of(fit)} interval{in_units}"
    estimate_map = screen.paint(f"Estimate{in_units}", estimate, field_scale)
    width_map = screen.paint(width_title, width, width_scale)
    further = []
    if "constraint" in fit:
        constraint = values_at(fit["constraint"], step)
        further.append(screen.paint("Constraint by the data", constraint, scales.SHARE))
    if not widths_follow_sd(width, sd):
        further.append(screen.paint(f"Standard deviation{in_units}", sd, scales.for_spread(sd)))

    data = _script_data(results, frames, screen, live_maps=[estimate_map, width_map])
    dots = ""
    if data["hasDots"]:
        has_data = np.isfinite(values_at(fit["observed"], step)) & np.isfinite(estimate)
        dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in screen.centres[:, has_data].T)
    return Viewer(
        screen=screen,
        estimate=estimate_map,
        width=width_map,
        further=further,
        dots=dots,
        notes=_notes(frames, results),
        is_coarsened=frames.spacing > 1,
        is_file_rounded=precision.ATTRIBUTE in fit.attrs,
        data=data,
        blocks=frames.blocks,
    )


def _script_data(
    results: Results, frames: Frames, screen: Screen, live_maps: list[ScreenMap]
) -> dict[str, Any]:
    """Return what the page's script needs besides the frames, in types that JSON has."""
    fit = frames.fit
    return {
        "dates": labels.dates_of(results.observations),
        "caveats": _caveats(results),
        "weakCounts": {
            step: f"{count.weak:,} of the {count.mapped:,}"
            for step, count in zip(frames.steps, frames.weak_counts, strict=True)
            if count.weak
        },
        "units": results.units,
        "level": labels.level_of(fit),
        "decimals": frames.rounding.decimals,
        "digits": frames.rounding.digits,
        "first": frames.steps.start,
        "stride": frames.steps.step,
        "frames": len(frames.steps),
        "framesABlock": frames.steps_a_block,
        "shown": results.step,
        "lon": fit["lon"].values.astype(float).round(4).tolist(),
        "lat": fit["lat"].values.astype(float).round(4).tolist(),
        "columns": screen.columns,
        "wraps": screen.wraps,
        "knowsData": "observed" in fit,
        "hasDots": "observed" in fit and screen.centres.shape[1] <= _MOST_DOTTED,
        "lookup": pack([screen.lookup]),
        "centres": pack(np.rint(np.nan_to_num(screen.centres))),
        "scales": [
            {"low": each.scale.low, "high": each.scale.high, "colours": each.colours}
            for each in live_maps
        ],
    }


def _series_scale(
    scale_for: Callable[[np.ndarray], scales.Scale],
    shown: np.ndarray,
    sample: np.ndarray,
    *,
    is_skewed: bool,
) -> scales.Scale:
    """Return a scale for all of the step first `shown`, and for most of a `sample` of others."""
    scale = scale_for(shown)
    if not sample.size:
        return scale
    tail = _SKEWED_TAIL if is_skewed else _TAIL
    low, high = np.quantile(sample, [tail, 1 - tail])
    bulk = scale_for(sample.clip(low, high))
    if is_skewed:  # Even one step has extremes that would wash out the rest.
        return bulk
    return replace(scale, low=min(scale.low, bulk.low), high=max(scale.high, bulk.high))


def _caveats(results: Results) -> dict[int, str]:
    """Return what a reader must know about each step that is not fine."""
    texts = {code: f"No result, because of {cause}." for code, cause in MISSING_STEPS.items()}
    texts[NOT_CONVERGED] = "Not converged: do not rely on it."
    status = results.described["status"].values.tolist()
    return {step: texts[code] for step, code in enumerate(status) if code}


def _notes(frames: Frames, results: Results) -> list[str]:
    """Return sentences on the digits, places and steps of the method's file that the page lacks."""
    rounding = frames.rounding
    last_digit = decimal(10.0**-rounding.decimals, places=max(rounding.decimals, 0))
    finest = f"{last_digit}\N{NBSP}{results.units}".strip()
    if labels.of_transformed(frames.fit) or rounding.limits_digits_of(frames.sample):
        rounded_to = f"{rounding.digits} significant digits, and to {finest} at best"
    else:
        rounded_to = f"the nearest {finest}"
    notes = [f"Values are rounded to {rounded_to}."]
    if frames.spacing > 1 and isinstance(frames.places, GridFootprint):
        notes.append(
            f"To keep this page light, the grid is coarsened: one cell stands for each block of "
            f"{frames.spacing} × {frames.spacing}, with its own position and values."
        )
    elif frames.spacing > 1:
        notes.append(f"To keep this page light, it shows one point in {frames.spacing:,}.")
    if frames.steps.step > 1:
        notes.append(
            f"The series is thinned: the maps show one step in {frames.steps.step:,}, or "
            f"{len(frames.steps):,} of {results.steps:,}."
        )
    return notes
