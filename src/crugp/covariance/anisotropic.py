"""A kernel whose range is longer in one direction.

On the sphere that direction keeps its bearing, so it turns from place to place. Paciorek and
Schervish's mean of the two ends' ellipses keeps the covariance valid, and on a plane it is the
usual geometric anisotropy. Each value takes the direction of its recorded place.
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

_FIRST_RATIO = 1.5


class _Angle(Parameter):
    @property
    def longest_step(self) -> float:
        return 30.0

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return fitted - 90, fitted + 90


class _Ratio(Parameter):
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
        direction = "direction of the longest range, from east towards north"
        self.parameters += (
            _Angle("angle", 0.0, (-720.0, 720.0), is_log=False, meaning=direction, units="degree"),
            _Ratio(
                "ratio", 1.0, (1.0, 100.0), meaning="ratio of the longest range to the shortest"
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
        (plain,) = super().guesses(scales)
        beta = plain[self.beta] / _FIRST_RATIO ** (self.kernel.power / 2)
        shape = {**plain, self.beta: beta, "ratio": _FIRST_RATIO}
        return [shape | {"angle": angle} for angle in (0.0, 45.0, 90.0, 135.0)]

    def tidy(self, values: Values) -> Values:
        return {**values, "angle": values["angle"] % 180}


class _Axis(NamedTuple):
    """One of the two axes on which the ends' mean ellipse is stretched."""

    vector: Array  # The sum or the difference of the ends' directions.
    stretch: Array
    along: Array  # The gap's product with `vector`.
    share: Array  # Of `along` squared, that is taken from the squared gap.


class _DisplacedAnisotropic(Displaced):
    def __init__(self, term: Anisotropic, ends: Ends) -> None:
        self.term, self.frames = term, (ends.a.frames[..., ends.i], ends.b.frames[..., ends.j])

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        _, square, height = self._measure(gaps, values)
        return height * self.term.kernel(values["ratio"] * np.sqrt(square), values[self.term.beta])

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        return self._differentiate(gaps, values)[:2]

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        value, slopes, by_square, axes = self._differentiate(gaps, values)
        first, second = (axis.share * axis.along * axis.vector for axis in axes)
        return Gradients(value, slopes, 2 * by_square, -2 * by_square * (first + second))

    def _directions(self, angle: float) -> tuple[Array, Array]:
        """The sum and the difference of the unit vectors at that angle at both ends."""
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        first, second = (cos * east + sin * north for east, north in self.frames)
        return first + second, first - second

    def _measure(
        self, gaps: Gaps | SampledGaps, values: Values
    ) -> tuple[list[_Axis], Array, Array]:
        """The axes, the squared distance over the squared ratio, and the value at no distance."""
        excess, axes = (values["ratio"] ** 2 - 1) / 4, []
        square = _dot(gaps.vectors, gaps.vectors)
        for vector in self._directions(values["angle"]):
            stretch = 1 + excess * _dot(vector, vector)
            axes.append(_Axis(vector, stretch, _dot(vector, gaps.vectors), excess / stretch))
            square -= axes[-1].share * axes[-1].along ** 2
        height = values["ratio"] / np.sqrt(axes[0].stretch * axes[1].stretch)
        return axes, np.maximum(square, 1e-200), values[self.term.tau2] * height

    def _differentiate(
        self, gaps: Gaps | SampledGaps, values: Values
    ) -> tuple[Array, Slopes, Array, list[_Axis]]:
        (axes, square, height), term, ratio = (
            self._measure(gaps, values),
            self.term,
            values["ratio"],
        )
        value, by_beta = term.kernel.with_slope(ratio * np.sqrt(square), values[term.beta])
        value, by_beta = height * value, height * by_beta
        by_square = term.kernel.power / 2 * by_beta / square
        by_angle, by_ratio = np.zeros_like(value), value + term.kernel.power * by_beta
        for axis, turned in zip(axes, self._directions(values["angle"] + 90), strict=True):
            # Both are changes in the logarithm of the stretch.
            turning = 2 * axis.share * _dot(axis.vector, turned)
            widening = ratio**2 / 2 * _dot(axis.vector, axis.vector) / axis.stretch
            lost = by_square * axis.along
            by_angle += lost * axis.share * (turning * axis.along - 2 * _dot(turned, gaps.vectors))
            by_angle -= value * (turning / 2)
            by_ratio -= lost * axis.along * (ratio**2 / 2 / axis.stretch**2) + value * (
                widening / 2
            )
        slopes = {term.tau2: value, term.beta: by_beta, "ratio": by_ratio}
        return value, slopes | {"angle": np.radians(by_angle)}, by_square, axes


def _dot(first: Array, second: Array) -> Array:
    total = first[0] * second[0]
    for left, right in zip(first[1:], second[1:], strict=True):
        total += left * right
    return total
