"""A kernel whose range is longer in one direction.

On the sphere that direction keeps its bearing, so it turns from place to place. Paciorek and
Schervish's mean of the two ends' ellipses keeps the covariance valid, and on a plane it is the
usual geometric anisotropy. Each value takes the direction of its recorded place.

With r the ratio, an end whose direction is the unit vector e has the ellipse I + (r² − 1) e eᵀ.
The mean of two is Σ = I + ¼ (r² − 1) (v₊v₊ᵀ + v₋v₋ᵀ), for the sum v₊ and the difference v₋ of
their directions. Those are at right angles, so Σ is easily inverted. Across a gap g,

    c = τ² r |Σ|^−½ ρ(β r √(gᵀΣ⁻¹g)).

Paciorek and Schervish (2006), Environmetrics 17, 483–506.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crugp.covariance.displaced import Averaged, Displaced, Gaps, Gradients, SampledGaps, Slopes
from crugp.covariance.pairs import Ends, Pairs
from crugp.covariance.parameters import Parameter, Range, Scales, Values
from crugp.covariance.stationary import Stationary
from crugp.covariance.terms import Bound, Term
from crugp.errors import InputError
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel

# The ratio that a fit starts from. At one, the likelihood would have no slope in the angle.
_FIRST_RATIO = 1.5
# The directions that a fit starts from the best of. One is within 22.5° of any other.
_FIRST_ANGLES = (0.0, 45.0, 90.0, 135.0)


class _Angle(Parameter):
    """The direction of the longest range, in degrees. It repeats every 180°."""

    @property
    def longest_step(self) -> float:
        return 30.0

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return fitted - 90, fitted + 90


class _Ratio(Parameter):
    """The longest range over the shortest."""

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return 1.0, max(10.0, 2 * fitted)


class Anisotropic(Stationary):
    """A kernel whose range is 1/β in the direction `angle`, and `ratio` times shorter across it.

    `angle` is in degrees from east towards north, or from the first axis towards the second.
    The anisotropic kernels of a sum share both.

    Parameters
    ----------
    kernel
        Any kernel. On the sphere it takes the chord, even if it is the exponential.
    number
        Its place in a sum, which crugp sets. Leave it out.
    """

    def __init__(self, kernel: Kernel, number: int = 1) -> None:
        if not isinstance(kernel, Kernel):
            raise InputError("Anisotropic takes one kernel. For a sum, add one of each.")
        super().__init__(kernel, number)
        self.parameters += (
            _Angle(
                "angle",
                start=0.0,
                bounds=(-720.0, 720.0),
                is_log=False,
                meaning="direction of the longest range, from east towards north",
                units="degree",
            ),
            _Ratio(
                "ratio",
                start=1.0,
                bounds=(1.0, 100.0),
                meaning="ratio of the longest range to the shortest",
            ),
        )

    def numbered(self, numbers: Iterator[int]) -> Term:
        return Anisotropic(self.kernel, next(numbers))

    def bind(self, pairs: Pairs) -> Bound | None:
        return Averaged(self.displace, pairs)

    def displace(self, ends: Ends) -> Displaced:
        if ends.a.points.shape[1] < 2:
            raise InputError("Anisotropy needs two dimensions or more. Use the plain kernel.")
        return _DisplacedAnisotropic(self, ends)

    def guesses(self, scales: Scales) -> list[Values]:
        """Stretch the isotropic guess in four directions, keeping its ranges' geometric mean."""
        (plain,) = super().guesses(scales)
        beta = plain[self.beta] / _FIRST_RATIO ** (self.kernel.power / 2)
        shape = {**plain, self.beta: beta, "ratio": _FIRST_RATIO}
        return [shape | {"angle": angle} for angle in _FIRST_ANGLES]

    def tidy(self, values: Values) -> Values:
        return {**values, "angle": values["angle"] % 180}


class _EllipseAxis(NamedTuple):
    """One of the two axes on which the ends' mean ellipse Σ is stretched."""

    vector: Array  # v₊ or v₋.
    stretch: Array  # Σ's eigenvalue along it.
    along: Array  # The gap's product with `vector`.
    share: Array  # Of `along` squared, that Σ⁻¹ takes from the squared gap.


class _Measured(NamedTuple):
    """Gaps as the ends' mean ellipse Σ measures them."""

    axes: list[_EllipseAxis]
    square: Array  # gᵀΣ⁻¹g
    height: Array  # τ² r |Σ|^−½, which is the covariance at no distance.


class _Derivatives(NamedTuple):
    """The covariance, its slopes in the parameters, and its derivative in gᵀΣ⁻¹g."""

    value: Array
    slopes: Slopes
    by_square: Array


class _DisplacedAnisotropic(Displaced):
    """An `Anisotropic` term between true positions, with the directions of the recorded ones."""

    def __init__(self, term: Anisotropic, ends: Ends) -> None:
        self.term = term
        self.frames = (ends.a.frames[..., ends.i], ends.b.frames[..., ends.j])

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        measured = self._measure(gaps, values)
        distance = values["ratio"] * np.sqrt(measured.square)
        return measured.height * self.term.kernel(distance, values[self.term.beta])

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        found = self._differentiate(self._measure(gaps, values), gaps, values)
        return found.value, found.slopes

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        measured = self._measure(gaps, values)
        value, slopes, by_square = self._differentiate(measured, gaps, values)
        # The gradient of gᵀΣ⁻¹g is 2 Σ⁻¹g: twice the gap, less a part along each axis.
        first, second = (axis.share * axis.along * axis.vector for axis in measured.axes)
        return Gradients(
            value, slopes, radial=2 * by_square, other=-2 * by_square * (first + second)
        )

    def _directions(self, angle: float) -> tuple[Array, Array]:
        """Return v₊ and v₋: the sum and the difference of the ends' unit vectors at an angle."""
        cos = np.cos(np.radians(angle))
        sin = np.sin(np.radians(angle))
        first, second = (cos * east + sin * north for east, north in self.frames)
        return first + second, first - second

    def _measure(self, gaps: Gaps | SampledGaps, values: Values) -> _Measured:
        """Work out each pair's mean ellipse, and the gap's length under it."""
        excess = (values["ratio"] ** 2 - 1) / 4
        square = _dot(gaps.vectors, gaps.vectors)
        axes = []
        for vector in self._directions(values["angle"]):
            stretch = 1 + excess * _dot(vector, vector)
            along = _dot(vector, gaps.vectors)
            axis = _EllipseAxis(vector, stretch, along, share=excess / stretch)
            square -= axis.share * along**2
            axes.append(axis)
        height = values["ratio"] / np.sqrt(axes[0].stretch * axes[1].stretch)
        return _Measured(axes, np.maximum(square, 1e-200), values[self.term.tau2] * height)

    def _differentiate(
        self, measured: _Measured, gaps: Gaps | SampledGaps, values: Values
    ) -> _Derivatives:
        """Apply the chain rule to the module's formula.

        The angle and the ratio each act twice on every axis: through the square, and through the
        height. The slope in the angle is per degree, and the others are in logarithms.
        """
        term = self.term
        ratio = values["ratio"]
        distance = ratio * np.sqrt(measured.square)
        correlation, slope = term.kernel.with_slope(distance, values[term.beta])
        value = measured.height * correlation
        by_beta = measured.height * slope
        by_square = term.kernel.power / 2 * by_beta / measured.square

        by_angle = np.zeros_like(value)
        by_ratio = value + term.kernel.power * by_beta
        # A direction's derivative in its angle is the direction a quarter turn on.
        for axis, turned in zip(measured.axes, self._directions(values["angle"] + 90), strict=True):
            # The derivatives of the log of the stretch, in the angle and in the log of the ratio.
            turning = 2 * axis.share * _dot(axis.vector, turned)
            widening = ratio**2 / 2 * _dot(axis.vector, axis.vector) / axis.stretch
            lost = by_square * axis.along
            by_angle += lost * axis.share * (turning * axis.along - 2 * _dot(turned, gaps.vectors))
            by_angle -= value * (turning / 2)
            through_square = lost * axis.along * (ratio**2 / 2 / axis.stretch**2)
            by_ratio -= through_square + value * (widening / 2)

        slopes = {
            term.tau2: value,
            term.beta: by_beta,
            "ratio": by_ratio,
            "angle": np.radians(by_angle),
        }
        return _Derivatives(value, slopes, by_square)


def _dot(first: Array, second: Array) -> Array:
    """Return the dot products of vectors that lie along the first axis."""
    total = first[0] * second[0]
    for left, right in zip(first[1:], second[1:], strict=True):
        total += left * right
    return total
