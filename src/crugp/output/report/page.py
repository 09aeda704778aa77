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
from crugp.output.change_words import WHAT_THE_INTERVALS_MEAN
from crugp.output.decimals import decimal
from crugp.output.figures import labels
from crugp.output.figures.results import Results
from crugp.output.figures.style import DPI, PAGE_WIDTH
from crugp.output.report import changes, digits, table_rows, trust
from crugp.output.report.curves import chart_of
from crugp.output.report.viewer import Viewer, viewer_of

# Sharp on a dense screen, with under half the pixels of the figures for print.
_PICTURE_DPI = 200
# The quality keeps small text clean. Method 0 is the fastest, for pictures a quarter larger.
_WEBP: dict[str, Any] = {"quality": 88, "method": 0}
# Under 20 MB, the page can be sent by mail.
_MOST_BYTES = 19_900_000
# What the rest of a page usually leaves for the maps of a series. If it leaves less, they are
# packed a second time.
_ROOM_FOR_MAPS = 18_300_000
# In bytes, for the note that the maps were then thinned.
_ROOM_FOR_A_NOTE = 1000


@dataclass(frozen=True)
class Picture:
    """A figure as a `data:` address, with its size in pixels."""

    uri: str
    width: int
    height: int

    @property
    def page_share(self) -> float:
        """Its width, as a share of the widest figure's."""
        return self.width / (PAGE_WIDTH * _PICTURE_DPI)


def write_report(folder: Path, methods: Sequence[str]) -> Path:
    """Write `folder`/report.html, with whichever figures have been drawn, and return its path."""
    with Results(folder, methods) as results:
        parts = _parts(results)
        viewer = viewer_of(results, _ROOM_FOR_MAPS)
        page = _rendered(parts, viewer)
        excess = len(page) - _MOST_BYTES
        if viewer and excess > 0:
            taken = sum(len(block) for block in viewer.blocks)
            room = max(taken - excess - _ROOM_FOR_A_NOTE, 0)
            page = _rendered(parts, viewer_of(results, room))
    path = folder / "report.html"
    with atomic(path) as scratch:
        scratch.write_bytes(page)
    return path


def _parts(results: Results) -> dict[str, Any]:
    """Return all that the templates use but the opening maps, by the names that they use."""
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
        "changes": changes.shown_changes(results),
        "suggested_changes": changes.suggested_changes(results),
        "chart": chart_of(results),
        "warnings": trust.warnings(results),
        "trust": trust.trust(results),
        "counts": table_rows.counts(results),
        "parameters": table_rows.parameters(results),
        "scores": results.table("scores").to_dict("records"),
        "is_learned": labels.is_learned(results.described),
        "transformed": labels.of_transformed(results.described),
        "misses": trust.far_misses(results),
        "hindcast": results.hindcast().to_dict("records"),
        "yardstick": results.yardstick().to_dict("records"),
        "regions": results.table("hindcast_regions").to_dict("records"),
        "zones": table_rows.zones(results),
        "has_years": any((folder / f"{method}_annual.nc").is_file() for method in results.fits),
        "samplers": table_rows.samplers(results),
        "area_means": table_rows.area_means(results),
        "settings": table_rows.settings(results),
    }


def _rendered(parts: dict[str, Any], viewer: Viewer | None) -> bytes:
    """Return the page as UTF-8, with a question mark for any of a user's text that is not valid."""
    pieces = _environment().get_template("page.html.j2").generate(parts, viewer=viewer)
    return b"".join(piece.encode(errors="replace") for piece in pieces)


@cache
def _environment() -> Environment:
    """Return the templates in this folder, set to escape every value that they are given."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=digits.number,
        decimal=decimal,
        percent=digits.percent,
        thousands=digits.thousands,
        typeset=labels.typeset,
        zone=labels.zone_name,
        capitalised=labels.capitalised,
    )
    environment.globals.update(
        METHODS=labels.METHODS,
        MEANINGS=labels.MEANINGS,
        SCHEMES=labels.SCHEMES,
        WHAT_THE_INTERVALS_MEAN=WHAT_THE_INTERVALS_MEAN,
    )
    return environment


def _picture(path: Path) -> Picture | None:
    """Return a figure at the size for a screen, or None if it was not drawn."""
    if not path.is_file():
        return None
    with Image.open(path) as full:
        width, height = (side * _PICTURE_DPI // DPI for side in full.size)
        reduced = full.convert("RGB").resize((width, height), Image.Resampling.HAMMING)
    encoded = io.BytesIO()
    reduced.save(encoded, "WEBP", **_WEBP)
    uri = "data:image/webp;base64," + base64.b64encode(encoded.getvalue()).decode()
    return Picture(uri, width, height)
