"""Correlation as a function of distance. The covariance is τ² times it, plus a nugget."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crugp.model.geometry import Array, Geometry
from crugp.model.summands import Summand

# The step in log β of central differences. Near the cube root of the machine's precision, it
# balances rounding against truncation.
_STEP = 1e-5


@dataclass(frozen=True)
class Kernel(Summand):
    """A correlation that falls with distance. For one of your own, write `correlation`.

    It is a function of β·distance**power alone, so one slope serves both β and distance. On the
    sphere the distance is the chord, so the function must be valid in three dimensions.

    Examples
    --------
    >>> class Cauchy(Kernel):
    ...     def correlation(self, r):
    ...         return 1 / (1 + r**2)
    >>> Cauchy()(np.array([0.0, 2.0]), beta=0.5)
    array([1. , 0.5])
    """

    # The power of the distance that β multiplies.
    power: ClassVar[int] = 1
    # Whether it takes the chord. Only the exponential is valid at every range on great circles.
    chordal: ClassVar[bool] = True

    def correlation(self, r: Array) -> Array:
        """The correlation at scaled distances.

        Parameters
        ----------
        r
            β times the distance, in any shape.

        Returns
        -------
        ndarray
            Shaped as `r`, and 1 where that is zero.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method correlation(self, r)")

    def __call__(self, distance: Array, beta: float) -> Array:
        """Return the correlation at some distances, in their shape."""
        return self.correlation(beta * (distance if self.power == 1 else distance**self.power))

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        """Return the correlation, and its derivative with respect to log β."""
        above = self(distance, beta * np.exp(_STEP))
        below = self(distance, beta * np.exp(-_STEP))
        return self(distance, beta), (above - below) / (2 * _STEP)

    def from_chord(self, chord: Array, geometry: Geometry) -> Array:
        """Return the distance that this kernel takes, given the straight-line one."""
        return chord if self.chordal else geometry.arc(chord)

    def from_arc(self, arc: Array, geometry: Geometry) -> Array:
        """Return the distance that this kernel takes, given the one along the surface."""
        return geometry.chord(arc) if self.chordal else arc


class Exponential(Kernel):
    """The roughest field, as in the paper's temperature analysis: exp(−βd)."""

    chordal = False

    def correlation(self, r: Array) -> Array:
        return np.exp(-r)

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        exponent = distance * -beta
        value = np.exp(exponent)
        exponent *= value
        return value, exponent


class Matern32(Kernel):
    """A field with slopes: Matérn's kernel of smoothness 3/2, with the range 1/β.

    The correlation is (1 + r) exp(−r), where r = √3 βd.
    """

    def correlation(self, r: Array) -> Array:
        exponent = r * -(3**0.5)
        value = 1 - exponent
        value *= np.exp(exponent)
        return value

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        r = distance * (3**0.5 * beta)
        decay = np.exp(-r)
        return (1 + r) * decay, -r * r * decay


class Matern52(Kernel):
    """A smoother field: Matérn's kernel of smoothness 5/2, with the range 1/β.

    The correlation is (1 + r + r²/3) exp(−r), where r = √5 βd.
    """

    def correlation(self, r: Array) -> Array:
        r = r * 5**0.5
        return (1 + r + r * r / 3) * np.exp(-r)

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        r = distance * (5**0.5 * beta)
        decay = np.exp(-r)
        linear = 1 + r
        square = r * r / 3
        return (linear + square) * decay, -square * linear * decay


class SquaredExponential(Kernel):
    """The kernel of the paper's theory, exp(−βd²). Its β is per squared unit of distance."""

    power = 2

    def correlation(self, r: Array) -> Array:
        return np.exp(-r)

    def with_slope(self, distance: Array, beta: float) -> tuple[Array, Array]:
        exponent = distance * distance * -beta
        value = np.exp(exponent)
        return value, exponent * value


# The built-in kernels, by the names that users give them.
KERNELS: dict[str, Kernel] = {
    "exponential": Exponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
    "squared_exponential": SquaredExponential(),
}
