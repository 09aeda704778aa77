"""What predicts from one step's fit: its map, members, area means and cross-validation.

Kriging predicts with one set of parameters. HMC mixes the kriging of many posterior draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from crugp.config.analysis import Analysis
from crugp.covariance.learned.terms import tail_heaviness_of
from crugp.covariance.parameters import Named
from crugp.errors import InputError
from crugp.execution.blocks import Arrays
from crugp.inference import validation
from crugp.inference.averages import Average, KrigedArea
from crugp.inference.ensembles import simulate
from crugp.inference.hmc.diagnostics import diagnose, identification_warning
from crugp.inference.hmc.leave_out import cross_validate_draws
from crugp.inference.hmc.posterior import Chain, Posterior
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.inference.problem import Model
from crugp.inference.tails import Tails
from crugp.inference.transforms import TRANSFORMS, Transform
from crugp.inference.validation import Errors
from crugp.lasting.noise import StepNoise
from crugp.lasting.step_errors import Basis, StepInTime
from crugp.model.geometry import Array
from crugp.model.sites import Sites
from crugp.steps.fits import Status, StepFit
from crugp.steps.reader import Step

# Each draw costs a factorisation. Means and variances settle with fewer than the tails that
# scores depend on.
_DRAWS_FOR_SUMMARIES = 200
_DRAWS_FOR_SCORES = 500
_DRAWS_FOR_UNRESOLVED = 20  # That variance is a small correction, and varies little.
# The sd of so many members is within about 1.6% of the true one: 1 / √(2 × 2000).
_MEMBERS_FOR_AREAS = 2000
_DRAWS_FOR_AREA_MEMBERS = 50
# Sets the members' random numbers apart from the chains', whose seeds have a chain's number here.
MEMBERS_STREAM = 2**31


@dataclass
class StepPredictor(ABC):
    """One step with its fit. Subclasses say which kriging, or mixture of krigings, predicts.

    Attributes
    ----------
    in_time
        Its place in the model of time, if there is one.
    noise
        The random numbers of its members, if they are to belong to histories.
    """

    step: Step
    model: Model
    fit: StepFit
    settings: Analysis
    _: KW_ONLY
    in_time: StepInTime | None = None
    noise: StepNoise | None = None

    @cached_property
    def kriging(self) -> Kriging:
        """The kriging at the fitted parameters. For HMC it is the one that it started from."""
        return Kriging(self.model, self.step.data, self.fit.estimate.parameters)

    @cached_property
    def basis(self) -> Basis:
        """The modes and the pattern's fields, for a step that is `in_time`."""
        assert self.in_time is not None
        return Basis(self.in_time, self.kriging)

    def kriged_area(self, average: Average) -> KrigedArea:
        """An area's mean by `kriging`. The latest is kept, since its errors are asked for next."""
        latest = self.__dict__.get("_latest_area")
        if latest is None or latest[0] is not average:
            latest = self.__dict__["_latest_area"] = average, average.kriged(self.kriging)
        return latest[1]

    @property
    def transform(self) -> Transform | None:
        """What takes the modelled values back to the data's units, if they differ."""
        return TRANSFORMS[self.settings.transform]

    @property
    def tails(self) -> Tails:
        """The law of an error at a place over its sd. It is normal unless one was learned."""
        return Tails(tail_heaviness_of(self.model.covariance.terms))

    @property
    @abstractmethod
    def parameter_draws(self) -> list[Named]:
        """Equally likely values of the parameters."""

    @abstractmethod
    def cross_validate(self) -> list[Errors]:
        """The errors of leaving out each value, and those of leaving out each spatial block."""

    @abstractmethod
    def _predict_modelled(self, targets: Sites, *, latent: bool) -> Prediction:
        """Predict a normal field or new readings of it, before any transform is undone."""

    @abstractmethod
    def _predict_to_score(self, targets: Sites) -> Prediction:
        """Predict new readings of a normal field, as closely as scores need."""

    @abstractmethod
    def _mixture(self, targets: Sites) -> tuple[Iterable[Kriging], Array]:
        """The krigings to average over at these targets, and their weights."""

    @abstractmethod
    def _krigings_to_simulate(
        self, most: int, rng: np.random.Generator
    ) -> tuple[Iterable[Kriging], int]:
        """At most so many equally likely krigings to draw members from, and how many they are."""

    def summary(self) -> Arrays:
        """The step's parameters, status and diagnostics.

        The arrays about parameters have one more place at the end, for a sampled σ²ᵤ.
        """
        estimate = self.fit.estimate
        return {
            "parameters": np.append(estimate.parameters, np.nan),
            "standard_errors": np.append(estimate.standard_errors, np.nan),
            "slopes": self._slopes(),
            "on_boundary": np.array([*estimate.on_boundary, False]),
            "size": np.array(len(self.step.data)),
            "status": np.array(int(self.fit.status)),
            "diagnostics": np.array([np.nan, np.nan, 0.0]),  # R-hat, ESS and divergences.
            "warning": np.array(""),
        }

    def predict(self, targets: Sites) -> Prediction:
        """The map at the targets, in the data's units."""
        latent = self.settings.predict == "latent"
        normal = self._predict_modelled(targets, latent=latent)
        modelled = self.tails.applied_to(normal, self.settings.level)
        if not self.transform:
            return modelled
        return self.transform.prediction(modelled, self.unresolved(targets, latent=latent))

    def readings(self, targets: Sites) -> Prediction:
        """Predict new readings in order to score them, before any transform is undone."""
        return self.tails.applied_to(self._predict_to_score(targets), self.settings.level)

    def members(self, targets: Sites, mapped: Prediction) -> Array:
        """Conditional simulations in the data's units, shaped (member, target).

        `mapped` is the prediction at those targets, about which they get their tails.
        """
        count = self.settings.members
        latent = self.settings.predict == "latent"
        if self.noise is None:
            fields = self._simulate(targets, count, most_draws=count, latent=latent)
        else:
            fields = self._in_data_units(
                self._histories(targets, self.noise), targets, latent=latent
            )
        # A transform's estimate and sd are those of a normal field, and exp(t) has no mean at all.
        if self.tails.heaviness and not self.transform:
            sd = mapped.sd + 1e-300
            for field in fields:
                field[:] = mapped.estimate + sd * self.tails.from_normal(
                    (field - mapped.estimate) / sd
                )
        return fields

    def area_mean(self, average: Average) -> Array:
        """The estimate of an area's mean, its sd, and its interval's lower and upper end."""
        if self.transform:
            return self._simulated_mean(average, self.transform)
        moments, weights = self._area_moments(average)
        means = moments[:, :1]
        variances = moments[:, 1:]
        return np.ravel(summarise_mixture(means, variances, weights, self.settings.level))

    def _area_moments(self, average: Average) -> tuple[Array, Array]:
        """Each kriging's estimate and variance of an area's mean, in rows, and their weights."""
        krigings, weights = self._mixture(average.pieces)
        return np.array([average.moments(kriging) for kriging in krigings]), weights

    def _slopes(self) -> Array:
        """The covariates' slopes in one row, and their standard errors in a second."""
        count = len(self.settings.covariates)
        if count and not self.fit.status:
            with suppress(np.linalg.LinAlgError, InputError):  # The step's status reports these.
                krigings, weights = self._mixture(self.step.data.sites[:1].exact())
                trends = [kriging.trend for kriging in krigings]
                slopes = np.array([-trend.residual[-count:] for trend in trends])
                variances = np.array([trend.covariance.diagonal()[-count:] for trend in trends])
                mean = weights @ slopes
                # The law of total variance, over the mixture.
                variance = weights @ (variances + (slopes - mean) ** 2)
                return np.array([mean, np.sqrt(variance)])
        return np.full((2, count), np.nan)

    def _simulate(self, targets: Sites, count: int, most_draws: int, *, latent: bool) -> Array:
        """So many members in the data's units, which share at most `most_draws` of HMC's draws."""
        rng = self._members_rng()
        krigings, draws = self._krigings_to_simulate(most_draws, rng)
        fields = np.vstack(
            [simulate(kriging, targets, count // draws, rng, latent=latent) for kriging in krigings]
        )
        return self._in_data_units(fields, targets, latent=latent)

    def _histories(self, targets: Sites, noise: StepNoise) -> Array:
        """Members of the modelled field, from `noise` that carries on from the last step's."""
        from crugp.lasting.members import simulate_in_time  # It loads Numba, which is slow.

        count = self.settings.members
        krigings, draws = self._krigings_to_simulate(count, self._members_rng())
        at_values = self.basis.at_values
        at_targets = self.basis.at(targets)
        length = count // draws
        shares = (
            noise.of_members(slice(start, start + length)) for start in range(0, count, length)
        )
        return np.vstack(
            [
                simulate_in_time(kriging, targets, at_values, at_targets, own)
                for kriging, own in zip(krigings, shares, strict=True)
            ]
        )

    def _members_rng(self) -> np.random.Generator:
        return np.random.default_rng(
            [self.settings.seed, self.step.period.seed_key, MEMBERS_STREAM]
        )

    def _in_data_units(self, fields: Array, targets: Sites, *, latent: bool) -> Array:
        if not self.transform:
            return fields
        return self.transform.back(fields, self.unresolved(targets, latent=latent))

    def _simulated_mean(self, average: Average, transform: Transform) -> Array:
        """`area_mean` under a transform. It is not linear in the field, so members give its sd."""
        pieces = average.pieces
        krigings, weights = self._mixture(pieces)
        unresolved = self.unresolved(pieces, latent=True)
        moments = (kriging.moments(pieces) for kriging in krigings)
        expected = [transform.back(mean, variance + unresolved) for mean, variance in moments]
        estimate = weights @ expected @ average.weights
        members = self._simulate(pieces, _MEMBERS_FOR_AREAS, _DRAWS_FOR_AREA_MEMBERS, latent=True)
        means = members @ average.weights
        level = self.settings.level
        lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
        return np.array([estimate, means.std(), lower, upper])

    def unresolved(self, targets: Sites, *, latent: bool) -> Array:
        """The variance of a reading at a point that a prediction at the targets leaves out.

        Undoing a transform needs it, since E[x²] = E[x]² + Var[x], and likewise for exp.
        """
        covariance = self.model.covariance
        points = targets.exact()
        draws = self.parameter_draws
        draws = draws[:: len(draws) // _DRAWS_FOR_UNRESOLVED + 1]
        total = np.zeros(len(targets))
        for values in draws:
            total += covariance.variance(points, values) - covariance.variance(targets, values)
            if latent or not targets.is_exact:
                total += covariance.nugget(points, values)
        return np.maximum(total / len(draws), 0)


@dataclass
class KrigingPredictor(StepPredictor):
    """KILE or KALE, which take the fitted parameters as known."""

    @property
    def parameter_draws(self) -> list[Named]:
        return [self.fit.estimate.parameters]

    def _predict_to_score(self, targets: Sites) -> Prediction:
        return self._predict_modelled(targets, latent=False)

    def cross_validate(self) -> list[Errors]:
        single = validation.cross_validate(self.kriging, None)
        blocks = validation.spatial_blocks(self.step.data)
        blocked = validation.cross_validate(self.kriging, blocks)
        return [Errors(single.error, single.sd), Errors(blocked.error, blocked.sd)]

    def _predict_modelled(self, targets: Sites, *, latent: bool) -> Prediction:
        settings = self.settings
        return self.kriging.predict(
            targets, settings.level, latent=latent, intervals=settings.intervals, seed=settings.seed
        )

    def _area_moments(self, average: Average) -> tuple[Array, Array]:
        estimate, variance, _ = self.kriged_area(average)
        return np.array([[estimate, variance]]), np.ones(1)

    def _mixture(self, targets: Sites) -> tuple[Iterable[Kriging], Array]:
        return [self.kriging], np.ones(1)

    def _krigings_to_simulate(
        self, most: int, rng: np.random.Generator
    ) -> tuple[Iterable[Kriging], int]:
        return [self.kriging], 1


@dataclass
class SampledPredictor(StepPredictor):
    """HMC or HMC0, which average over the draws of their `chains`."""

    chains: Sequence[Chain]

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.model, self.step.data, self.chains, estimate=self.fit.estimate)

    @property
    def parameter_draws(self) -> list[Named]:
        draws, _ = self._posterior.spaced(_DRAWS_FOR_SUMMARIES)
        return [self._posterior.at(draw) for draw in draws]

    def summary(self) -> Arrays:
        """As kriging's, but with posterior means and sds, and with what the diagnostics found."""
        kriged = super().summary()
        draws = np.concatenate([chain.parameters for chain in self.chains])
        is_sampled = np.append(self.model.free, True)
        found = diagnose(self._posterior)
        warnings = [identification_warning(self._posterior)]
        if found.problems:
            warnings.append(f"Not converged: {'; '.join(found.problems)}. {found.advice}")
        return kriged | {
            "parameters": np.where(is_sampled, draws.mean(0), kriged["parameters"]),
            "standard_errors": np.where(is_sampled, draws.std(0), kriged["standard_errors"]),
            "on_boundary": ~is_sampled & kriged["on_boundary"],
            "status": np.array(int(Status.NOT_CONVERGED if found.problems else Status.FINE)),
            "diagnostics": np.array([found.rhat_max, found.ess_min, found.divergences]),
            "warning": np.array(" ".join(filter(None, warnings))),
        }

    def _predict_to_score(self, targets: Sites) -> Prediction:
        places = self.step.data.sites.targets(targets)
        level = self.settings.level
        return self._posterior.mixed(places, level, latent=False, most=_DRAWS_FOR_SCORES)

    def cross_validate(self) -> list[Errors]:
        blocks = validation.spatial_blocks(self.step.data)
        return cross_validate_draws(self._posterior, blocks, _DRAWS_FOR_SUMMARIES)

    def _predict_modelled(self, targets: Sites, *, latent: bool) -> Prediction:
        return self._posterior.predict(targets, self.settings.level, latent=latent)

    def _mixture(self, targets: Sites) -> tuple[Iterable[Kriging], Array]:
        draws, weights = self._posterior.affordable(targets, _DRAWS_FOR_SUMMARIES)
        return self._posterior.krigings(draws), weights

    def _krigings_to_simulate(
        self, most: int, rng: np.random.Generator
    ) -> tuple[Iterable[Kriging], int]:
        # Draws are used again only once all have been.
        draws = np.resize(rng.permutation(len(self._posterior.z)), most)
        return self._posterior.krigings(draws, "members"), most
