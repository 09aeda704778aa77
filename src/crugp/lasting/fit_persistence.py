"""Learning how long the weather lasts, from a record with gaps.

For each span of 1, 2, 4, … steps, take the differences between the mean fields of two such spans in
a row. `scale_evidence` says how large these are at each scale, and how large each timescale would
make them. The shares of the timescales are fitted to all the spans at once, by non-negative least
squares. The record's mean field tells what never changes, and `local_slowness` then says where the
shares lean to the slow parts.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, eigh, matmul_toeplitz
from scipy.optimize import nnls

from crugp.lasting.course import PlaceSlopes
from crugp.lasting.local_slowness import LocalSlowness
from crugp.lasting.nodes import chords, lattice_over
from crugp.lasting.persistence import Modes, Persistence, Weather
from crugp.lasting.scale_evidence import RecordStretch, ScaleEvidence, Space, runs_of
from crugp.lasting.timescales import TIMESCALES, USUAL_SHARES, fading, tilted, variance_of_sum
from crugp.learning.history import History
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Matern32
from crugp.model.sites import Sites

# The modes at which each band ends. Each has about half the wavelength of the last, down to some
# 3,500 km over the globe. More modes would cost time in every step.
_BAND_ENDS = (4, 14, 44, 128)
# With fewer nodes for each mode, the fine scales at the nodes would pass for broad ones.
_NODES_A_MODE = 4
# The record is taken in stretches of about a decade, over which a network changes little. They are
# powers of two, so that every span fits.
_MONTHS_A_STRETCH = 128
_YEARS_A_STRETCH = 16
# A stretch takes the places that have this share of a well-observed place's steps. A place that
# has this share of all its steps counts as whole, once its gaps are kriged.
_MOSTLY_SEEN = 0.75
_FEWEST_PLACES = 5  # With fewer, a stretch says nothing of scales.
_MOST_PLACES = 600  # A stretch costs their cube, and these are plenty for five bands.
_LARGEST_VALUE = 6.0  # In sds. Values are clipped to it, so that one bad value cannot dominate.
# For each span, the usual shares count as so many independent differences in every band, and the
# next finer band's as so many more. They decide only what the record leaves open.
_USUAL_WORTH = 0.5
_NEIGHBOUR_WORTH = 8.0
# With this worth in its place, all the bands have the same shares.
_POOLED_WORTH = 1e5
# They keep those unless their own lower χ² by so much for each further band. That is Akaike's
# criterion for three more numbers, which is about as many as a band's shares ever need.
_GAIN_A_BAND = 6.0
# No statistic is trusted beyond this share of itself. The timescales only approximate any real
# persistence, and the short spans, which are far the surest, would otherwise be fitted at the cost
# of the long ones.
_MODEL_ERROR = 0.02
_REWEIGHTINGS = 5  # The weights depend on the fitted variances, and settle in a few rounds.
# The tilts to choose among. Either end all but empties the fast parts, or the slow ones.
_TILTS = np.linspace(-6, 6, 121)


def fit_persistence(
    record: History,
    weather: Weather,
    region: Sequence[float],
    removed: PlaceSlopes | None = None,
) -> Persistence:
    """Learn the persistence of a `record` of weather whose values are divided by their sd.

    `weather` is a typical step's covariance, and `region` is (west, east, south, north). `removed`
    are any slopes that have been taken out of the record.
    """
    record = record.at_anchors()
    # A mode that is finer than the network could not be told from the remainder.
    mode_count = int(np.clip(record.anchors // 2, _BAND_ENDS[0], _BAND_ENDS[-1]))
    starts = [0, *(end for end in _BAND_ENDS if 1.5 * end <= mode_count)]
    bands = [slice(start, end) for start, end in pairwise([*starts, mode_count])]
    nodes = lattice_over(region, _NODES_A_MODE * max(mode_count, _BAND_ENDS[1]))
    probes = _broadest_shapes(nodes, mode_count)
    modes = Modes.from_probes(weather, Sites.on_sphere(nodes), probes)
    space = _space_of(record.sites, weather, modes)

    timeline = _Timeline(record, removed)
    local = LocalSlowness(space, timeline.local_span)
    parts = _fit_parts(*_all_evidence(timeline, space, starts, local), len(bands) + 1, timeline)
    if removed is not None and removed.baseline_years:
        # A normal is a mean of the weather, and every anomaly holds its error for good.
        steps = removed.baseline_years * timeline.steps_a_year
        of_normal = parts[:, :-1] @ timeline.variances(np.full(steps, 1 / steps))[:-1]
        parts[:, -1] = np.maximum(parts[:, -1], of_normal)
    # The sums were left free, so a band whose variance the covariance has wrong still gets the
    # right shares.
    *band_shares, remainder = parts / parts.sum(1, keepdims=True)

    slowness = timeline.variances(np.full(timeline.local_span, 1 / timeline.local_span))
    of_modes, of_remainder = local.relative_at(nodes, record.sites.points)
    band_variances = [np.sum(space.modes[:, band] ** 2) + 1e-100 for band in bands]
    typical = np.average(band_shares, axis=0, weights=band_variances)
    node_tilts = _tilts_for(of_modes, typical, slowness)
    # Within a band, the modes that diagonalise the tilt each lie where the tilt is about the same.
    localised = [eigh((probes[:, band].T * node_tilts) @ probes[:, band]) for band in bands]
    mode_shares = [
        tilted(shares, tilts, slowness)
        for shares, (tilts, _) in zip(band_shares, localised, strict=True)
    ]
    return Persistence(
        nodes=nodes,
        probes=probes,
        rotation=block_diag(*(rotation for _, rotation in localised)),
        mode_shares=np.vstack(mode_shares),
        remainder_shares=tilted(remainder, _tilts_for(of_remainder, remainder, slowness), slowness),
    )


def _broadest_shapes(nodes: Array, count: int) -> Array:
    """Return the leading eigenvectors of a smooth kernel among the nodes, as (node, shape)."""
    distances = chords(nodes, nodes)
    kernel = Matern32()(distances, 4 / distances.max())
    _, shapes = eigh(kernel, subset_by_index=(len(nodes) - count, len(nodes) - 1))
    return shapes[:, ::-1].copy()


def _space_of(sites: Sites, weather: Weather, modes: Modes) -> Space:
    matrix = weather.covariance.matrix(sites, weather.parameters)
    sd = np.sqrt(matrix.diagonal())
    # A fitted nugget may be zero. A little keeps the finest scales from deciding everything.
    correlations = matrix / np.outer(sd, sd) + 1e-3 * np.eye(len(sd))
    return Space(correlations, modes(sites) / sd[:, None], level=1 / sd)


class _Timeline:
    """A record with a row of `values` for every step from its first to its last, seen or not.

    Attributes
    ----------
    months
        Its length.
    stretch
        The steps in one.
    local_span
        How slow a part is shows in how much of it a mean of so many steps keeps.
    """

    def __init__(self, record: History, removed: PlaceSlopes | None) -> None:
        is_monthly = bool(record.months.any())
        self._step_months = 1 if is_monthly else 12
        self.steps_a_year = 12 // self._step_months
        self.stretch = _MONTHS_A_STRETCH if is_monthly else _YEARS_A_STRETCH
        self.local_span = 12 if is_monthly else 4
        rows = (12 * record.years + record.months) // self._step_months
        rows -= rows.min()
        self.values = np.full((rows.max() + 1, record.anchors), np.nan)
        self.values[rows] = np.clip(record.values, -_LARGEST_VALUE, _LARGEST_VALUE)
        self.months = self._step_months * len(self.values)

        self.has_lost_slopes = removed is not None
        self._course, slope_weights = np.zeros((2, len(self.values)))
        if removed is not None:
            self._course[rows] = removed.course.at(record.years)
            slope_weights[rows] = removed.fullest_weights(harmonic=0)
        by_timescale = fading(self._times(len(self.values)))
        self._with_slope = np.transpose([matmul_toeplitz(c, slope_weights) for c in by_timescale])
        self._of_slope = slope_weights @ self._with_slope

    def windows(self, length: int) -> list[slice]:
        """Cut the steps into runs from the end, where networks are fullest. One may be short."""
        return [slice(max(end - length, 0), end) for end in range(len(self.values), 0, -length)]

    def variances(self, weights: Array, window: slice | None = None) -> Array:
        """Return the variance of a weighted sum of steps, under each of the timescales.

        With a `window` it is the mean over the runs in that, after the slopes were taken out. If
        those are on the course g and have the weights a, the weights w have become w − (wᵀg) a.
        """
        plain = variance_of_sum(weights, self._times(len(weights)))
        if window is None:
            return plain
        of_course = (runs_of(self._course[window], len(weights)) @ weights)[:, None]
        with_slope = weights @ runs_of(self._with_slope[window], len(weights))
        return plain + np.mean(of_course * (of_course * self._of_slope - 2 * with_slope), axis=0)

    def _times(self, steps: int) -> Array:
        return self._step_months * np.arange(float(steps))


def _all_evidence(
    timeline: _Timeline, space: Space, bands: list[int], local: LocalSlowness
) -> tuple[list[ScaleEvidence], ScaleEvidence | None]:
    """Return the evidence of each span in each window, and that of the longest mean.

    Each stretch is also added to `local`.
    """
    windows: list[tuple[slice, RecordStretch, int]] = []  # With the shortest span that each adds.
    whole = np.full(timeline.values.shape, np.nan)
    for steps in timeline.windows(timeline.stretch):
        share_seen = np.isfinite(timeline.values[steps]).mean(0)
        places = _well_observed(share_seen)
        if len(places) < _FEWEST_PLACES:
            continue
        stretch = RecordStretch(timeline.values[steps, places], space.among(places), bands)
        windows.append((steps, stretch, 1))
        is_whole = share_seen[places] >= _MOSTLY_SEEN
        if is_whole.sum() >= _FEWEST_PLACES:
            whole[steps, places[is_whole]] = stretch.filled[:, is_whole]
            local.add(stretch.filled[:, is_whole], places[is_whole])

    span = timeline.stretch
    while span < len(whole):
        for steps in timeline.windows(2 * span):
            places = np.flatnonzero(np.isfinite(whole[steps]).all(0))
            if len(places) >= _FEWEST_PLACES:
                stretch = RecordStretch(whole[steps, places], space.among(places), bands)
                windows.append((steps, stretch, span))
        span *= 2
    if not windows:
        return [], None

    of_differences = []
    for steps, stretch, span in windows:
        while 2 * span <= len(stretch):
            weights = _difference(span)
            of_differences.append(stretch.evidence(weights, timeline.variances(weights, steps)))
            span *= 2
    longest = max((stretch for _, stretch, _ in windows), key=len)
    weights = np.full(len(longest), 1 / len(longest))
    return of_differences, longest.evidence(weights, timeline.variances(weights))


def _well_observed(share_seen: Array) -> Index:
    """Return the places that a stretch takes, given the share of its steps that each has."""
    if not share_seen.any():
        return np.empty(0, int)
    best = np.quantile(share_seen[share_seen > 0], 0.75)
    places = np.flatnonzero(share_seen >= _MOSTLY_SEEN * best)
    # The seed is fixed, so that every stretch prefers the same places.
    preference = np.random.default_rng(0).permutation(len(share_seen))
    return np.sort(places[np.argsort(preference[places])[:_MOST_PLACES]])


def _difference(span: int) -> Array:
    """Return the weights that take one span's mean from the next one's."""
    return np.repeat([-1 / span, 1 / span], span)


def _fit_parts(
    of_differences: list[ScaleEvidence],
    of_mean: ScaleEvidence | None,
    bands: int,
    timeline: _Timeline,
) -> Array:
    """Return the variance of each band's parts, shaped (band, timescale)."""
    powers = range(len(timeline.values).bit_length() - 1)
    spans = [timeline.variances(_difference(2**power)) for power in powers]
    # Within a record, a part that lasts far longer than it does is one that never changes.
    is_free = 2 * timeline.months > TIMESCALES
    is_unchanging = np.isinf(TIMESCALES)
    evidence = list(of_differences)
    # Fitting slopes through the baseline leaves little of a place's mean, whatever its persistence.
    # That must not be held against the parts that fade, so the mean is then fitted apart.
    if of_mean is not None and not timeline.has_lost_slopes:
        evidence.append(of_mean)
        spans.append(of_mean.variances)
        is_free |= is_unchanging

    def fitted(parts: Array, neighbour_worth: float) -> Array:
        parts = parts.copy()
        for _ in range(_REWEIGHTINGS):
            equations = [_equations(each, parts, is_free) for each in evidence]
            for variances in spans:
                equations.append(_towards_usual(variances, parts, is_free))
                equations.append(_towards_next(variances, parts, is_free, neighbour_worth))
            parts[:, is_free] = _solved(equations).reshape(bands, -1)
            if of_mean is not None and timeline.has_lost_slopes:
                prior = _towards_next(of_mean.variances, parts, is_unchanging, neighbour_worth)
                parts[:, -1] = _solved([_equations(of_mean, parts, is_unchanging), prior])
        return parts + 1e-9 * USUAL_SHARES

    own = fitted(np.tile(is_free * USUAL_SHARES, (bands, 1)), _NEIGHBOUR_WORTH)
    pooled = fitted(own, _POOLED_WORTH)
    gain = 0.0
    for each in evidence:
        equations = _equations(each, own, np.ones(len(TIMESCALES), bool))
        of_pooled, of_own = np.array([pooled.ravel(), own.ravel()]) @ equations[:, :-1].T
        gain += np.sum((of_pooled - equations[:, -1]) ** 2 - (of_own - equations[:, -1]) ** 2) / 2
    return own if gain > _GAIN_A_BAND * (bands - 1) else pooled


def _equations(evidence: ScaleEvidence, parts: Array, free: Index) -> Array:
    """Return independent equations for the `free` timescales, with the right side last.

    The other timescales are as in `parts`. The statistics have a covariance near 2 traces θ θᵀ,
    where θ is the variance that a band seems to have in one weighted sum.
    """
    squares, design, traces, variances = evidence
    expected = np.tensordot(design, parts)
    scale = np.maximum(expected / (traces.sum(1) + 1e-300), 0.1 * USUAL_SHARES @ variances)
    doubt = np.diag((_MODEL_ERROR * expected) ** 2)
    strengths, directions = eigh(traces * np.outer(scale, scale) + doubt)
    is_told = strengths > 1e-8 * strengths.max()
    whitener = (directions[:, is_told] / np.sqrt(strengths[is_told])).T
    left = squares - expected + np.tensordot(design[..., free], parts[:, free])
    return whitener @ np.column_stack([design[..., free].reshape(len(left), -1), left])


def _towards_usual(variances: Array, parts: Array, free: Index) -> Array:
    """Return equations that draw each band's variance of some weighted sum to the usual one."""
    usual = USUAL_SHARES @ variances
    weights = _USUAL_WORTH**0.5 / np.maximum(parts @ variances, usual)
    return np.column_stack([np.kron(np.diag(weights), variances[free]), weights * usual])


def _towards_next(variances: Array, parts: Array, free: Index, worth: float) -> Array:
    """Return equations that draw it to the next band's, as shares of each band's whole variance."""
    totals = np.maximum(parts.sum(1), 0.1)
    by_share = np.diag(1 / totals)
    scale = np.maximum(by_share @ parts @ variances, USUAL_SHARES @ variances)
    weights = worth**0.5 / np.maximum(scale[:-1], scale[1:])
    to_next = np.kron(weights[:, None] * (by_share[:-1] - by_share[1:]), variances[free])
    return np.column_stack([to_next, np.zeros(len(to_next))])


def _solved(equations: list[Array]) -> Array:
    stacked = np.vstack(equations)
    solution, _ = nnls(stacked[:, :-1], stacked[:, -1], maxiter=10_000)
    return np.asarray(solution)


def _tilts_for(relative: Array, shares: Array, slowness: Array) -> Array:
    """Return the tilts that make `shares` so many times as slow as they are."""
    at_tilts = tilted(shares, _TILTS, slowness) @ slowness
    return np.interp(relative * (shares @ slowness), at_tilts, _TILTS)
