"""The pattern of slow change everywhere, and its uncertainty, by kriging the places' slopes.

A slope is the pattern there plus a weighted sum of the weather, whose covariance is known from the
learned one and its persistence. Before the slopes are seen, each harmonic of the pattern is the sum
of these independent parts, with u the place's sd over a typical one:

- a constant, and a multiple of u, which are both all but free;
- a function of latitude;
- a Matérn 3/2 field, and u times another;
- a fine part like the weather's remainder, which is only noise here;
- multiples of any first guess.

Their variances and the Matérn's range are fitted to the slopes. But the slopes cannot show how
places that were never seen differ from those that were, as the sea does from the land. So the error
has one more part, which no slope informs: a broad field, times `_contrast_sizes` and
`_unseen_shares`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, eigh, solve_triangular
from scipy.optimize import minimize

from crugp.covariance.learned.model import Learned
from crugp.lasting.course import PlaceSlopes
from crugp.lasting.nodes import Surfaces, chords, spacing_of
from crugp.lasting.pattern import ChangePattern, relative_sd
from crugp.lasting.persistence import Modes, Persistence, Weather
from crugp.lasting.timescales import variance_of_sum
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Matern32

# The fields of the error that are kept for the year's mean, and for each of its two harmonics. Each
# costs time in every step, and the finer ones that are left out count as the fine part.
_ERROR_FIELDS = (96, 24, 24)
# The slopes that the variances are fitted to. The cost grows as their cube.
_SLOPES_IN_FIT = 400
_FEWEST_SLOPES = 5
# The ranges of the function of latitude, and of what is broad, as shares of the region's extent.
# Over the globe they are 30° of latitude and 3,200 km.
_ZONAL_RANGE = 1 / 6
_BROAD_RANGE = 1 / 4
# How much unseen regions usually differ from the seen, as a share of the change that those share.
# It is from regions withheld from a regional model run and from ERSST; see docs/changes.md.
_USUAL_CONTRAST = 0.4
# A local change counts as at most so many times the shared one, which may be all but zero.
_MOST_AMPLIFIED = 3.0
# In judging how far a place was seen, a long record counts as a value with this share of noise.
_LONG_RECORD_NOISE = 0.02
# The sd of a first guess's factors, over the factor that matches its size to the slopes.
_GUESS_DOUBT = 0.3
# A first guess is dropped if it raises the deviance by more than this, which is odds of 7 to 1,
# and also leaves more than this share of the slopes' mean square. The first alone would drop a
# guess that is a little rough where the record is seen, though it may be all there is elsewhere.
_EVIDENCE_AGAINST_A_GUESS = 4.0
_MOST_LEFT_BY_A_GUESS = 0.3


class FittedPattern(NamedTuple):
    """A `pattern`, and whether its mean over the year was helped by a first guess."""

    pattern: ChangePattern
    is_guess_used: bool


class _Variances(NamedTuple):
    """What is fitted. The first three are relative to the slopes' mean square."""

    zonal: float
    local: float
    scaled_local: float  # Of the field that is multiplied by u.
    local_range: float  # In km.
    fine: float  # Relative to the weather's remainder.
    deviance: float


class _PriorPlaces(NamedTuple):
    """What the prior needs of some places."""

    points: Array
    relative_sd: Array
    guesses: Array  # The first guess's broad part and its rest, shaped (place, 2).

    def take(self, rows: Index) -> "_PriorPlaces":
        return _PriorPlaces(*(each[rows] for each in self))


class _Told(NamedTuple):
    """One harmonic's slopes, and what else they hold."""

    places: _PriorPlaces
    slopes: Array
    noise: Array  # The covariance of the weather in them.
    remainder: Array  # The covariance of the weather's remainder in one step.

    def take(self, rows: Index) -> "_Told":
        block = np.ix_(rows, rows)
        return _Told(
            self.places.take(rows), self.slopes[rows], self.noise[block], self.remainder[block]
        )

    @property
    def weights(self) -> Array:
        """Weights for means of the slopes, which favour the surer but let none dominate."""
        variances = self.noise.diagonal()
        return 1 / (variances + np.median(variances))

    def normalised(self) -> tuple["_Told", float]:
        """Return the same in units of the slopes' root mean square, and that unit."""
        unit = float(np.average(self.slopes**2, weights=self.weights)) ** 0.5 + 1e-100
        scaled = _Told(
            self.places, self.slopes / unit, self.noise / unit**2, self.remainder / unit**2
        )
        return scaled, unit


def fit_pattern(
    slopes: PlaceSlopes,
    sd: Array,
    learned: Learned,
    persistence: Persistence,
    nodes: Array,
    first_guess: Array | None,
) -> FittedPattern:
    """Krige the pattern to the `nodes`, from the `slopes` at a record's anchors.

    `sd` is that of each value's weather, shaped (step, place). A `first_guess` is shaped
    (harmonic, node), in any units and of either sign.
    """
    points = slopes.record.sites.points
    variances = np.mean(learned.sd**2, axis=0)
    relative_variances = variances / np.median(variances)
    node_sd = relative_sd(learned, relative_variances, nodes)
    own_sd = relative_sd(learned, relative_variances, points)
    to_points = Surfaces(nodes, np.eye(len(nodes)))(points)
    noise = _SlopeNoise(slopes, sd, learned, persistence)

    estimate = np.zeros((2, len(nodes), len(slopes.values)))
    errors: list[Array] = [np.empty((2, len(nodes), 0))] * len(slopes.values)
    fine_variance = 0.0
    is_guess_used = False
    for harmonic, values in enumerate(slopes.values):
        known = np.flatnonzero(np.isfinite(values))
        if len(known) < _FEWEST_SLOPES:
            continue
        places = _PriorPlaces(points, own_sd, guesses=np.zeros((len(points), 2)))
        everywhere = _Told(places, values, noise.covariance(harmonic), noise.remainder)
        told, unit = everywhere.take(known).normalised()
        at_nodes = _PriorPlaces(nodes, node_sd, guesses=np.zeros((len(nodes), 2)))
        fitted = _fit_variances(told, nodes)
        if first_guess is not None and first_guess[harmonic].any():
            guesses = _matched(first_guess[harmonic], told, nodes, to_points[known])
            helped = told._replace(places=told.places._replace(guesses=to_points[known] @ guesses))
            with_guess = _fit_variances(helped, nodes)
            left = np.average(
                (told.slopes - helped.places.guesses.sum(1)) ** 2, weights=told.weights
            )
            is_likely = with_guess.deviance < fitted.deviance + _EVIDENCE_AGAINST_A_GUESS
            if is_likely or left < _MOST_LEFT_BY_A_GUESS:
                told = helped
                fitted = with_guess
                at_nodes = at_nodes._replace(guesses=guesses)
                is_guess_used |= harmonic == 0

        kriged = _KrigedPattern(
            told, fitted, at_nodes, to_points[known], learned.background.smooth_range
        )
        estimate[:, :, harmonic] = unit * kriged.mean
        fields, lost_variance = kriged.leading_errors(_ERROR_FIELDS[harmonic])
        errors[harmonic] = unit * fields
        if harmonic == 0:
            remainder = np.median(told.remainder.diagonal() / told.places.relative_sd**2)
            fine_variance = fitted.fine + lost_variance / remainder
    pattern = ChangePattern(
        course=slopes.course,
        nodes=nodes,
        relative_variances=relative_variances,
        estimate=estimate,
        errors=np.concatenate(errors, axis=2),
        error_harmonics=np.repeat(np.arange(len(errors)), [each.shape[2] for each in errors]),
        fine_variance=float(fine_variance),
    )
    return FittedPattern(pattern, is_guess_used)


class _SlopeNoise:
    """The covariance of the weather in the places' slopes.

    Were the steps independent, it would be the weather's correlation times Σₜ aₜ(s) aₜ(s′), where
    a is a value's weight times its sd. Persistence multiplies each mode's part, and the
    remainder's, by what it does to the variance of a whole record's slope.
    """

    def __init__(
        self, slopes: PlaceSlopes, sd: Array, learned: Learned, persistence: Persistence
    ) -> None:
        self._slopes = slopes
        self._sd = sd
        self._persistence = persistence
        sites = slopes.record.sites
        weather = typical_weather(learned)
        matrix = weather.covariance.matrix(sites, weather.parameters)
        own_sd = np.sqrt(matrix.diagonal())
        self._modes = Modes.of(weather, persistence)(sites) / own_sd[:, None]
        self._remainder_correlations = (
            matrix / np.outer(own_sd, own_sd) - self._modes @ self._modes.T
        )
        self._remainder_shares = persistence.remainder_shares_at(sites.points)
        usual_sd = np.sqrt(np.mean(sd**2, axis=0))
        self.remainder = self._remainder_correlations * np.outer(usual_sd, usual_sd)

    def covariance(self, harmonic: int) -> Array:
        """Return the covariance matrix for one harmonic's slopes."""
        record = self._slopes.record
        weights = self._slopes.weights[harmonic]
        fullest = self._slopes.fullest_weights(harmonic)
        times = 12.0 * record.years + record.months
        inflations = variance_of_sum(fullest, times) / (fullest @ fullest + 1e-300)
        of_modes = self._persistence.mode_shares @ inflations
        of_remainder = np.sqrt(self._remainder_shares @ inflations)
        correlations = (self._modes * of_modes) @ self._modes.T
        correlations += self._remainder_correlations * np.outer(of_remainder, of_remainder)
        scaled = weights * self._sd
        return correlations * (scaled.T @ scaled)


def typical_weather(learned: Learned) -> Weather:
    """Return the covariance of April, which stands for the year as it lies between the extremes."""
    return Weather.learned(learned, month=4)


def _matched(guess: Array, told: _Told, nodes: Array, to_places: Array) -> Array:
    """Scale a first guess to the slopes, and split it into its broad part and the rest.

    Its detail may be wrong where its outline is right. The result is shaped (node, 2).
    """
    at_places = to_places @ guess
    weighted = told.weights * at_places
    guess = guess * (weighted @ told.slopes) / (weighted @ at_places + 1e-300)
    distances = chords(nodes, nodes)
    nearness = np.exp(-0.5 * (2 * distances / (_BROAD_RANGE * distances.max())) ** 2)
    broad = nearness @ guess / nearness.sum(1)
    return np.column_stack([broad, guess - broad])


def _zonal_correlations(lat: Array, nodes: Array) -> Array:
    """Return the correlations of a function of latitude, half of which the hemispheres share."""
    beta = 1 / (_ZONAL_RANGE * float(np.ptp(nodes[:, 1])))
    either_side = Matern32()(np.abs(np.abs(lat[:, None]) - np.abs(lat)), beta)
    return (Matern32()(np.abs(lat[:, None] - lat), beta) + either_side) / 2


def _fit_variances(told: _Told, nodes: Array) -> _Variances:
    """Fit the prior to a sample of the slopes, by their marginal likelihood.

    The likelihood is multiplied by the sds of the zonal and the local parts. Without that, a
    variance that few slopes tell would often come out as zero.
    """
    sample = told.take(np.random.default_rng(0).permutation(len(told.slopes))[:_SLOPES_IN_FIT])
    points, sd, guesses = sample.places
    distances = chords(points, points)
    zonal = _zonal_correlations(points[:, 1], nodes)
    sd_products = np.outer(sd, sd)
    fixed = 1 + sd_products + _GUESS_DOUBT**2 * guesses @ guesses.T + sample.noise
    fixed += 1e-8 * np.eye(len(sd))
    residuals = sample.slopes - guesses.sum(1)
    fine_unit = 1 / np.median(sample.remainder.diagonal())

    def deviance(logs: Array) -> float:
        zonal_variance, local, scaled_local, local_range, fine = np.exp(logs)
        matrix = (local + scaled_local * sd_products) * Matern32()(distances, 1 / local_range)
        matrix += fixed + zonal_variance * zonal
        matrix += fine * fine_unit * sample.remainder
        factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
        misfit = residuals @ cho_solve(factor, residuals, check_finite=False)
        return 2 * np.log(factor[0].diagonal()).sum() + misfit - logs[:3].sum()

    spacing = spacing_of(nodes)
    extent = chords(nodes, nodes).max()
    # The start, the least and the most of each. The nodes could not hold a shorter range.
    search = np.log(
        [
            (0.03, 1e-5, 2.0),
            (0.02, 1e-5, 2.0),
            (0.02, 1e-5, 2.0),
            ((spacing * extent / 2) ** 0.5, spacing, extent / 2),
            (0.01, 1e-5, 2.0),
        ]
    )
    found = minimize(
        deviance, search[:, 0], method="L-BFGS-B", bounds=search[:, 1:], options={"ftol": 1e-5}
    )
    fitted = _Variances._make([*np.exp(found.x).tolist(), float(found.fun)])
    return fitted._replace(fine=fitted.fine * float(fine_unit))


class _KrigedPattern:
    """One harmonic's A and B at the nodes, given its slopes.

    Attributes
    ----------
    mean
        Shaped (2, node).
    """

    def __init__(
        self, told: _Told, fitted: _Variances, nodes: _PriorPlaces, to_places: Array, reach: float
    ) -> None:
        self._node_sd = nodes.relative_sd
        distances = chords(nodes.points, nodes.points)
        local = Matern32()(distances, 1 / fitted.local_range)
        of_guesses = _GUESS_DOUBT**2 * nodes.guesses @ nodes.guesses.T
        zonal = fitted.zonal * _zonal_correlations(nodes.points[:, 1], nodes.points)
        prior = block_diag(
            1 + zonal + of_guesses + fitted.local * local, 1 + fitted.scaled_local * local
        )
        prior_mean = np.append(nodes.guesses.sum(1), np.zeros(len(local)))

        design = np.hstack([to_places, told.places.relative_sd[:, None] * to_places])
        cross = design @ prior
        matrix = cross @ design.T + told.noise + fitted.fine * told.remainder
        root = cholesky(matrix + 1e-8 * np.eye(len(matrix)), lower=True)
        white = solve_triangular(root, cross, lower=True)
        white_residuals = solve_triangular(root, told.slopes - design @ prior_mean, lower=True)
        mean = prior_mean + white_residuals @ white
        self.mean = mean.reshape(2, -1)
        self._covariance = prior - white.T @ white

        plain, scaled = self.mean
        sizes = _contrast_sizes(design @ mean, told, plain + self._node_sd * scaled, self._node_sd)
        unseen = sizes * _unseen_shares(told, nodes.points, reach) / self._node_sd
        broad = Matern32()(distances, 1 / (_BROAD_RANGE * distances.max()))
        self._covariance[len(local) :, len(local) :] += np.outer(unseen, unseen) * broad

    def leading_errors(self, count: int) -> tuple[Array, float]:
        """Return the largest fields of the error, as (2, node, field), and the variance left out.

        Sizes are judged in units of each place's sd. The variance is a mean over the nodes.
        """
        plain, scaled = np.hsplit(self._covariance, 2)
        with_standardised = plain / self._node_sd + scaled
        plain, scaled = np.vsplit(with_standardised, 2)
        standardised = plain / self._node_sd[:, None] + scaled
        size = len(standardised)
        variances, shapes = eigh(standardised, subset_by_index=(max(size - count, 0), size - 1))
        is_kept = variances > 1e-10 * variances.max()
        fields = with_standardised @ (shapes[:, is_kept] / np.sqrt(variances[is_kept]))
        lost = max(np.trace(standardised) - variances.sum(), 0) / size
        return fields.reshape(2, size, -1), lost


def _contrast_sizes(seen: Array, told: _Told, at_nodes: Array, node_sd: Array) -> Array:
    """Return the sd by which the pattern at each node may be off, if nothing like it was seen.

    A change that all places share may be damped or amplified there. Two things say by how much, and
    count equally: how the estimates at the `seen` places differ among themselves, up to the shared
    change; and `_USUAL_CONTRAST`. It is larger where the weather varies more, and where the
    estimate `at_nodes` is amplified already.
    """
    shared = abs(seen.mean()) + 1e-100
    contrast = np.hypot(min(seen.std(), shared), _USUAL_CONTRAST * shared) / 2**0.5
    by_weather = node_sd / np.mean(told.places.relative_sd**2) ** 0.5
    by_estimate = np.clip(np.abs(at_nodes) / shared, 1, _MOST_AMPLIFIED)
    return contrast * np.hypot(by_weather, by_estimate) / 2**0.5


def _unseen_shares(told: _Told, nodes: Array, reach: float) -> Array:
    """Return how far each node is unseen, from zero to one.

    That is the kriging sd there of a field whose range is `reach`, which each place tells as well
    as its record is long.
    """
    points = told.places.points
    shortness = told.noise.diagonal() / told.remainder.diagonal()
    noise = _LONG_RECORD_NOISE * shortness / np.quantile(shortness, 0.1)
    root = cholesky(Matern32()(chords(points, points), 1 / reach) + np.diag(noise), lower=True)
    white = solve_triangular(root, Matern32()(chords(points, nodes), 1 / reach), lower=True)
    return np.sqrt(np.maximum(1 - np.sum(white**2, axis=0), 0))
