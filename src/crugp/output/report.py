"""`report.html`: one self-contained page that sums up an analysis."""

import base64
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from PIL import Image

from crugp.files import atomic
from crugp.inference.hmc.diagnostics import ESS_AT_LEAST, RHAT_BELOW
from crugp.output.figures import labels
from crugp.output.figures.labels import METHODS
from crugp.output.figures.results import MISSING_STEPS, NOT_CONVERGED, Results, is_filled, leading
from crugp.output.figures.style import DPI, PAGE_WIDTH
from crugp.output.findings import coverage_findings, miss_finding

_PICTURE_DPI = 200
_LONGEST_SETTING = 300  # characters
_NO_NUMBER = "–"


@dataclass(frozen=True)
class Picture:
    uri: str
    page_share: float  # its width, as a share of the widest figure's


def write_report(folder: Path, methods: Sequence[str]) -> Path:
    """Write the page from the files in `folder`, with whichever figures have been drawn."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number,
        decimal=decimal,
        percent=percent,
        typeset=labels.typeset,
        zone=labels.zone_name,
    )
    environment.globals.update(
        METHODS=METHODS,
        SCHEMES=labels.SCHEMES,
        RHAT_BELOW=RHAT_BELOW,
        ESS_AT_LEAST=ESS_AT_LEAST,
        picture=lambda name: _picture(folder / "figures" / f"{name}.png"),
    )
    with Results(folder, methods) as results:
        page = environment.get_template("report.html.j2").render(
            name=folder.resolve().name,
            results=results,
            about=results.observations.attrs,
            is_model_output=labels.is_model_output(results.observations),
            level=labels.level_of(results.described),
            counts=_counts(results),
            warnings=_warnings(results),
            parameters=_parameters(results),
            scores=results.table("scores").to_dict("records"),
            is_learned=labels.is_learned(results.described),
            transformed=labels.of_transformed(results.described),
            misses={
                (r.method, r.scheme): miss_finding(r)
                for r in results.table("far_misses").itertuples()
            },
            hindcast=results.table("hindcast").to_dict("records"),
            zones=_zones(results),
            has_years=any((folder / f"{method}_annual.nc").is_file() for method in results.fits),
            samplers=_samplers(results),
            area_means=_area_means(results),
            settings=_settings(results),
        )
    path = folder / "report.html"
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return path


def number(value: float, digits: int = 3) -> str:
    """Significant digits, in powers of ten only where a decimal would be hard to read.

    >>> [number(x) for x in (0.07, -1234.6, 1.4e-4, float("nan"))]
    ['0.0700', '−1,235', '1.40 × 10⁻⁴', '–']
    """
    if not np.isfinite(value):
        return _NO_NUMBER
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) < 6:
        text = f"{value:,.{max(digits - 1 - int(exponent), 0)}f}" if value else "0"
    else:
        text = f"{mantissa} × 10{labels.superscript(str(int(exponent)))}"
    return text.replace("-", "−")


def decimal(value: float, places: int) -> str:
    return f"{value:z,.{places}f}".replace("-", "−") if np.isfinite(value) else _NO_NUMBER


def percent(share: float) -> str:
    return f"{share:.1%}" if np.isfinite(share) else _NO_NUMBER


def _picture(path: Path) -> Picture | None:
    """A figure at screen size, which keeps the page light enough to send by mail."""
    if not path.is_file():
        return None
    with Image.open(path) as full:
        width, height = (side * _PICTURE_DPI // DPI for side in full.size)
        reduced = full.convert("RGB").resize((width, height), Image.Resampling.LANCZOS)
    encoded = io.BytesIO()
    reduced.save(encoded, "WEBP", quality=88, method=2)
    uri = "data:image/webp;base64," + base64.b64encode(encoded.getvalue()).decode()
    return Picture(uri, width / (PAGE_WIDTH * _PICTURE_DPI))


def _counts(results: Results) -> str:
    """How many values a step has: one number, or the range over a series."""
    if not results.fits:
        return ""
    counts = results.fits[results.leading_method]["n_observations"]
    least, most = int(counts.min()), int(counts.max())
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def _warnings(results: Results) -> list[tuple[str, list[str]]]:
    """Each method that has something wrong, and what it is."""
    found = []
    for method, fit in results.fits.items():
        status = fit["status"].values
        sentences = []
        if unconverged := np.sum(status == NOT_CONVERGED):
            where = _in_steps(unconverged, results)
            sentences.append(f"Not converged{where}: do not rely on those results.")
        sentences += [
            f"No result{_in_steps(np.sum(status == code), results)}, because of {cause}."
            for code, cause in MISSING_STEPS.items()
            if code in status
        ]
        if fit.attrs.get("warning"):
            sentences.append(str(fit.attrs["warning"]))
        if sentences:
            found.append((method, sentences))
    level = labels.settings_of(results.described).get("level", 0.95)
    off = coverage_findings(results.zone_scores(), level, labels.is_learned(results.described))
    return found + [(method, [text]) for method, text in off.items()]


def _zones(results: Results) -> list[dict[str, Any]]:
    """The leading method's scores in each zone, over all seasons."""
    table = results.zone_scores()
    if table.empty:
        return []
    table = table[(table["season"] == "all") & (table["zone"] != "all")]
    return [
        row
        for _, rows in table.groupby("scheme", sort=False)
        for row in rows[rows["method"] == leading(rows["method"])].to_dict("records")
    ]


def _in_steps(count: int, results: Results) -> str:
    return f" in {count:,} of {results.steps:,} steps" if results.steps > 1 else ""


def _parameters(results: Results) -> list[dict[str, Any]]:
    """A row a method and parameter, however many periods were fitted."""
    table = results.table("parameters")
    if table.empty:
        return []
    rows = []
    fitted = table.dropna(subset="estimate")
    for (method, parameter), fits in fitted.groupby(["method", "parameter"], sort=False):
        values = fits["estimate"].to_numpy()
        values = labels.unwrapped(values, values) if parameter == labels.ANGLE else values
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
        rows.append(
            {
                "method": method,
                "parameter": labels.parameter_title(parameter, results.fits[method]),
                "units": fits["units"].iloc[0],
                "fits": len(fits),
                "estimate": median,
                "low": low,
                "high": high,
                "se": fits["se"].iloc[0],
                "fixed": _is_true(fits["fixed"]).all(),
                "on_boundary": _is_true(fits["on_boundary"]).sum(),
            }
        )
    return rows


def _is_true(column: pd.Series) -> pd.Series:
    return column.astype(str).str.lower() == "true"


def _samplers(results: Results) -> list[dict[str, Any]]:
    """The worst diagnostics of each sampler over the steps."""
    return [
        {
            "method": method,
            "rhat": float(fit["rhat_max"].max()),
            "ess": float(fit["ess_min"].min()),
            "divergences": int(fit["divergences"].where(is_filled(fit)).sum()),
            "unconverged": int((fit["status"] == NOT_CONVERGED).sum()),
        }
        for method, fit in results.fits.items()
        if "rhat_max" in fit and is_filled(fit).any()
    ]


def _area_means(results: Results) -> list[dict[str, Any]]:
    """Each area at the step that the maps show."""
    means = results.area_means()
    if means is None:
        return []
    areas = (means.isel(time=results.step, area=i) for i in range(means.sizes["area"]))
    return [
        {
            "name": str(area["area_name"].values),
            "plain": float(area["observed_mean"]),
            "coverage": float(area["coverage"]),
            "places": _decimal_places(float((area["upper"] - area["lower"]).max())),
            "methods": area[["estimate", "lower", "upper"]].to_dataframe().to_dict("index"),
        }
        for area in areas
    ]


def _decimal_places(interval_width: float) -> int:
    """Enough to give the width two significant digits."""
    return int(np.clip(1 - np.floor(np.log10(interval_width)), 0, 12)) if interval_width > 0 else 3


def _settings(results: Results) -> dict[str, str]:
    """The settings that have a value, as a user would type them."""
    shown = {}
    for key, value in labels.settings_of(results.described).items():
        if value not in (None, [], {}):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            shown[key] = text if len(text) <= _LONGEST_SETTING else text[:_LONGEST_SETTING] + "…"
    return shown
