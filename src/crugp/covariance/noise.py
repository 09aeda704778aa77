"""The terms that belong to readings, and not to the field."""

from dataclasses import dataclass

import numpy as np

from crugp.covariance.displaced import Slopes
from crugp.covariance.pairs import Matrix, Pairs
from crugp.covariance.parameters import Parameter, Range, Scales, Values
from crugp.covariance.terms import Bound, Term
from crugp.model.geometry import Array


@dataclass
class Known:
    """A bound term that has no parameters, and so always gives the same entries."""

    entries: Array

    def __call__(self, values: Values) -> Array:
        return self.entries.copy()

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {}


class _NuggetVariance(Parameter):
    """The nugget, searched on its own scale, where it can be zero and is near normal."""

    @property
    def longest_step(self) -> float:
        return np.inf

    def search_range(self, scales: Scales) -> Range:
        return 0.0, 100 * scales.variance

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return 0.0, 20 * scales.variance


class Nugget(Term):
    """Each station's own variance, σ²ₓ. A mean of m has σ²ₓ/m, and a cell's own mean has none."""

    is_noise = True
    is_diagonal = True
    parameters = (
        _NuggetVariance("nugget", is_log=False, meaning="nugget variance", units="{squared}"),
    )

    def bind(self, pairs: Pairs) -> Bound | None:
        return _BoundNugget(shares=1 / pairs.a.counts)

    def guesses(self, scales: Scales) -> list[Values]:
        return [{"nugget": scales.variance}]


@dataclass
class _BoundNugget:
    """The nugget of values that each have one of these `shares` of a station's."""

    shares: Array

    def __call__(self, values: Values) -> Array:
        return values["nugget"] * self.shares

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {"nugget": self.shares}


class KnownErrors(Term):
    """The variances of independent errors that the data state, if they state any."""

    is_noise = True
    is_diagonal = True

    def bind(self, pairs: Pairs) -> Bound | None:
        variances = pairs.a.layers.get("error_variance")
        return None if variances is None else Known(variances)


class CorrelatedErrors(Term):
    """The covariance matrix of errors that the data state, if they state one."""

    is_noise = True

    def bind(self, pairs: Pairs) -> Bound | None:
        matrix = pairs.a.layers.get("error_covariance")
        if matrix is None:
            return None
        if isinstance(pairs, Matrix):
            return Known(matrix)
        ends = pairs.ends()
        return Known(matrix[ends.i, ends.j])
