"""Gather the parts of the report, and write the page."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from PIL import Image

from crugp.files import atomic
from crugp.inference.hmc.diagnostics import ESS_AT_LEAST, RHAT_BELOW
from crugp.output.figures import labels
from crugp.output.figures.results import Results
from crugp.output.figures.style import DPI, PAGE_WIDTH
from crugp.output.findings import miss_finding
from crugp.output.report import digits, table_rows, trust
from crugp.output.report.curves import chart_of
from crugp.output.report.viewer import Viewer, viewer_of

_PICTURE_DPI = 200
_MOST_BYTES, _ROOM_FOR_MAPS = 19_900_000, 18_300_000


@dataclass(frozen=True)
class Picture:
    uri: str
    width: int
    height: int

    @property
    def page_share(self) -> float:
        """Its width, as a share of the widest figure's."""
        return self.width / (PAGE_WIDTH * _PICTURE_DPI)


def write_report(folder: Path, methods: Sequence[str]) -> Path:
    """Write the page from the files in `folder`, with whichever figures have been drawn."""
    with Results(folder, methods) as results:
        parts, viewer = _parts(results), viewer_of(results, _ROOM_FOR_MAPS)
        page = _rendered(parts, viewer)
        if viewer and (excess := len(page) - _MOST_BYTES) > 0:
            # The note that says so needs a little room too.
            room = max(sum(map(len, viewer.blocks)) - excess - 1000, 1000)
            page = _rendered(parts, viewer_of(results, room))
    with atomic(path := folder / "report.html") as scratch:
        scratch.write_bytes(page)
    return path


def _parts(results: Results) -> dict[str, Any]:
    folder = results.folder
    return {
        "name": folder.resolve().name,
        "picture": cache(lambda name: _picture(folder / "figures" / f"{name}.png")),
        "results": results,
        "about": results.observations.attrs,
        "is_series": results.steps > 1,
        "in_units": f" ({results.units})" if results.units else "",
        "is_model_output": labels.is_model_output(results.observations),
        "level": labels.level_of(results.described),
        "chart": chart_of(results),
        "warnings": trust.warnings(results),
        "trust": trust.trust(results),
        "counts": table_rows.counts(results),
        "parameters": table_rows.parameters(results),
        "scores": results.table("scores").to_dict("records"),
        "is_learned": labels.is_learned(results.described),
        "transformed": labels.of_transformed(results.described),
        "misses": {
            (r.method, r.scheme): miss_finding(r) for r in results.table("far_misses").itertuples()
        },
        "hindcast": results.hindcast().to_dict("records"),
        "yardstick": results.yardstick().to_dict("records"),
        "zones": table_rows.zones(results),
        "has_years": any((folder / f"{method}_annual.nc").is_file() for method in results.fits),
        "samplers": table_rows.samplers(results),
        "area_means": table_rows.area_means(results),
        "settings": table_rows.settings(results),
    }


def _rendered(parts: dict[str, Any], viewer: Viewer | None) -> bytes:
    pieces = _environment().get_template("page.html.j2").generate(parts, viewer=viewer)
    return b"".join(piece.encode(errors="replace") for piece in pieces)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=digits.number,
        decimal=digits.decimal,
        percent=digits.percent,
        typeset=labels.typeset,
        zone=labels.zone_name,
        capitalised=labels.capitalised,
    )
    environment.globals.update(
        METHODS=labels.METHODS,
        MEANINGS=labels.MEANINGS,
        SCHEMES=labels.SCHEMES,
        RHAT_BELOW=RHAT_BELOW,
        ESS_AT_LEAST=ESS_AT_LEAST,
    )
    return environment


def _picture(path: Path) -> Picture | None:
    """A figure at screen size, which keeps the page light enough to send by mail."""
    if not path.is_file():
        return None
    with Image.open(path) as full:
        width, height = (side * _PICTURE_DPI // DPI for side in full.size)
        reduced = full.convert("RGB").resize((width, height), Image.Resampling.HAMMING)
    encoded = io.BytesIO()
    reduced.save(encoded, "WEBP", quality=88, method=2)
    uri = "data:image/webp;base64," + base64.b64encode(encoded.getvalue()).decode()
    return Picture(uri, width, height)
