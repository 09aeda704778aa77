"""Saving a figure without the work that Matplotlib would spend to no visible effect."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fontTools import subset
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from crugp.output.figures import style

# The tables of a font that choose and place its glyphs. A PDF lists each glyph with its place, so
# no viewer reads them.
_LAYOUT_TABLES = ("GDEF", "GPOS", "GSUB", "MATH", "kern")


def save_quickly(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.png and `stem`.pdf as `style.save` does, and return their paths."""
    _set_ticks_as_plain_text(figure)
    _lay_out_once(figure)
    with _fonts_without_layout_tables():
        return style.save(figure, stem)


class _PlainTicks(ScalarFormatter):
    """Names ticks in plain text, and leaves only a shared power of ten to be set as mathematics.

    The style asks for mathematics so that the power reads ×10⁻⁴. Every tick's digits would then go
    through a slow parser, and come out looking the same.
    """

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def _set_ticks_as_plain_text(figure: Figure) -> None:
    """Give `_PlainTicks` to each axis that has Matplotlib's usual formatter."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(_PlainTicks())


def _lay_out_once(figure: Figure) -> None:
    """Fix a chart's layout. With a layout engine, each format would be drawn twice."""
    engine = figure.get_layout_engine()
    if engine is not None:
        figure.set_dpi(style.DPI)  # Text is measured in whole pixels.
        engine.execute(figure)
        figure.set_layout_engine(None)


@contextmanager
def _fonts_without_layout_tables() -> Iterator[None]:
    """Embed fonts without their layout tables, whose subsetting is most of a font's cost.

    Matplotlib has no setting for it, so this stands in for the function that it loads fonts with.
    If it ever loads them otherwise, only speed is lost.
    """
    load_font = subset.load_font

    def load_outlines(*args: Any, **keywords: Any) -> Any:
        font = load_font(*args, **keywords)
        for table in _LAYOUT_TABLES:
            if table in font:
                del font[table]
        return font

    subset.load_font = load_outlines
    try:
        yield
    finally:
        subset.load_font = load_font
