"""Draws from the posterior, and the predictions that mix each draw's kriging."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from crugp.covariance.pairs import Matrix
from crugp.covariance.parameters import Named
from crugp.errors import InputError
from crugp.inference.fitting import Estimate, fit_parameters
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.model.stations import Stations
from crugp.progress import progress

# A chain's usual lengths. So many draws hold a map's Monte Carlo error near 1% of its sd.
WARMUP = 300
DRAWS = 700
# A prediction mixes at most this many draws, which is all those of four usual chains.
_MOST_MIXED = 3000
# It mixes fewer if no station moves, since the draws then give nearly one map.
_MOST_MIXED_AT_REST = 600
# A large problem mixes as many draws as evaluate this many pairs of points, to bound its time.
_PAIRS_A_MIXTURE = 5e8
# But it mixes no fewer than this, lest Monte Carlo error show in the map.
_FEWEST_MIXED = 64
# In that count, a pair with a cell is worth this many, for the cell's nodes.
_NODES_A_CELL = 20
# Solving with this many values adds as much to each pair as evaluating it once.
_VALUES_A_PAIR = 500
# With more stations than this, a value is taken as a cell's mean; see `model.stations`.
_MOST_STATIONS_PLACED = 4
# The targets are taken in parts, whose means in every draw are at most this many numbers (64 MB).
_NUMBERS_AT_ONCE = 8_000_000


class Chain(NamedTuple):
    """The result of `sample_chain`: arrays of one row a draw.

    Attributes
    ----------
    parameters
        The model's, and then σ²ᵤ, which means nothing unless it was sampled.
    z
        Standardised displacements, shaped (draw, moving station, axis).
    every
        `z` keeps only one draw in this many, where it would be large.
    diverging
        Whether the draw diverged.
    n_steps
        The leapfrog steps that it took.
    energy
        Its Hamiltonian.
    log_density
        Its log posterior density, up to a constant.
    """

    parameters: Array
    z: Array
    every: int
    diverging: Index
    n_steps: Index
    energy: Array
    log_density: Array

    @classmethod
    def constant(cls, parameters: Array, draws: int, shape: tuple[int, ...]) -> Self:
        """Return the chain of a model with nothing unknown. `shape` is that of one draw's `z`."""
        return cls(
            parameters=np.tile(parameters, (draws, 1)),
            z=np.zeros((draws, *shape), np.float32),
            every=1,
            diverging=np.zeros(draws, bool),
            n_steps=np.zeros(draws, np.int32),
            energy=np.zeros(draws),
            log_density=np.zeros(draws),
        )


class InverseMass(NamedTuple):
    """NUTS's inverse mass matrix, which is its guess at the posterior's covariance."""

    theta: Array  # The covariance of the free parameters' coordinates.
    z: Array  # The variance of each coordinate of each displacement.


class Pause(NamedTuple):
    """Where a tuned chain stopped: its position, how it stepped, and how it thinned `z`."""

    theta: Array
    z: Array
    mass: InverseMass
    step_size: float
    every: int


def joined(first: Chain, second: Chain) -> Chain:
    """Return one chain of two that thin `z` alike, less any draws that would put it out of step."""
    kept_z = len(first.parameters) // first.every
    kept_draws = kept_z * first.every
    by_draw = {
        name: np.concatenate([getattr(first, name)[:kept_draws], getattr(second, name)])
        for name in set(Chain._fields) - {"z", "every"}
    }
    return Chain(z=np.concatenate([first.z[:kept_z], second.z]), every=first.every, **by_draw)


def check_samplable(model: Model, data: Observations) -> None:
    """Refuse an error law that HMC cannot sample, or a prior on σ²ᵤ that does not suit it."""
    law = data.sites.law
    if law.is_drawn:
        raise InputError("HMC needs a built-in error law; one given by sampling has no density.")
    if "location_variance" in model.priors and (not law.is_normal or data.sites.is_exact):
        raise InputError(
            "A prior on location_variance needs normal location errors. Choose latitude_scaled "
            "or isotropic, and give location_variance a value above zero to start from."
        )


class Posterior:
    """Chains of one model, joined.

    Parameters
    ----------
    model
        The model that was sampled.
    data
        The observations that it was given.
    chains
        From `sample_chain`.
    inflation
        As they were sampled. The draws are then weighted back to the true nugget.
    estimate
        The kriging fit of the same model, if it is at hand. It gives a prediction's `constraint`.

    Attributes
    ----------
    parameters
        One row a draw: the model's parameters, as τ², β and σ²ₓ, and then σ²ᵤ.
    weights
        Of the draws. They sum to one.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        chains: Sequence[Chain],
        inflation: float = 0.0,
        *,
        estimate: Estimate | None = None,
    ) -> None:
        self.model = model
        self.data = data
        self.chains = chains
        self._estimate = estimate
        self.stations = Stations(_shared(data.sites))
        self.parameters = np.concatenate([chain.parameters[:: chain.every] for chain in chains])
        self.z = np.concatenate([chain.z for chain in chains])
        log_weights = self._log_weights(inflation) if inflation else np.zeros(len(self.z))
        self.weights = softmax(log_weights)

    @property
    def effective_weights(self) -> float:
        """Kish's effective number of draws, which counts weights but not autocorrelation.

        Returns
        -------
        float
            The number of draws itself, if there was no `inflation`.
        """
        return float(1 / (self.weights**2).sum())

    def spaced(self, count: int) -> tuple[Index, Array]:
        """Return at most `count` draws, spread evenly by weight, and the weights they carry."""
        if count >= len(self.weights):
            return np.arange(len(self.weights)), self.weights
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)
        draws, repeats = np.unique(picks, return_counts=True)
        return draws, repeats / count

    def affordable(self, targets: Sites, most: int = _MOST_MIXED) -> tuple[Index, Array]:
        """Return as many `spaced` draws as are worth kriging these `targets` from, up to `most`."""
        stations_move = bool(self.stations.moving.size)
        if not (stations_move or self.model.free.any()):
            return self.spaced(1)
        if not stations_move:
            most = min(most, _MOST_MIXED_AT_REST)
        # Stations need several nodes in each cell, where targets or other values are cells.
        has_cells = not targets.is_exact or self.data.sites.counts.max() > _MOST_STATIONS_PLACED
        nodes = _NODES_A_CELL if has_cells and stations_move else 1
        size = len(self.data)
        pairs = (len(targets) + size) * len(self.stations.owner) * (nodes + size / _VALUES_A_PAIR)
        count = np.clip(_PAIRS_A_MIXTURE / pairs, min(_FEWEST_MIXED, most), most)
        return self.spaced(int(count))

    def krigings(self, draws: Index, label: str = "mix draws") -> Iterator[Kriging]:
        """Yield, for each of these draws, the predictor that is exact if that draw is true."""

        # Where no station moves, every draw asks for the same pairs, and so the same distances.
        @lru_cache(maxsize=0 if self.stations.moving.size else 1)
        def bind(sites: Sites, targets: Sites) -> Callable[[Named], Array]:
            return self.model.covariance.of_field(Matrix(sites, targets))

        for draw in progress(draws, label):
            data = Observations.at(self.placed(draw), self.data.values)
            yield _KrigingOfDraw(self.model, data, self.at(draw), bind)

    def placed(self, draw: int, z: Array | None = None) -> Sites:
        """Return the sites where one `draw` puts them, or where other displacements `z` would."""
        return self.stations.placed(self.z[draw] if z is None else z, self._location_sd(draw))

    def recorded(self, draw: int) -> Sites:
        """Return the sites with their error law, at the σ²ᵤ of one `draw` if that was sampled."""
        sites = self.stations.sites
        sd = self._location_sd(draw)
        if sd is None:
            return sites
        return replace(sites, spread=np.where(sites.spread > 0, sd, 0.0), parent=None)

    def at(self, draw: int) -> Named:
        """Return the model's parameters in one `draw`, as a named tuple."""
        return self.model.covariance.named(self.parameters[draw, :-1])

    def predict(
        self, targets: Sites | ArrayLike, level: float = 0.95, *, latent: bool = False
    ) -> Prediction:
        """Summarise the mixture of each draw's normal prediction.

        Parameters
        ----------
        targets
            As for `Kriging.predict`.
        level
            As for `Kriging.predict`.
        latent
            As for `Kriging.predict`.

        Returns
        -------
        Prediction
            The `estimate`, `sd`, `lower` and `upper` at each target, and kriging's `constraint`.
        """
        return self.mixed(self.data.sites.targets(targets), level, latent=latent)

    def mixed(
        self, targets: Sites, level: float, *, latent: bool, most: int = _MOST_MIXED
    ) -> Prediction:
        """Do what `predict` does, from at `most` so many draws."""
        targets = _shared(targets)
        draws, weights = self.affordable(targets, most)
        part_count = len(targets) * len(draws) // _NUMBERS_AT_ONCE + 1
        summaries = []
        for rows in np.array_split(np.arange(len(targets)), part_count):
            part = targets[rows]
            means, variances = np.empty((2, len(draws), len(part)))
            for number, kriging in enumerate(self.krigings(draws)):
                means[number], variances[number] = kriging.moments(part)
                if not latent:
                    variances[number] += self.model.covariance.nugget(part, kriging.parameters)
            summaries.append(summarise_mixture(means, variances, weights, level))
        mean, sd, lower, upper = np.hstack(summaries)
        return Prediction(mean, sd, lower, upper, self._constraint(targets, latent=latent))

    def _constraint(self, targets: Sites, *, latent: bool) -> Array:
        """Return the `constraint` of the kriging fit.

        A sampled τ² mostly follows its prior, so it is no measure of what the data explain.
        """
        if self._estimate is None:
            self._estimate = fit_parameters(self.model, self.data, standard_errors=False)
        kriging = Kriging(self.model, self.data, self._estimate.parameters)
        return kriging.predict(targets, latent=latent, intervals="normal").constraint

    def _location_sd(self, draw: int) -> float | None:
        """Return σᵤ in one draw, or None if it was not sampled."""
        is_sampled = "location_variance" in self.model.priors
        return self.parameters[draw, -1] ** 0.5 if is_sampled else None

    def _log_weights(self, inflation: float) -> Array:
        """Return each draw's log likelihood at the true nugget, less that at the inflated one."""
        from crugp.inference.hmc.placed_likelihood import PlacedLikelihood

        wanted = PlacedLikelihood(self.model, self.data)
        sampled = PlacedLikelihood(self.model, self.data, inflation)
        logs = np.empty(len(self.z))
        for draw, z in enumerate(self.z):
            parameters = self.parameters[draw, :-1]
            positions = self.stations.positions(z, self._location_sd(draw))
            try:
                at_true_nugget = wanted(parameters, positions).value
                logs[draw] = at_true_nugget - sampled(parameters, positions).value
            except np.linalg.LinAlgError:
                logs[draw] = -np.inf
        return logs


class _KrigingOfDraw(Kriging):
    """One draw's kriging. It gets k* through `bind`, which may share its work among the draws."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        parameters: Named,
        bind: Callable[[Sites, Sites], Callable[[Named], Array]],
    ) -> None:
        super().__init__(model, data, parameters)
        self._bind = bind

    def cross(self, sites: Sites, targets: Sites) -> Array:
        return self._bind(sites, targets)(self.parameters)


def _shared(sites: Sites) -> Sites:
    """Return the sites with a parent, so that all the draws share their pairs' quadrature rules."""
    return sites.shared() if sites.parent is None else sites
