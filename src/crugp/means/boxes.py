"""Boxes of longitude and latitude, which may cross 180° or any other seam of a grid."""

from typing import NamedTuple

import numpy as np

from crugp.data.space.places import Floats
from crugp.means.area_pieces import NEGLIGIBLE_DEGREES, Outline
from crugp.model.geometry import Array, Index


class Box(NamedTuple):
    """The edges of a box, in degrees. It runs eastward from `west` until it meets `east`."""

    west: float
    east: float
    south: float
    north: float

    @property
    def width(self) -> float:
        """The degrees of longitude that it spans. Equal edges go once round the globe.

        >>> Box(170, -170, 0, 10).width
        20
        """
        if self.east > self.west:
            return min(self.east - self.west, 360)
        return self.east - self.west + 360

    @property
    def outline(self) -> Outline:
        """The box as one span of longitude, whose eastern end may lie beyond 180°."""
        return Outline(((self.west, self.west + self.width),), self.south, self.north)

    def contains(self, points: Array) -> Index:
        """Whether each point, a row of longitude and latitude, is in the box or on its edge."""
        lon, lat = points.T
        is_between_meridians = (lon - self.west) % 360 <= self.width + NEGLIGIBLE_DEGREES
        return is_between_meridians & (self.south <= lat) & (lat <= self.north)

    def part_within(self, outer: "Box") -> Outline | None:
        """The part of this box that lies in `outer`, or None if they do not overlap.

        It has two spans if this box leaves `outer` on one side and comes back on the other.
        """
        south = max(self.south, outer.south)
        north = min(self.north, outer.north)
        east = self.west + self.width
        spans = [(self.west, east)]
        if outer.width < 360:
            # Going east from our western edge, `outer` starts here, and also one turn earlier.
            start = self.west + (outer.west - self.west) % 360
            spans = [
                (max(outer_west, self.west), min(outer_west + outer.width, east))
                for outer_west in (start - 360, start)
            ]
        spans = [(low, high) for low, high in spans if high - low > NEGLIGIBLE_DEGREES]
        if not spans or north - south <= NEGLIGIBLE_DEGREES:
            return None
        return Outline(tuple(spans), south, north)

    def clip_longitudes(self, bounds: Floats) -> list[Floats]:
        """Cut cells' longitude `bounds`, shaped (cell, 2), to the box.

        A cell that straddles the western edge has a part at each end of a wide box, so two such
        arrays are returned. A part that lies outside the box has no width.
        """
        turned = bounds - 360 * np.floor((bounds[:, :1] - self.west) / 360)
        return [np.clip(turned - turn, self.west, self.west + self.width) for turn in (0, 360)]
