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
    """Entries with no parameters."""

    entries: Array

    def __call__(self, values: Values) -> Array:
        return self.entries.copy()

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {}


class _NuggetVariance(Parameter):
    """On its own scale, where it can reach zero and its posterior is near normal."""

    @property
    def longest_step(self) -> float:
        return np.inf

    def search_range(self, scales: Scales) -> Range:
        return 0.0, 100 * scales.variance

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return 0.0, 20 * scales.variance


class Nugget(Term):
    """σ²ₓ for each station, so that a mean of several has less, and a cell's own mean has none."""

    is_noise = is_diagonal = True
    parameters = (
        _NuggetVariance("nugget", is_log=False, meaning="nugget variance", units="{squared}"),
    )

    def bind(self, pairs: Pairs) -> Bound | None:
        return _Shares(1 / pairs.a.counts)

    def guesses(self, scales: Scales) -> list[Values]:
        return [{"nugget": scales.variance}]


@dataclass
class _Shares:
    shares: Array

    def __call__(self, values: Values) -> Array:
        return values["nugget"] * self.shares

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {"nugget": self.shares}


class KnownErrors(Term):
    is_noise = is_diagonal = True

    def bind(self, pairs: Pairs) -> Bound | None:
        variances = pairs.a.layers.get("error_variance")
        return None if variances is None else Known(variances)


class CorrelatedErrors(Term):
    is_noise = True

    def bind(self, pairs: Pairs) -> Bound | None:
        if (matrix := pairs.a.layers.get("error_covariance")) is None:
            return None
        return Known(matrix if isinstance(pairs, Matrix) else matrix[pairs.ends()[1::2]])
