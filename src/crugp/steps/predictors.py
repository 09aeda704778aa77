"""Kriging and HMC behind one face: a step's map, members, area means and cross-validation."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crugp.analysis.fit_stage import StepFit
from crugp.config.analysis import Analysis
from crugp.covariance.parameters import Named
from crugp.errors import InputError
from crugp.execution.runner import Arrays
from crugp.inference import validation
from crugp.inference.averages import Average
from crugp.inference.ensembles import simulate
from crugp.inference.hmc.diagnostics import diagnose, identification_warning
from crugp.inference.hmc.leave_out import cross_validate_draws
from crugp.inference.hmc.posterior import Chain, Posterior
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.inference.problem import Model
from crugp.inference.transforms import TRANSFORMS, Transform
from crugp.inference.validation import Errors
from crugp.means.area_pieces import Pieces
from crugp.model.geometry import Array
from crugp.model.sites import Sites
from crugp.steps.reader import Status, Step

_DRAWS_FOR_SUMMARIES, _DRAWS_FOR_SCORES = 200, 500
_MEMBERS_FOR_AREAS = 2000


@dataclass
class StepPredictor:
    """One step's fit. With chains it is HMC, which mixes the kriging of many draws."""

    step: Step
    model: Model
    fit: StepFit
    settings: Analysis
    chains: Sequence[Chain] = ()

    @property
    def transform(self) -> Transform | None:
        return TRANSFORMS[self.settings.transform]

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.model, self.step.data, self.chains, estimate=self.fit.estimate)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.model, self.step.data, self.fit.estimate.parameters)

    @property
    def parameter_draws(self) -> list[Named]:
        if not self.chains:
            return [self.fit.estimate.parameters]
        return [self._posterior.at(k) for k in self._posterior.spaced(_DRAWS_FOR_SUMMARIES)[0]]

    def summary(self) -> Arrays:
        """The parameters and then σ²ᵤ, with their uncertainty, and what the diagnostics found."""
        estimate = self.fit.estimate
        values, errors = (np.append(each, np.nan) for each in estimate[:2])
        facts = {
            "parameters": values,
            "standard_errors": errors,
            "slopes": self._slopes(),
            "on_boundary": (*estimate.on_boundary, False),
            "size": len(self.step.data),
            "status": int(self.fit.status),
            "diagnostics": (np.nan, np.nan, 0.0),
            "warning": "",
        }
        if self.chains:
            draws = np.concatenate([chain.parameters for chain in self.chains])
            found, free = diagnose(self._posterior), np.append(self.model.free, True)
            warnings = [identification_warning(self._posterior)]
            if found.problems:
                warnings.append(f"Not converged: {'; '.join(found.problems)}. {found.advice}")
            facts |= {
                "parameters": np.where(free, draws.mean(0), values),
                "standard_errors": np.where(free, draws.std(0), errors),
                "on_boundary": ~free & (*estimate.on_boundary, False),
                "status": int(Status.NOT_CONVERGED if found.problems else Status.FINE),
                "diagnostics": found[:3],
                "warning": " ".join(filter(None, warnings)),
            }
        return {name: np.array(value) for name, value in facts.items()}

    def readings(self, targets: Sites) -> Prediction:
        """Of new readings, to score them, before any transform is undone."""
        if not self.chains:
            return self._gaussian(targets, latent=False)
        places, level = self.step.data.sites.targets(targets), self.settings.level
        return self._posterior.mixed(places, level, latent=False, most=_DRAWS_FOR_SCORES)

    def _gaussian(self, targets: Sites, *, latent: bool) -> Prediction:
        settings = self.settings
        if self.chains:
            return self._posterior.predict(targets, settings.level, latent=latent)
        return self._kriging.predict(
            targets, settings.level, latent=latent, intervals=settings.intervals, seed=settings.seed
        )

    def predict(self, targets: Sites) -> Prediction:
        latent = self.settings.predict == "latent"
        found = self._gaussian(targets, latent=latent)
        if not self.transform:
            return found
        return self.transform.prediction(found, self._unresolved(targets, latent=latent))

    def members(self, targets: Sites) -> Array:
        count, latent = self.settings.members, self.settings.predict == "latent"
        return self._simulate(targets, count, most_draws=count, latent=latent)

    def area_mean(self, area: Pieces) -> Array:
        """Its estimate, sd, lower and upper end."""
        level = self.settings.level
        if not area.share_known:
            return np.full(4, np.nan)
        if self.transform:
            return self._simulated_mean(area.in_cells, self.transform)
        average = area.in_cells
        krigings, weights = self._mixture(average.pieces)
        means, variances = np.array([average.moments(k) for k in krigings]).T[..., None]
        return np.ravel(summarise_mixture(means, variances, weights, level))

    def cross_validate(self) -> list[Errors]:
        """Leaving out each value, and then each spatial block."""
        blocks = validation.spatial_blocks(self.step.data)
        if self.chains:
            return cross_validate_draws(self._posterior, blocks, _DRAWS_FOR_SUMMARIES)
        found = (validation.cross_validate(self._kriging, scheme) for scheme in (None, blocks))
        return [Errors(each.error, each.sd) for each in found]

    def _slopes(self) -> Array:
        """Those of the covariates, and their standard errors."""
        count = len(self.settings.covariates)
        if count and not self.fit.status:
            with suppress(np.linalg.LinAlgError, InputError):  # The step's status reports these.
                krigings, weights = self._mixture(self.step.data.sites[:1].exact())
                trends = [kriging.trend for kriging in krigings]
                slopes = np.array([-trend.residual[-count:] for trend in trends])
                variances = np.array([trend.covariance.diagonal()[-count:] for trend in trends])
                mean = weights @ slopes
                return np.array([mean, np.sqrt(weights @ (variances + (slopes - mean) ** 2))])
        return np.full((2, count), np.nan)

    def _mixture(self, targets: Sites) -> tuple[Iterable[Kriging], Array]:
        if not self.chains:
            return [self._kriging], np.ones(1)
        draws, weights = self._posterior.affordable(targets, _DRAWS_FOR_SUMMARIES)
        return self._posterior.krigings(draws), weights

    def _simulate(self, targets: Sites, count: int, most_draws: int, *, latent: bool) -> Array:
        """Members in the data's units. Under HMC they share at most so many of its draws."""
        rng = np.random.default_rng([self.settings.seed, self.step.key, 2**31])
        krigings: Iterable[Kriging]
        if self.chains:
            draws = np.resize(rng.permutation(len(self._posterior.z)), most_draws)
            krigings, count = self._posterior.krigings(draws, "members"), count // most_draws
        else:
            krigings = [self._kriging]
        fields = np.vstack([simulate(k, targets, count, rng, latent=latent) for k in krigings])
        if not self.transform:
            return fields
        return self.transform.back(fields, self._unresolved(targets, latent=latent))

    def _simulated_mean(self, average: Average, transform: Transform) -> Array:
        """A transformed field's mean is not linear in it, so members give its spread."""
        pieces, level = average.pieces, self.settings.level
        krigings, weights = self._mixture(pieces)
        unresolved = self._unresolved(pieces, latent=True)
        moments = (kriging.moments(pieces) for kriging in krigings)
        expected = [transform.back(mean, variance + unresolved) for mean, variance in moments]
        means = self._simulate(pieces, _MEMBERS_FOR_AREAS, 50, latent=True) @ average.weights
        ends = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
        return np.array([weights @ expected @ average.weights, means.std(), *ends])

    def _unresolved(self, targets: Sites, *, latent: bool) -> Array:
        """The variance of a reading at a point that a prediction at the targets leaves out."""
        covariance, points, draws = self.model.covariance, targets.exact(), self.parameter_draws
        total, draws = np.zeros(len(targets)), draws[:: len(draws) // 20 + 1]
        for values in draws:
            total += covariance.variance(points, values) - covariance.variance(targets, values)
            if latent or not targets.is_exact:
                total += covariance.nugget(points, values)
        return np.maximum(total / len(draws), 0)
