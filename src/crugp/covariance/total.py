"""The sum of a model's terms."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from crugp.covariance.displaced import Gaps, Slopes
from crugp.covariance.noise import CorrelatedErrors, KnownErrors, Nugget
from crugp.covariance.pairs import Ends, Listed, Matrix, Mean, Pairs, Split
from crugp.covariance.parameters import Named, Parameters, Scales, Values, named
from crugp.covariance.stationary import Stationary
from crugp.covariance.terms import Bound, Part, Term, parts_of
from crugp.errors import InputError
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.sites import Sites

# The share of its variance that is added to each value, so that a zero nugget survives rounding.
JITTER = 1e-10
_ENTRIES_AT_ONCE = 2**21


class Slope(NamedTuple):
    """A derivative of K: any `entries`, plus a `diagonal`, plus K itself if `with_total`."""

    entries: Array | None
    diagonal: Array
    with_total: bool = False


class Covariance:
    """The terms of `kernel`, the known errors, and a nugget unless `kernel` brings its own."""

    def __init__(self, kernel: Part) -> None:
        numbers, terms = count(1), []
        for part in parts_of(kernel):
            if not isinstance(part, Kernel | Term):
                raise InputError(f"{part!r} is no kernel or term. Give one, as gp.Matern32().")
            terms.append((Stationary(part) if isinstance(part, Kernel) else part).numbered(numbers))
        self.field = [term for term in terms if not term.is_noise]
        self.own_noise = [term for term in terms if term.is_noise] or [Nugget()]
        self.terms = [*self.field, *self.own_noise, KnownErrors(), CorrelatedErrors()]
        found = {p.name: p for term in self.terms for p in term.parameters}
        # The paper's three come first, wherever they are.
        self.names = tuple(dict.fromkeys([*(n for n in Parameters._fields if n in found), *found]))
        self.parameters = tuple(found[name] for name in self.names)
        self.is_log = np.array([parameter.is_log for parameter in self.parameters], bool)

    def named(self, values: Iterable[float] | Values) -> Named:
        """A named tuple of the parameters, from their values in order or by name."""
        given = values._asdict() if hasattr(values, "_asdict") else values
        if not isinstance(given, Mapping):
            given = list(given)
        elif set(given) == set(self.names):
            given = [given[name] for name in self.names]
        if isinstance(given, Mapping) or len(given) != len(self.names):
            raise InputError(f"Give a value for each of {', '.join(self.names)}, and no other.")
        return named(self.names, given)

    def among(self, pairs: Pairs) -> "BoundCovariance":
        """Of readings, with their noise."""
        return BoundCovariance(self.terms, self.names, pairs, JITTER)

    def of_field(self, pairs: Pairs) -> "BoundCovariance":
        return BoundCovariance(self.field, self.names, pairs)

    def matrix(self, sites: Sites, parameters: Named) -> Array:
        """The paper's K."""
        return self.among(Matrix(sites))(parameters)

    def cross(self, sites: Sites, targets: Sites, parameters: Named) -> Array:
        """The paper's K*."""
        return self.of_field(Matrix(sites, targets))(parameters)

    def with_mean(self, sites: Sites, mean: Mean, parameters: Named) -> Array:
        """Of each of the sites with a weighted sum of cells."""
        values, total = parameters._asdict(), np.zeros(len(sites))
        step = max(_ENTRIES_AT_ONCE // len(sites), 256)
        for term in self.field:
            is_plain = not (sites.parts or (term.moves and sites.placed))
            if is_plain and (found := term.with_mean(sites, mean, values)) is not None:
                total += found
                continue
            for part in (slice(k, k + step) for k in range(0, len(mean.a), step)):
                if bound := _bind(term, Matrix(sites, mean.a[part])):
                    total += bound(values) @ mean.weights[part]
        return total

    def variance(self, targets: Sites, parameters: Named) -> Array:
        """Of the field, at whatever support the targets have."""
        return self.of_field(Listed(targets))(parameters)

    def nugget(self, targets: Sites, parameters: Named) -> Array:
        """What a new reading adds to that."""
        values, pairs = parameters._asdict(), Listed(targets)
        return _total([bound(values) for term in self.own_noise if (bound := term.bind(pairs))])

    def displaced(self, ends: Ends, gaps: Gaps, parameters: Named) -> Array:
        """The part of the field's covariance that follows the true positions."""
        values = parameters._asdict()
        moved = [term.displace(ends)(gaps, values) for term in self.field if term.moves]
        return _total(moved) if moved else np.zeros(gaps.chords.shape)

    def guesses(self, scales: Scales) -> list[list[list[Values]]]:
        """Starts that match the variance and the roughness, with more or less of it as nugget.

        For each such share, and each order of the terms' ranges, there are some to choose among.
        """
        rough = min(scales.rough, 0.9 * scales.variance)
        orders = [self.field, self.field[::-1]][: 1 + (len(self.field) > 1)]
        return [
            [self._guesses(order, scales._replace(rough=rough), share * rough) for order in orders]
            for share in (0.3, 0.9, 0.01)
        ]

    def tidy(self, parameters: Named) -> Named:
        values = parameters._asdict()
        for term in self.terms:
            values = term.tidy(values)
        return self.named(values)

    def _guesses(self, field: list[Term], scales: Scales, nugget: float) -> list[Values]:
        # Each term is rougher than the one before.
        portions = 5.0 ** np.arange(len(field))
        variance, roughs = (scales.variance - nugget) / len(field), portions / portions.sum()
        each = [
            term.guesses(scales._replace(variance=variance, rough=(scales.rough - nugget) * rough))
            for term, rough in zip(field, roughs, strict=True)
        ]
        each += [term.guesses(scales._replace(variance=nugget)) for term in self.own_noise]
        return [
            {name: value for tried in each for name, value in tried[k % len(tried)].items()}
            for k in range(max(map(len, each)))
        ]


class BoundCovariance:
    """A sum of terms at some pairs of sites, as a function of the parameters."""

    def __init__(
        self, terms: Sequence[Term], names: Sequence[str], pairs: Pairs, jitter: float = 0.0
    ) -> None:
        self.names, self.pairs, self.jitter = names, pairs, jitter
        self.field, self.noise, self.diagonal = (
            [
                bound
                for term in terms
                if (term.is_noise, term.is_diagonal) == kind and (bound := _bind(term, pairs))
            ]
            for kind in ((False, False), (True, False), (True, True))
        )

    def __call__(self, parameters: Named) -> Array:
        values = parameters._asdict()
        total = _total([self._jittered(bound(values)) for bound in self.field])
        for bound in self.noise:
            total += bound(values)
        for bound in self.diagonal:
            self.pairs.variances(total)[:] += bound(values)
        return total

    def with_slopes(self, parameters: Named) -> tuple[Array, list[Slope]]:
        """K, and its derivative in each parameter."""
        values, size = parameters._asdict(), len(self.pairs.a)
        found = [bound.with_slopes(values) for bound in self.field]
        for value, slopes in found:
            for distinct in {id(each): each for each in (value, *slopes.values())}.values():
                self._jittered(distinct)
        found += [bound.with_slopes(values) for bound in self.noise]
        own = [bound.with_slopes(values) for bound in self.diagonal]
        noise = sum((value for value, _ in own), np.zeros(size))
        total = sum((value for value, _ in found[1:]), found[0][0])
        by_name = []
        for name in self.names:
            entries = [slopes[name] for _, slopes in found if name in slopes]
            diagonal = sum((slopes[name] for _, slopes in own if name in slopes), np.zeros(size))
            if entries and entries[0] is total:
                # A factor of all but the noise needs no matrix of its own.
                by_name.append(Slope(None, diagonal - noise, with_total=True))
            else:
                by_name.append(Slope(sum(entries[1:], entries[0]) if entries else None, diagonal))
        self.pairs.variances(total)[:] += noise
        return total, by_name

    def _jittered(self, entries: Array) -> Array:
        if self.jitter:
            self.pairs.variances(entries)[:] *= 1 + self.jitter
        return entries


def _total(entries: list[Array]) -> Array:
    """Their sum, written over the first."""
    for other in entries[1:]:
        entries[0] += other
    return entries[0]


def _bind(term: Term, pairs: Pairs) -> Bound | None:
    if term.is_noise:
        return term.bind(Listed(pairs.a) if term.is_diagonal else pairs)
    split = pairs.split(placed=term.moves)
    return _Combined(term, split) if split else term.bind(pairs)


class _Combined:
    def __init__(self, term: Term, split: Split) -> None:
        self.parts = [bound for pairs in split.pairs if (bound := term.bind(pairs))]
        self.combine = split.combine

    def __call__(self, values: Values) -> Array:
        return self.combine([part(values) for part in self.parts])

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        entries, slopes = zip(*(part.with_slopes(values) for part in self.parts), strict=True)
        by_name = {name: self.combine([each[name] for each in slopes]) for name in slopes[0]}
        return self.combine(list(entries)), by_name
