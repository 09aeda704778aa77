"""The maps that open the report: drawn for one step, with what the script needs for the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crugp.output.figures import labels, scales
from crugp.output.figures.footprints import GridFootprint, places_of, region_of
from crugp.output.figures.maps import widths_follow_sd
from crugp.output.figures.results import MISSING_STEPS, NOT_CONVERGED, Results, values_at
from crugp.output.report.digits import decimal
from crugp.output.report.frames import Frames, frames_of, pack
from crugp.output.report.screen_maps import Screen, ScreenMap

_MOST_DOTTED = 6000  # cells; on a finer grid, dots would hide the field
# One scale serves a whole series, and its rare extremes must not wash out the usual step.
_TAIL, _SKEWED_TAIL = 0.01, 0.03


@dataclass(frozen=True)
class Viewer:
    screen: Screen
    estimate: ScreenMap
    width: ScreenMap
    further: list[ScreenMap]  # of the first step shown, for the section on maps
    dots: str
    notes: list[str]
    data: dict[str, Any]
    blocks: list[str]


def viewer_of(results: Results, room: int) -> Viewer | None:
    """`room` is how many bytes the steps' maps may take."""
    if not results.fits:
        return None
    frames, step = frames_of(results.described, results.step, room), results.step
    fit, sites = frames.fit, places_of(results.observations)
    screen = Screen(region_of(results.observations, frames.places, sites), frames.places)
    estimate, lower, upper, sd = (
        values_at(fit[name], step) for name in ("estimate", "lower", "upper", "sd")
    )
    in_units = f" ({results.units})" if results.units else ""
    level = labels.level_of(fit)
    is_skewed = bool(labels.of_transformed(fit))
    for_field = partial(scales.for_field, is_anomaly=labels.is_anomaly(results.observations))
    field_scale = _shared(for_field, estimate, frames.sample[0], is_skewed)
    width_scale = _shared(
        scales.for_spread, upper - lower, frames.sample[2] - frames.sample[1], is_skewed
    )
    maps = (
        screen.paint(f"Estimate{in_units}", estimate, field_scale),
        screen.paint(f"Width of its {level} interval{in_units}", upper - lower, width_scale),
    )
    further = []
    if "constraint" in fit:
        constraint = values_at(fit["constraint"], step)
        further.append(screen.paint("Constraint by the data", constraint, scales.SHARE))
    if not widths_follow_sd(upper - lower, sd):
        further.append(screen.paint(f"Standard deviation{in_units}", sd, scales.for_spread(sd)))

    has_dots = "observed" in fit and estimate.size <= _MOST_DOTTED
    seen = np.isfinite(values_at(fit["observed"], step) + estimate) if has_dots else []
    dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in screen.centres[:, seen].T)
    data = {
        "dates": labels.dates_of(results.observations),
        "caveats": _caveats(results),
        "units": results.units,
        "level": level,
        "decimals": frames.rounding.decimals,
        "digits": frames.rounding.digits,
        "first": frames.steps.start,
        "stride": frames.steps.step,
        "frames": len(frames.steps),
        "framesABlock": frames.steps_a_block,
        "shown": step,
        "lon": fit["lon"].values.astype(float).round(4).tolist(),
        "lat": fit["lat"].values.astype(float).round(4).tolist(),
        "columns": screen.columns,
        "wraps": screen.wraps,
        "knowsData": "observed" in fit,
        "hasDots": has_dots,
        "lookup": pack([screen.lookup]),
        "centres": pack(np.rint(np.nan_to_num(screen.centres))),
        "scales": [
            {"low": each.scale.low, "high": each.scale.high, "colours": each.colours}
            for each in maps
        ],
    }
    return Viewer(screen, *maps, further, dots, _notes(frames, results), data, frames.blocks)


def _shared(
    scale_for: Callable[[np.ndarray], scales.Scale],
    shown: np.ndarray,
    sample: np.ndarray,
    is_skewed: bool,
) -> scales.Scale:
    """A scale for all of the step first shown, and for the bulk of the others."""
    scale = scale_for(shown)
    if not sample.size:
        return scale
    tail = _SKEWED_TAIL if is_skewed else _TAIL
    bulk = scale_for(sample.clip(*np.quantile(sample, [tail, 1 - tail])))
    if is_skewed:  # Even one step has extremes that would wash out the rest.
        return bulk
    return replace(scale, low=min(scale.low, bulk.low), high=max(scale.high, bulk.high))


def _caveats(results: Results) -> dict[int, str]:
    """What a reader must know about each step that is not fine."""
    texts = {code: f"No result, because of {cause}." for code, cause in MISSING_STEPS.items()}
    texts[NOT_CONVERGED] = "Not converged: do not rely on it."
    status = results.described["status"].values.tolist()
    return {step: texts[code] for step, code in enumerate(status) if code}


def _notes(frames: Frames, results: Results) -> list[str]:
    """What the page has left out of the method's file."""
    decimals, digits = frames.rounding.decimals, frames.rounding.digits
    last_digit = f"{decimal(10.0**-decimals, max(decimals, 0))}\N{NBSP}{results.units}".strip()
    notes = [f"Values are rounded to the nearest {last_digit}."]
    if np.abs(frames.sample).max(initial=0) * 10.0**decimals >= 10**digits or labels.of_transformed(
        frames.fit
    ):
        notes[0] = (
            f"Values are rounded to {digits} significant digits, and to {last_digit} at best."
        )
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
