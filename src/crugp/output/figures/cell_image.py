"""A field as an image, coloured once a place and not once a pixel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D

from crugp.output.figures.footprints import take

NO_VALUE = "#cfcfcf"  # darker than the white of a zero anomaly


class CellImage(AxesImage):
    """An image that fills its axes, in which each pixel shows the value of one place.

    It looks as `imshow(..., interpolation="none")` would. That colours and resamples a million
    pixels in floating point for each format, though a map seldom has more than a few thousand
    cells. `place_at_pixel` indexes `values`, from the bottom row up, or is NOWHERE.
    """

    def __init__(
        self, axes: Axes, values: np.ndarray, place_at_pixel: np.ndarray, colours: ScalarMappable
    ) -> None:
        extent = *axes.get_xlim(), *axes.get_ylim()
        super().__init__(axes, interpolation="none", origin="lower", extent=extent)
        self.set_cmap(colours.get_cmap().with_extremes(bad=NO_VALUE))
        self.set_clim(colours.get_clim())
        self.set_data(take(values.astype(np.float32), place_at_pixel))
        # NOWHERE indexes the last colour, which is that of the NaN.
        of_place = self.to_rgba(np.ma.masked_invalid(np.append(values, np.nan)), bytes=True)
        # A colour's four bytes are far quicker to gather as one number.
        self._colour_at_pixel = of_place.view(np.uint32).ravel()[place_at_pixel]

    def make_image(
        self, renderer: Any, magnification: float = 1.0, unsampled: bool = False
    ) -> tuple[np.ndarray, float, float, Affine2D]:
        """Return the RGBA pixels, their lower left corner and their scaling, as Matplotlib asks.

        A vector format takes them `unsampled`. For any other, each of its pixels gets the colour
        that lies under its centre.
        """
        box = self.get_window_extent(renderer)
        rows, columns = self._colour_at_pixel.shape
        if unsampled:
            scaling = Affine2D().scale(box.width / columns, box.height / rows)
            return _as_rgba(self._colour_at_pixel), box.x0, box.y0, scaling
        left, column_at = _under_pixels(magnification * box.intervalx, columns)
        bottom, row_at = _under_pixels(magnification * box.intervaly, rows)
        sampled = self._colour_at_pixel.take(row_at, axis=0).take(column_at, axis=1)
        return _as_rgba(sampled), left / magnification, bottom / magnification, Affine2D()


def _under_pixels(ends: np.ndarray, count: int) -> tuple[int, np.ndarray]:
    """Stretch `count` rows or columns between two `ends`, given in the output's pixels.

    Return the first of those pixels, and the row or column under the centre of each.

    >>> first, under = _under_pixels(np.array([10.0, 14.0]), 2)
    >>> first, under.tolist()
    (10, [0, 0, 1, 1])
    """
    start, stop = ends
    first = round(start)
    centres = np.arange(first, max(round(stop), first + 1)) + 0.5
    under = (centres - start) / (stop - start) * count
    return first, under.astype(int).clip(0, count - 1)


def _as_rgba(colours: np.ndarray) -> np.ndarray:
    """View colours that are each one 32-bit number as bytes, shaped (rows, columns, 4)."""
    return colours.view(np.uint8).reshape(*colours.shape, 4)
