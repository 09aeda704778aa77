"""Correlation as a function of distance. The covariance is τ² times it, plus a nugget."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crugp.model.geometry import Array, Geometry


@dataclass(frozen=True)
class Kernel(ABC):
    """A function of β·distance**power alone, so one slope serves both β and distance."""

    power: ClassVar[int] = 1
    # Only the exponential is valid at every range with great-circle distance.
    chordal: ClassVar[bool] = True

    @abstractmethod
    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        """The correlation, and its derivative with respect to log β."""

    def __call__(self, distance: Array, beta: float) -> Array:
        return self.with_slope(distance, beta)[0]

    def from_chord(self, chord: Array, geometry: Geometry) -> Array:
        """The distance that this kernel takes, given the straight-line one."""
        return chord if self.chordal else geometry.arc(chord)

    def from_arc(self, arc: Array, geometry: Geometry) -> Array:
        return geometry.chord(arc) if self.chordal else arc


class Exponential(Kernel):
    """exp(−βd), the kernel of the paper's temperature analysis."""

    chordal = False

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        exponent = distance * -beta
        value = np.exp(exponent)
        exponent *= value
        return value, exponent

    def __call__(self, distance: Array, beta: float) -> Array:
        return np.exp(distance * -beta)


class Matern32(Kernel):
    """(1 + r) exp(−r) with r = √3 βd."""

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        r = distance * (3**0.5 * beta)
        decay = np.exp(-r)
        return (1 + r) * decay, -r * r * decay


class Matern52(Kernel):
    """(1 + r + r²/3) exp(−r) with r = √5 βd."""

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        r = distance * (5**0.5 * beta)
        decay, linear, square = np.exp(-r), 1 + r, r * r / 3
        return (linear + square) * decay, -square * linear * decay


class SquaredExponential(Kernel):
    """exp(−βd²), the kernel of the paper's theory. Its β is per squared unit of distance."""

    power = 2

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        exponent = distance * distance * -beta
        value = np.exp(exponent)
        return value, exponent * value


KERNELS: dict[str, Kernel] = {
    "exponential": Exponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
    "squared_exponential": SquaredExponential(),
}
