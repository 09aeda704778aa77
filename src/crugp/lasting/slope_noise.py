"""How much of the places' slopes on the course is only weather."""

import numpy as np

from crugp.covariance.learned.model import Learned
from crugp.lasting.course import PlaceSlopes
from crugp.lasting.persistence import Modes, Persistence, Weather
from crugp.lasting.timescales import variance_of_sum
from crugp.model.geometry import Array


class SlopeNoise:
    """The covariance of the weather in the places' slopes.

    Were the steps independent, it would be the weather's correlation times Σₜ aₜ(s) aₜ(s′), where
    a is a value's weight times its sd. Persistence multiplies each mode's part, and the
    remainder's, by what it does to the variance of a whole record's slope.

    Attributes
    ----------
    remainder
        The covariance of the weather's remainder in one usual step.
    """

    def __init__(
        self, slopes: PlaceSlopes, sd: Array, learned: Learned, persistence: Persistence
    ) -> None:
        self._slopes = slopes
        self._sd = sd
        self._persistence = persistence
        sites = slopes.record.sites
        weather = Weather.typical(learned)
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
