"""What a harmonic of the pattern of change is taken to be like, before its slopes are kriged.

It is the sum of these independent parts, with u the place's sd over a typical one:

- a constant, and a multiple of u, which are both all but free;
- a function of latitude;
- u times a Matérn 3/2 field;
- a fine part like the weather's remainder, which is only noise here;
- multiples of any first guess.

Their variances and the Matérn's range are fitted to the slopes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from crugp.lasting.nodes import chords, spacing_of
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Matern32

# The slopes that the variances are fitted to. The cost grows as their cube.
_SLOPES_IN_FIT = 400
# The ranges of the function of latitude, and of what is broad, as shares of the region's extent.
# Over the globe they are 30° of latitude and 3,200 km.
_ZONAL_RANGE = 1 / 6
BROAD_RANGE = 1 / 4
# The sd of a first guess's factors, over the factor that matches its size to the slopes.
GUESS_DOUBT = 0.3
# A first guess is dropped if it raises the deviance by more than this, which is odds of 7 to 1,
# and also leaves more than this share of the slopes' mean square. The first alone would drop a
# guess that is a little rough where the record is seen, though it may be all there is elsewhere.
_EVIDENCE_AGAINST_A_GUESS = 4.0
_MOST_LEFT_BY_A_GUESS = 0.3


class PriorVariances(NamedTuple):
    """What is fitted. The first two are relative to the slopes' mean square."""

    zonal: float
    local: float
    local_range: float  # In km.
    fine: float  # Relative to the weather's remainder.
    deviance: float


class PriorPlaces(NamedTuple):
    """What the prior needs of some places."""

    points: Array
    relative_sd: Array
    guesses: Array  # The first guess's broad part and its rest, shaped (place, 2).

    @classmethod
    def unguessed(cls, points: Array, relative_sd: Array) -> "PriorPlaces":
        """Return places without a first guess."""
        return cls(points, relative_sd, guesses=np.zeros((len(points), 2)))

    def take(self, rows: Index) -> "PriorPlaces":
        """Return some of the places."""
        return PriorPlaces(*(each[rows] for each in self))


class ToldSlopes(NamedTuple):
    """One harmonic's slopes, and what else they hold."""

    places: PriorPlaces
    slopes: Array
    noise: Array  # The covariance of the weather in them.
    remainder: Array  # The covariance of the weather's remainder in one step.

    def take(self, rows: Index) -> "ToldSlopes":
        """Return some of the slopes."""
        block = np.ix_(rows, rows)
        return ToldSlopes(
            self.places.take(rows), self.slopes[rows], self.noise[block], self.remainder[block]
        )

    @property
    def weights(self) -> Array:
        """Weights for means of the slopes, which favour the surer but let none dominate."""
        variances = self.noise.diagonal()
        return 1 / (variances + np.median(variances))

    def normalised(self) -> tuple["ToldSlopes", float]:
        """Return the same in units of the slopes' root mean square, and that unit."""
        unit = float(np.average(self.slopes**2, weights=self.weights)) ** 0.5 + 1e-100
        scaled = ToldSlopes(
            self.places, self.slopes / unit, self.noise / unit**2, self.remainder / unit**2
        )
        return scaled, unit


class FittedPrior(NamedTuple):
    """The fitted `variances`, with the slopes and the nodes. Those have any guess that is used."""

    told: ToldSlopes
    nodes: PriorPlaces
    variances: PriorVariances


def fit_prior(
    told: ToldSlopes, nodes: PriorPlaces, to_places: Array, guess: Array | None
) -> FittedPrior:
    """Fit the prior, with a first `guess` at the nodes unless the slopes contradict that.

    `to_places` interpolates from the nodes to the slopes' places.
    """
    plain = FittedPrior(told, nodes, _fit_variances(told, nodes.points))
    if guess is None or not guess.any():
        return plain
    guesses = _matched(guess, told, nodes.points, to_places)
    helped = told._replace(places=told.places._replace(guesses=to_places @ guesses))
    variances = _fit_variances(helped, nodes.points)
    left = np.average((told.slopes - helped.places.guesses.sum(1)) ** 2, weights=told.weights)
    is_likely = variances.deviance < plain.variances.deviance + _EVIDENCE_AGAINST_A_GUESS
    if is_likely or left < _MOST_LEFT_BY_A_GUESS:
        return FittedPrior(helped, nodes._replace(guesses=guesses), variances)
    return plain


def _matched(guess: Array, told: ToldSlopes, nodes: Array, to_places: Array) -> Array:
    """Scale a first guess to the slopes, and split it into its broad part and the rest.

    Its detail may be wrong where its outline is right. The result is shaped (node, 2).
    """
    at_places = to_places @ guess
    weighted = told.weights * at_places
    guess = guess * (weighted @ told.slopes) / (weighted @ at_places + 1e-300)
    distances = chords(nodes, nodes)
    nearness = np.exp(-0.5 * (2 * distances / (BROAD_RANGE * distances.max())) ** 2)
    broad = nearness @ guess / nearness.sum(1)
    return np.column_stack([broad, guess - broad])


def zonal_correlations(lat: Array, nodes: Array) -> Array:
    """Return the correlations of a function of latitude, half of which the hemispheres share."""
    beta = 1 / (_ZONAL_RANGE * float(np.ptp(nodes[:, 1])))
    either_side = Matern32()(np.abs(np.abs(lat[:, None]) - np.abs(lat)), beta)
    return (Matern32()(np.abs(lat[:, None] - lat), beta) + either_side) / 2


def _fit_variances(told: ToldSlopes, nodes: Array) -> PriorVariances:
    """Fit the prior to a sample of the slopes, by their marginal likelihood.

    The likelihood is multiplied by the sds of the zonal and the local part. Without that, a
    variance that few slopes tell would often come out as zero.
    """
    sample = told.take(np.random.default_rng(0).permutation(len(told.slopes))[:_SLOPES_IN_FIT])
    points, sd, guesses = sample.places
    distances = chords(points, points)
    zonal = zonal_correlations(points[:, 1], nodes)
    sd_products = np.outer(sd, sd)
    fixed = 1 + sd_products + GUESS_DOUBT**2 * guesses @ guesses.T + sample.noise
    fixed += 1e-8 * np.eye(len(sd))
    residuals = sample.slopes - guesses.sum(1)
    fine_unit = 1 / np.median(sample.remainder.diagonal())

    def deviance(logs: Array) -> float:
        zonal_variance, local, local_range, fine = np.exp(logs)
        matrix = local * sd_products * Matern32()(distances, 1 / local_range)
        matrix += fixed + zonal_variance * zonal
        matrix += fine * fine_unit * sample.remainder
        factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
        misfit = residuals @ cho_solve(factor, residuals, check_finite=False)
        return 2 * np.log(factor[0].diagonal()).sum() + misfit - logs[:2].sum()

    spacing = spacing_of(nodes)
    extent = chords(nodes, nodes).max()
    # The start, the least and the most of each. The nodes could not hold a shorter range.
    search = np.log(
        [
            (0.03, 1e-5, 2.0),
            (0.03, 1e-5, 2.0),
            ((spacing * extent / 2) ** 0.5, spacing, extent / 2),
            (0.01, 1e-5, 2.0),
        ]
    )
    found = minimize(
        deviance, search[:, 0], method="L-BFGS-B", bounds=search[:, 1:], options={"ftol": 1e-5}
    )
    fitted = PriorVariances._make([*np.exp(found.x).tolist(), float(found.fun)])
    return fitted._replace(fine=fitted.fine * float(fine_unit))
