"""Kriging and HMC behind one face: a step's map, members, area means and cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crugp.analysis.areas import Areas
from crugp.analysis.runner import Record
from crugp.analysis.steps import Status, Step
from crugp.config.analysis import Analysis
from crugp.covariance.parameters import Parameters
from crugp.inference import validation
from crugp.inference.ensembles import simulate
from crugp.inference.fitting import Estimate
from crugp.inference.hmc.diagnostics import diagnose, identification_warning
from crugp.inference.hmc.posterior import Chain, Posterior
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.inference.problem import Model
from crugp.inference.validation import Errors
from crugp.model.geometry import Array

_DRAWS_FOR_SUMMARIES = 200


@dataclass
class Fitted:
    """One step's fit. With chains it is HMC, which mixes the kriging of many draws."""

    step: Step
    model: Model
    estimate: Estimate
    status: Status
    chains: Sequence[Chain] = ()

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.model, self.step.data, self.chains)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.model, self.step.data, self.estimate.parameters)

    @property
    def parameter_draws(self) -> list[Parameters]:
        if not self.chains:
            return [self.estimate.parameters]
        draws = self._posterior.spaced(_DRAWS_FOR_SUMMARIES)[0]
        return [Parameters(*row) for row in self._posterior.parameters[draws, :3].tolist()]

    def summary(self) -> Record:
        """The parameters with their uncertainty, and what the diagnostics found."""
        facts = {
            "parameters": self.estimate.parameters,
            "standard_errors": self.estimate.standard_errors,
            "on_boundary": self.estimate.on_boundary,
            "size": len(self.step.data),
            "status": int(self.status),
            "diagnostics": (np.nan, np.nan, 0.0),
            "location_variance": (np.nan, np.nan),
            "warning": "",
        }
        if self.chains:
            draws, free = np.concatenate([c.parameters for c in self.chains]), self.model.free
            found = diagnose(self._posterior)
            warnings = [identification_warning(self._posterior)]
            if found.problems:
                warnings.append(
                    f"Not converged: {'; '.join(found.problems)}. Raise `draws` and `warmup`."
                )
            facts |= {
                "parameters": np.where(free, draws[:, :3].mean(0), self.estimate.parameters),
                "standard_errors": np.where(
                    free, draws[:, :3].std(0), self.estimate.standard_errors
                ),
                "on_boundary": ~free & self.estimate.on_boundary,
                "status": int(Status.NOT_CONVERGED if found.problems else Status.FINE),
                "diagnostics": found[:3],
                "location_variance": (draws[:, 3].mean(), draws[:, 3].std()),
                "warning": " ".join(filter(None, warnings)),
            }
        return {name: np.array(value) for name, value in facts.items()}

    def predict(self, points: Array, settings: Analysis, *, latent: bool) -> Prediction:
        if self.chains:
            return self._posterior.predict(points, settings.level, latent=latent)
        return self._kriging.predict(
            points, settings.level, latent=latent, intervals=settings.intervals, seed=settings.seed
        )

    def members(self, points: Array, settings: Analysis) -> Array:
        rng = np.random.default_rng([settings.seed, self.step.key, 2**31])
        latent = settings.predict == "latent"
        if not self.chains:
            return simulate(
                self._kriging,
                self.step.data.sites.exact(points),
                settings.members,
                rng,
                latent=latent,
            )
        draws = np.resize(rng.permutation(len(self._posterior.z)), settings.members)
        krigings = self._posterior.krigings(draws, "members")
        return np.vstack(
            [
                simulate(kriging, self.step.data.sites.exact(points), 1, rng, latent=latent)
                for kriging in krigings
            ]
        )

    def area_means(self, areas: Areas, field: Array, settings: Analysis) -> Array:
        """Rows of estimate, sd, lower and upper, about the means of the mapped `field`."""
        krigings, weights = self._mixture(len(areas.averages().places))
        latent = settings.predict == "latent"
        means, variances = np.stack([areas.moments(k, latent=latent) for k in krigings], axis=1)
        means += areas.means(field) - weights @ means
        return np.array(summarise_mixture(means, variances, weights, settings.level))

    def cross_validate(self) -> list[Errors]:
        """Leaving out each value, and then each spatial block."""
        schemes = None, validation.spatial_blocks(self.step.data)
        krigings, _ = self._mixture(len(self.step.data))
        results = [[validation.cross_validate(k, blocks) for blocks in schemes] for k in krigings]
        return [validation.pool_draws(draws) for draws in zip(*results, strict=True)]

    def _mixture(self, targets: int) -> tuple[Iterable[Kriging], Array]:
        if not self.chains:
            return [self._kriging], np.ones(1)
        draws, weights = self._posterior.affordable(targets, _DRAWS_FOR_SUMMARIES)
        return self._posterior.krigings(draws), weights
