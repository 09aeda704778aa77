"""The sum of a model's terms, which gives inference every covariance that it needs."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from crugp.covariance.displaced import Gaps, Slopes
from crugp.covariance.noise import CorrelatedErrors, KnownErrors, Nugget
from crugp.covariance.pairs import Ends, Listed, Matrix, Mean, Pairs, Split
from crugp.covariance.parameters import Named, Parameters, Scales, Values, named
from crugp.covariance.stationary import Stationary
from crugp.covariance.terms import Bound, Part, Term
from crugp.errors import InputError
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.sites import Sites
from crugp.model.summands import parts_of

# The share of its variance that is added to each value, so that a zero nugget survives rounding.
JITTER = 1e-10
# A mean over many cells is summed in blocks of about so many entries, which take 16 MB.
_ENTRIES_AT_ONCE = 2**21
# But a block has at least so many cells, lest the work of binding it outweigh that of its entries.
_FEWEST_CELLS_AT_ONCE = 256
# The shares of the roughness between neighbours that a fit's starts give to the nugget. The first
# is a middle way, and the others guard against an optimum at either end.
_NUGGET_SHARES = (0.3, 0.9, 0.01)
# A start takes the roughness as at most this share of the variance, to leave some correlation.
_ROUGHEST_START = 0.9
# In a start, each term of a sum is so many times as rough as the one before, to tell them apart.
_ROUGHER_BY = 5.0


class Slope(NamedTuple):
    """A derivative of K: any `entries`, plus a `diagonal`, plus K itself if `with_total`."""

    entries: Array | None
    diagonal: Array
    with_total: bool = False


class Covariance:
    """The terms of `kernel`, the known errors, and a nugget unless `kernel` brings its own.

    Attributes
    ----------
    field
        The terms of the field itself.
    own_noise
        The terms that a new reading adds to the field.
    terms
        Those, and the errors that the data state.
    names, parameters, is_log
        Of each parameter, in the order of the tuples that `named` makes.
    """

    def __init__(self, kernel: Part) -> None:
        given = _terms_of(kernel)
        self.field = [term for term in given if not term.is_noise]
        self.own_noise = [term for term in given if term.is_noise] or [Nugget()]
        self.terms = [*self.field, *self.own_noise, KnownErrors(), CorrelatedErrors()]
        by_name = {each.name: each for term in self.terms for each in term.parameters}
        # The paper's three come first, wherever they are.
        papers = [name for name in Parameters._fields if name in by_name]
        others = [name for name in by_name if name not in papers]
        self.names = tuple(papers + others)
        self.parameters = tuple(by_name[name] for name in self.names)
        self.is_log = np.array([parameter.is_log for parameter in self.parameters], bool)

    def named(self, values: Iterable[float] | Values) -> Named:
        """Return a named tuple of the parameters, from their values in order or by name."""
        given = values._asdict() if hasattr(values, "_asdict") else values
        mend = f"Give a value for each of {', '.join(self.names)}, and no other."
        if isinstance(given, Mapping):
            if set(given) != set(self.names):
                raise InputError(mend)
            in_order = [given[name] for name in self.names]
        else:
            in_order = list(given)
            if len(in_order) != len(self.names):
                raise InputError(mend)
        return named(self.names, in_order)

    def among(self, pairs: Pairs) -> "BoundCovariance":
        """Bind the covariance of readings, which includes their noise, to some pairs."""
        return BoundCovariance(self.terms, self.names, pairs, jitter=JITTER)

    def of_field(self, pairs: Pairs) -> "BoundCovariance":
        """Bind the covariance of the field alone to some pairs."""
        return BoundCovariance(self.field, self.names, pairs)

    def matrix(self, sites: Sites, parameters: Named) -> Array:
        """Return the paper's K: the covariance matrix of the readings at the sites."""
        return self.among(Matrix(sites))(parameters)

    def cross(self, sites: Sites, targets: Sites, parameters: Named) -> Array:
        """Return the paper's K*: the field's covariances, shaped (site, target)."""
        return self.of_field(Matrix(sites, targets))(parameters)

    def with_mean(self, sites: Sites, mean: Mean, parameters: Named) -> Array:
        """Return the field's covariance of each of the sites with a weighted sum of cells."""
        values = parameters._asdict()
        total = np.zeros(len(sites))
        step = max(_ENTRIES_AT_ONCE // len(sites), _FEWEST_CELLS_AT_ONCE)
        for term in self.field:
            has_one_law = not (sites.parts or (term.moves and sites.placed))
            at_once = term.with_mean(sites, mean, values) if has_one_law else None
            if at_once is not None:
                total += at_once
                continue
            for start in range(0, len(mean.a), step):
                cells = slice(start, start + step)
                bound = _bind(term, Matrix(sites, mean.a[cells]))
                if bound:
                    total += bound(values) @ mean.weights[cells]
        return total

    def expectation(self, sites: Sites) -> Array | float:
        """Return the part of the field's mean that its terms know, at each site."""
        of_terms = (term.expectation(sites) for term in self.field)
        return sum((each for each in of_terms if each is not None), 0.0)

    def variance(self, targets: Sites, parameters: Named) -> Array:
        """Return the field's variance at each target, which may be a point or a cell's mean."""
        return self.of_field(Listed(targets))(parameters)

    def nugget(self, targets: Sites, parameters: Named) -> Array:
        """Return the variance that a new reading at each target adds to the field's."""
        values = parameters._asdict()
        bounds = [term.bind(Listed(targets)) for term in self.own_noise]
        return _sum_in_place([bound(values) for bound in bounds if bound])

    def displaced(self, ends: Ends, gaps: Gaps, parameters: Named) -> Array:
        """Return the part of the field's covariance that follows the true positions."""
        values = parameters._asdict()
        moved = [term.displace(ends)(gaps, values) for term in self.field if term.moves]
        return _sum_in_place(moved) if moved else np.zeros(gaps.chords.shape)

    def guesses(self, scales: Scales) -> list[list[list[Values]]]:
        """Return starts for a fit that match the data's variance and roughness.

        The outer list runs over the shares of the roughness that go to the nugget. The next runs
        over the two orders of a sum's ranges. The innermost has starts to choose the best among.
        """
        scales = scales._replace(rough=min(scales.rough, _ROUGHEST_START * scales.variance))
        orders = [self.field, self.field[::-1]] if len(self.field) > 1 else [self.field]
        return [
            [self._starts(order, scales, nugget=share * scales.rough) for order in orders]
            for share in _NUGGET_SHARES
        ]

    def tidy(self, parameters: Named) -> Named:
        """Return fitted parameters in the form that each term prefers."""
        values = parameters._asdict()
        for term in self.terms:
            values = term.tidy(values)
        return self.named(values)

    def _starts(self, field: list[Term], scales: Scales, nugget: float) -> list[Values]:
        """Share out what the `nugget` leaves among the `field`'s terms, and join their guesses."""
        portions = _ROUGHER_BY ** np.arange(len(field))
        variance = (scales.variance - nugget) / len(field)
        of_terms = []
        for term, share in zip(field, portions / portions.sum(), strict=True):
            rough = (scales.rough - nugget) * share
            of_terms.append(term.guesses(scales._replace(variance=variance, rough=rough)))
        for term in self.own_noise:
            of_terms.append(term.guesses(scales._replace(variance=nugget)))

        # A term with fewer guesses than another repeats them.
        starts: list[Values] = []
        for turn in range(max(map(len, of_terms))):
            start: dict[str, float] = {}
            for guesses in of_terms:
                start.update(guesses[turn % len(guesses)])
            starts.append(start)
        return starts


class BoundCovariance:
    """A sum of terms at some pairs of sites, as a function of the parameters.

    `names` gives the order of the slopes. The field's variances are raised by the share `jitter`.
    """

    def __init__(
        self, terms: Sequence[Term], names: Sequence[str], pairs: Pairs, jitter: float = 0.0
    ) -> None:
        self.names = names
        self.pairs = pairs
        self.jitter = jitter
        self.field: list[Bound] = []
        self.noise: list[Bound] = []
        self.diagonal: list[Bound] = []
        is_placed = pairs.a.placed or pairs.other.placed
        for term in terms if is_placed else _merged(terms):
            bound = _bind(term, pairs)
            if not bound:
                continue
            if not term.is_noise:
                self.field.append(bound)
            elif term.is_diagonal:
                self.diagonal.append(bound)
            else:
                self.noise.append(bound)

    def __call__(self, parameters: Named) -> Array:
        """Return the entries, in the layout of the pairs."""
        values = parameters._asdict()
        total = _sum_in_place([self._jittered(bound(values)) for bound in self.field])
        for bound in self.noise:
            total += bound(values)
        for bound in self.diagonal:
            self.pairs.variances(total)[:] += bound(values)
        return total

    def with_slopes(self, parameters: Named) -> tuple[Array, list[Slope]]:
        """Return the entries K, and their derivative in each parameter."""
        values = parameters._asdict()
        full = [bound.with_slopes(values) for bound in self.field]
        for value, slopes in full:
            # A slope may be the very array of the value, which must be jittered only once.
            distinct = {id(array): array for array in (value, *slopes.values())}
            for array in distinct.values():
                self._jittered(array)
        full += [bound.with_slopes(values) for bound in self.noise]
        diagonals = [bound.with_slopes(values) for bound in self.diagonal]

        zeros = np.zeros(len(self.pairs.a))
        noise = sum((value for value, _ in diagonals), zeros)
        total = _sum([value for value, _ in full])
        by_name = []
        for name in self.names:
            entries = [slopes[name] for _, slopes in full if name in slopes]
            diagonal = sum((slopes[name] for _, slopes in diagonals if name in slopes), zeros)
            if entries and entries[0] is total:
                # A factor of all but the noise needs no matrix of its own.
                by_name.append(Slope(None, diagonal - noise, with_total=True))
            else:
                by_name.append(Slope(_sum(entries) if entries else None, diagonal))
        self.pairs.variances(total)[:] += noise
        return total, by_name

    def _jittered(self, entries: Array) -> Array:
        """Raise the variances among the `entries`, in place."""
        if self.jitter:
            self.pairs.variances(entries)[:] *= 1 + self.jitter
        return entries


def _terms_of(kernel: Part) -> list[Term]:
    """List what a user gave as terms, with the kernels among them numbered from one."""
    numbers = count(1)
    terms = []
    for part in parts_of(kernel):
        if not isinstance(part, Kernel | Term):
            raise InputError(f"{part!r} is no kernel or term. Give one, as gp.Matern32().")
        term = Stationary(part) if isinstance(part, Kernel) else part
        terms.append(term.numbered(numbers))
    return terms


def _merged(terms: Sequence[Term]) -> list[Term]:
    """Replace each two neighbours among the terms by one, where the first offers that."""
    merged: list[Term] = []
    for term in terms:
        both = merged[-1].merged_with(term) if merged else None
        if both is None:
            merged.append(term)
        else:
            merged[-1] = both
    return merged


def _sum(arrays: list[Array]) -> Array:
    """Add some arrays without changing them. The sum of one is that very array."""
    return sum(arrays[1:], arrays[0])


def _sum_in_place(arrays: list[Array]) -> Array:
    """Add some arrays, writing over the first."""
    for other in arrays[1:]:
        arrays[0] += other
    return arrays[0]


def _bind(term: Term, pairs: Pairs) -> Bound | None:
    """Bind a term to any pairs, even those of sites that are sums of parts."""
    if term.is_noise:
        return term.bind(Listed(pairs.a) if term.is_diagonal else pairs)
    split = pairs.split(placed=term.moves)
    return _BoundInParts(term, split) if split else term.bind(pairs)


class _BoundInParts:
    """A term bound to each list of pairs of a `Split`, whose entries are then combined."""

    def __init__(self, term: Term, split: Split) -> None:
        bounds = [term.bind(pairs) for pairs in split.pairs]
        self.parts = [bound for bound in bounds if bound]
        self.combine = split.combine

    def __call__(self, values: Values) -> Array:
        return self.combine([part(values) for part in self.parts])

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        entries, slopes = zip(*(part.with_slopes(values) for part in self.parts), strict=True)
        by_name = {name: self.combine([each[name] for each in slopes]) for name in slopes[0]}
        return self.combine(list(entries)), by_name
