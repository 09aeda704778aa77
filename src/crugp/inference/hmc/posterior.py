"""Draws from the posterior, and the predictions that mix each draw's kriging."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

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

WARMUP, DRAWS = 300, 700
_FEWEST_MIXED, _MOST_MIXED = 64, 3000
_MOST_AT_REST = 600  # Draws that move no station give nearly one map.
_WORK = 5e8  # Pairs of points that one mixture may evaluate.
_NODES_A_CELL = 20
_VALUES_AT_ONCE = 8_000_000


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
        """The chain of a model with nothing unknown."""
        zeros, z = np.zeros(draws), np.zeros((draws, *shape), np.float32)
        tiled = np.tile(parameters, (draws, 1))
        return cls(tiled, z, 1, zeros.astype(bool), zeros.astype(np.int32), zeros, zeros)


class Pause(NamedTuple):
    """Where a tuned chain stopped: its position, how it stepped, and what it kept of `z`."""

    theta: Array
    z: Array
    mass: tuple[Array, Array]
    step_size: float
    every: int


def joined(first: Chain, second: Chain) -> Chain:
    """One chain of two that keep `z` alike, less any draws that would put it out of step."""
    kept = len(first.parameters) // first.every
    parts = {
        name: np.concatenate([getattr(first, name)[: kept * first.every], getattr(second, name)])
        for name in set(Chain._fields) - {"z", "every"}
    }
    return Chain(z=np.concatenate([first.z[:kept], second.z]), every=first.every, **parts)


def check_samplable(model: Model, data: Observations) -> None:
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
        self.model, self.data, self.chains, self._estimate = model, data, chains, estimate
        self.stations = Stations(_shared(data.sites))
        self.parameters = np.concatenate([c.parameters[:: c.every] for c in chains])
        self.z = np.concatenate([chain.z for chain in chains])
        self.weights = softmax(self._log_weights(inflation) if inflation else np.zeros(len(self.z)))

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
        """At most `count` draws spread evenly by weight, and the weights that they then carry."""
        if count >= len(self.weights):
            return np.arange(len(self.weights)), self.weights
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(count) + 0.5) / count)
        draws, repeats = np.unique(picks, return_counts=True)
        return draws, repeats / count

    def affordable(self, targets: Sites, most: int = _MOST_MIXED) -> tuple[Index, Array]:
        """As many `spaced` draws as are worth kriging these `targets` from."""
        if not (self.stations.moving.size or self.model.free.any()):
            return self.spaced(1)
        size, most = len(self.data), most if self.stations.moving.size else min(most, _MOST_AT_REST)
        # Stations need several nodes in each cell, where targets or other values are cells.
        has_cells = not targets.is_exact or self.data.sites.counts.max() > 4
        nodes = _NODES_A_CELL if has_cells and self.stations.moving.size else 1
        pairs = (len(targets) + size) * len(self.stations.owner) * (nodes + size / 500)
        return self.spaced(int(np.clip(_WORK / pairs, min(_FEWEST_MIXED, most), most)))

    def krigings(self, draws: Index, label: str = "mix draws") -> Iterator[Kriging]:
        """The exact predictor if each of these draws is true."""
        for draw in progress(draws, label):
            data = Observations.at(self.placed(draw), self.data.values)
            yield Kriging(self.model, data, self.at(draw))

    def placed(self, draw: int, z: Array | None = None) -> Sites:
        """The sites where one `draw` puts them, or where other displacements `z` would."""
        return self.stations.placed(self.z[draw] if z is None else z, self._location_sd(draw))

    def recorded(self, draw: int) -> Sites:
        """The sites with their error law, at the σ²ᵤ of one `draw` if that was sampled."""
        sites, sd = self.stations.sites, self._location_sd(draw)
        return sites if sd is None else replace(sites, spread=sd * (sites.spread > 0), parent=None)

    def at(self, draw: int) -> Named:
        """The model's parameters in one `draw`, as a named tuple."""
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
        """`predict`, from at `most` so many draws."""
        places, covariance = _shared(targets), self.model.covariance
        draws, weights = self.affordable(places, most)
        summaries, parts = [], len(places) * len(draws) // _VALUES_AT_ONCE + 1
        for part in (places[rows] for rows in np.array_split(np.arange(len(places)), parts)):
            means, variances = np.empty((2, len(draws), len(part)))
            for k, kriging in enumerate(self.krigings(draws)):
                means[k], variances[k] = kriging.moments(part)
                variances[k] += 0.0 if latent else covariance.nugget(part, kriging.parameters)
            summaries.append(summarise_mixture(means, variances, weights, level))
        # A sampled τ² mostly follows its prior, so it is no measure of what the data explain.
        self._estimate = self._estimate or fit_parameters(
            self.model, self.data, standard_errors=False
        )
        fitted = Kriging(self.model, self.data, self._estimate.parameters)
        constraint = fitted.predict(places, latent=latent, intervals="normal").constraint
        return Prediction(*np.hstack(summaries), constraint)  # type: ignore[call-arg]

    def _location_sd(self, draw: int) -> float | None:
        is_sampled = "location_variance" in self.model.priors
        return self.parameters[draw, -1] ** 0.5 if is_sampled else None

    def _log_weights(self, inflation: float) -> Array:
        from crugp.inference.hmc.placed_likelihood import PlacedLikelihood

        wanted, sampled = (PlacedLikelihood(self.model, self.data, k) for k in (0.0, inflation))
        logs = np.empty(len(self.z))
        for draw, z in enumerate(self.z):
            state = self.parameters[draw, :-1], self.stations.positions(z, self._location_sd(draw))
            try:
                logs[draw] = wanted(*state)[0] - sampled(*state)[0]
            except np.linalg.LinAlgError:
                logs[draw] = -np.inf
        return logs


def _shared(sites: Sites) -> Sites:
    """Every draw asks for the same pairs' rules."""
    return sites.shared() if sites.parent is None else sites
