"""The mark by which crugp knows a figure of its own, and may draw over it."""

from pathlib import Path
from typing import Any

from PIL import Image

_SOFTWARE = "crugp"
_EXIF_SOFTWARE = 305  # The number of that tag in EXIF and in TIFF.
# Version 0.1.0 left no mark. Its maps are known by their width and resolution, or by being
# Matplotlib's without the date that Matplotlib adds unless it is told not to.
_UNMARKED_WIDTH = 2160
_UNMARKED_DPI = 300
_DATES = (b"/CreationDate", b"<dc:date>")


def signed(suffix: str) -> dict[str, Any]:
    """The options of Matplotlib's `savefig` that put the mark into a file with this suffix."""
    # Without a date in it, the same figure gives the same bytes.
    if suffix == ".pdf":
        return {"metadata": {"Creator": _SOFTWARE, "CreationDate": None}}
    if suffix == ".svg":
        return {"metadata": {"Creator": _SOFTWARE, "Date": None}}
    if suffix == ".png":
        return {"metadata": {"Software": _SOFTWARE}}
    exif = Image.Exif()
    exif[_EXIF_SOFTWARE] = _SOFTWARE
    return {"pil_kwargs": {"exif": exif}}


def is_our_figure(path: Path) -> bool:
    """Whether crugp drew the picture in this file."""
    try:
        if path.suffix.lower() in (".pdf", ".svg"):
            return _is_our_drawing(path.read_bytes())
        with Image.open(path) as picture:
            return _is_our_image(picture)
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def _is_our_drawing(content: bytes) -> bool:
    marks = (f"/Creator ({_SOFTWARE})", f"<dc:title>{_SOFTWARE}</dc:title>")
    if any(mark.encode() in content for mark in marks):
        return True
    return b"Matplotlib v" in content and not any(date in content for date in _DATES)


def _is_our_image(picture: Image.Image) -> bool:
    software = picture.info.get("Software") or picture.getexif().get(_EXIF_SOFTWARE)
    if software == _SOFTWARE:
        return True
    if software and not software.startswith("Matplotlib"):
        return False
    dpi, _ = picture.info.get("dpi", (0, 0))
    return picture.width == _UNMARKED_WIDTH and round(dpi) == _UNMARKED_DPI
