"""The look that every figure shares, and the one way to write a figure to disk."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from crugp.files import atomic
from crugp.output.figures.signature import signed

PAGE_WIDTH = 7.2  # inches: two journal columns
DPI = 300  # What journals ask of a raster.
SUFFIXES = (".png", ".pdf")

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {"kile": "#E69F00", "kale": "#009E73", "hmc": "#0072B2", "hmc0": "#D55E00"}
# Methods that ignore location error are dashed, so that they show on top of their partners.
DASHES = {"kile": "--", "kale": "-", "hmc": "-", "hmc0": "--"}
INK = "#222222"
MUTED = "#5f5f5f"

_JOURNAL: dict[str, Any] = {
    "font.family": "DejaVu Sans",  # ships with Matplotlib, so every machine draws the same
    "font.size": 8,
    "figure.titlesize": 10,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=[*COLOURS.values(), "#CC79A7", "#56B4E9", INK]),
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "crugp",
}
_PNG_COMPRESSION = 3  # Of 9. Higher levels take far longer for files that are little smaller.

# Embedding a font in a PDF logs a hundred lines at the level of our own progress messages.
logging.getLogger("fontTools.subset").setLevel(logging.WARNING)


@contextmanager
def journal_style() -> Iterator[None]:
    """Build and save figures inside this block; the user's own Matplotlib settings stay out."""
    with matplotlib.style.context(["default", _JOURNAL]):
        yield


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.png and `stem`.pdf."""
    paths = [stem.with_name(stem.name + suffix) for suffix in SUFFIXES]
    for path in paths:
        save_as(figure, path)
        figure.set_layout_engine("none")  # the next format reuses this layout
    return paths


def save_as(figure: Figure, path: Path) -> None:
    """Write one file, whole or not at all, in the format that its suffix names."""
    suffix = path.suffix.lower()
    options = signed(suffix)
    if suffix == ".png":
        options["pil_kwargs"] = {"compress_level": _PNG_COMPRESSION}
    with journal_style(), atomic(path) as scratch:
        figure.savefig(scratch, dpi=DPI, **options)
