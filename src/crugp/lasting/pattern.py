"""The pattern of slow change, with its uncertainty, as a term of each step's model.

For the harmonics h of the time of year, the pattern is

    P(s, month) = Σₕ h(month) [Aₕ(s) + u(s) Bₕ(s)],

where A and B are surfaces through the nodes, and u is the place's sd over a typical one. Its error
is a sum of fields of the same form, each times a standard normal that is the same for all time.
"""

from dataclasses import dataclass

import numpy as np

from crugp.caching import cached_property, fields_only
from crugp.covariance.learned import kept
from crugp.covariance.learned.model import Learned, VarianceSurface
from crugp.covariance.noise import Known
from crugp.covariance.pairs import Matrix, Mean, Pairs
from crugp.covariance.parameters import Values
from crugp.covariance.terms import Bound, Term
from crugp.lasting.course import Course, harmonics
from crugp.lasting.nodes import Surfaces
from crugp.model.geometry import Array, Index
from crugp.model.sites import Fingerprinted, Sites
from crugp.sharing import Shared

# Listed pairs are summed so many at a time, whose fields stay in the processor's cache.
_PAIRS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class ChangePattern(Shared):
    """The slow change g(t) P(s, month) of one record.

    Attributes
    ----------
    nodes
        Longitudes and latitudes.
    relative_variances
        u² at the anchors of the learned covariance.
    estimate
        A and B at the nodes, shaped (2, node, harmonic).
    errors
        A and B of each field of the error, shaped (2, node, field).
    error_harmonics
        The harmonic that each of those fields is multiplied by.
    fine_variance
        The variance of the pattern at scales finer than the weather's modes, over the weather's at
        those scales. That part is not estimated, and each step's learned covariance includes it.
    """

    course: Course
    nodes: Array
    relative_variances: Array
    estimate: Array
    errors: Array
    error_harmonics: Index
    fine_variance: float

    __getstate__ = fields_only

    @property
    def fingerprint(self) -> str:
        """What finds its cached results in any process."""
        return self.digest

    def fields_at(self, learned: Learned, points: Array) -> Array:
        """Return the estimate's harmonics and then the error's fields, shaped (point, field)."""
        plain, scaled = np.hsplit(self._surfaces(points), 2)
        return plain + relative_sd(learned, self.relative_variances, points)[:, None] * scaled

    def is_valid(self) -> bool:
        """Return whether its parts can be used, as they can unless a file was edited."""
        has_harmonics = self.estimate.shape[::2] == (2, 3) and set(self.error_harmonics) <= {
            0,
            1,
            2,
        }
        is_positive = self.relative_variances.min() > 0 and self.fine_variance >= 0
        return bool(has_harmonics and is_positive and (np.diff(self.course.years) > 0).all())

    @cached_property
    def _surfaces(self) -> Surfaces:
        plain, scaled = np.concatenate([self.estimate, self.errors], axis=2)
        return Surfaces(self.nodes, np.hstack([plain, scaled]))


def relative_sd(learned: Learned, relative_variances: Array, points: Array) -> Array:
    """Return u at some points, from u² at the anchors."""
    weights = learned.surface.weights(points)
    return np.sqrt(VarianceSurface.medians(relative_variances[None], weights)[0])


@dataclass(frozen=True)
class SlowChange(Term):
    """The slow change in one `year` and `month`: a known mean, and its error's covariance.

    It is smooth, so it is taken at the recorded places, whatever their location error.
    """

    season: Learned
    pattern: ChangePattern
    year: int
    month: int

    @property
    def lasting_part(self) -> float:
        """The root of the pattern's share in the remainder's variance, with the sign of g."""
        of_pattern = self._g * self.pattern.fine_variance**0.5
        return of_pattern / (1 + of_pattern**2) ** 0.5

    def expectation(self, sites: Sites) -> Array:
        count = len(self._harmonics)
        return self._fields(sites, slice(count)) @ (self._g * self._harmonics)

    def loadings(self, sites: Sites) -> Array:
        """Return the fields of the error in this step, shaped (site, field)."""
        return self._fields(sites, slice(len(self._harmonics), None)) * self._error_factors

    def loadings_of(self, mean: Mean) -> Array:
        """Return the weighted mean of each of those fields."""
        of_fields = mean.weights @ self._fields(mean.a, slice(len(self._harmonics), None))
        return of_fields * self._error_factors

    def bind(self, pairs: Pairs) -> Bound:
        if isinstance(pairs, Mean):
            of_mean = self.loadings_of(pairs)
            return Known(np.array([of_mean @ of_mean]))
        return _Products(self, pairs)

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array:
        return self.loadings(sites) @ self.loadings_of(mean)

    @cached_property
    def _g(self) -> float:
        return float(self.pattern.course.at(self.year))

    @cached_property
    def _harmonics(self) -> Array:
        return harmonics(np.array([self.month]))[0]

    @cached_property
    def _error_factors(self) -> Array:
        return self._g * self._harmonics[self.pattern.error_harmonics]

    def _fields(self, sites: Sites, columns: slice) -> Array:
        grid, rows = kept.grid_for_links(self.season, sites)
        return _grid_fields_of_pattern(self.season, self.pattern, grid)[rows, columns]


@kept.kept_for_all_seasons
def _grid_fields_of_pattern(learned: Learned, pattern: ChangePattern, grid: Fingerprinted) -> Array:
    points = grid.sites.points
    pieces = kept.pieces_of(grid.sites)
    return np.vstack([pattern.fields_at(learned, points[piece]) for piece in pieces])


@dataclass
class _Products:
    """The covariance of a step's slow change at some pairs. It has no parameters."""

    term: SlowChange
    pairs: Pairs

    def __call__(self, values: Values) -> Array:
        pairs = self.pairs
        first = self.term.loadings(pairs.a)
        second = first if pairs.b is None else self.term.loadings(pairs.b)
        if isinstance(pairs, Matrix):
            return first @ second.T
        _, i, _, j = pairs.ends()
        entries = np.empty(len(i))
        for start in range(0, len(i), _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            entries[some] = np.vecdot(first[i[some]], second[j[some]])
        return entries

    def with_slopes(self, values: Values) -> tuple[Array, dict[str, Array]]:
        return self(values), {}
