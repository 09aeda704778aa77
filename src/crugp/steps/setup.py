"""One method's view of an analysis: the steps that it fits, and the model of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.covariance.anisotropic import Anisotropic
from crugp.covariance.learned.model import Learned
from crugp.covariance.learned.terms import Typical, learned_terms
from crugp.covariance.parameters import Parameter
from crugp.covariance.terms import Part, Sum
from crugp.errors import InputError
from crugp.inference.problem import Model
from crugp.lasting.pattern import SlowChange
from crugp.lasting.procedure import Lasting
from crugp.lasting.step_errors import StepInTime
from crugp.model.geometry import Index
from crugp.model.kernels import KERNELS
from crugp.steps.fits import StepFit
from crugp.steps.periods import StepPeriod, periods_of
from crugp.steps.places import location_variance
from crugp.steps.reader import Step, StepReader

LOCATION_VARIANCE = Parameter(
    "location_variance", meaning="variance of the location error", units="km2"
)


@dataclass(frozen=True)
class Setup:
    """All that defines one method's problem, before anything is fitted. Its length is its steps.

    Attributes
    ----------
    observations
        The prepared data, as in `observations.nc`.
    learned
        The covariance under `covariance: learned`, and otherwise None.
    lasting
        The model in time. Without one, the steps' errors are taken as independent.
    """

    observations: xr.Dataset
    settings: Analysis
    method: str
    learned: Learned | None = None
    lasting: Lasting | None = None

    def __len__(self) -> int:
        return self.observations.sizes["time"]

    @property
    def is_sampled(self) -> bool:
        """Whether the method is HMC or HMC0, and not kriging."""
        return self.method != KRIGING_OF[self.method]

    @property
    def is_pooled(self) -> bool:
        """Whether steps share their fitted parameters."""
        return self.settings.pooled and len(self) > 1 and not self.learned

    @cached_property
    def periods(self) -> list[StepPeriod]:
        """The period of each step."""
        return periods_of(self.observations)

    def steps(self, chosen: Index | None = None) -> Iterator[Step]:
        """Yield each step, or those with the `chosen` indices."""
        return self._reader(chosen)

    def model(self, index: int) -> Model:
        """The model of the step with this index. A learned one depends on the year and month."""
        if self.learned is None:
            return self._stationary_model
        period = self.periods[index]
        is_exact = KRIGING_OF[self.method] == "kile" and self._has_location_error
        terms = learned_terms(
            self.learned,
            period.year,
            period.month,
            is_exact=is_exact,
            is_mean_known=self.settings.mean in ("zero", "sample"),
        )
        if slow_change := self._slow_change(period):
            terms = terms + slow_change
        return Model(
            terms + Typical(),
            mean=self.settings.mean,
            fixed=Typical.values(self.learned, period.year, period.month, is_exact=is_exact),
            priors={},
            solver=self.settings.solver,
            neighbours=self.settings.neighbours,
        )

    def model_after(self, fit: StepFit, index: int) -> Model:
        """A step's model once it is fitted. Pooled parameters stay fixed, even under HMC."""
        model = self.model(index)
        if self.is_pooled:
            return replace(model, fixed=fit.estimate.parameters._asdict())
        return model

    def in_time(self, index: int) -> StepInTime | None:
        """A step's place in the model of time, if there is one."""
        if self.lasting is None:
            return None
        period = self.periods[index]
        year = period.year or 0
        return StepInTime(
            self.lasting.persistence,
            time=12 * year + period.month,
            year=year,
            season=self.learned and self.learned.in_month(period.month),
            slow_change=self._slow_change(period),
        )

    def _slow_change(self, period: StepPeriod) -> SlowChange | None:
        pattern = self.lasting and self.lasting.pattern
        if self.learned is None or not pattern:
            return None
        season = self.learned.in_month(period.month)
        return SlowChange(season, pattern, period.year or 0, period.month)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that the results report: the covariance's, and σ²ᵤ if it is sampled."""
        model = self.model(0)
        if LOCATION_VARIANCE.name in model.priors:
            return (*model.covariance.parameters, LOCATION_VARIANCE)
        return model.covariance.parameters

    @cached_property
    def _reader(self) -> StepReader:
        return StepReader(self.observations, self.settings, self.method)

    @cached_property
    def _has_location_error(self) -> bool:
        return location_variance(self.observations, self.settings) != 0

    @cached_property
    def _stationary_model(self) -> Model:
        """The one model of all the steps, as the keys describe it."""
        priors = dict(self.settings.priors)
        if self.method != "hmc":
            priors.pop(LOCATION_VARIANCE.name, None)
        return Model(
            _kernel_of(self.settings),
            mean=self.settings.mean,
            fixed=dict(self.settings.parameters),
            priors=priors,
            solver=self.settings.solver,
            neighbours=self.settings.neighbours,
        )


def check_transformable(observations: xr.Dataset, settings: Analysis) -> None:
    """Refuse values, held-out ones included, that have no root or logarithm to model."""
    if settings.transform == "none":
        return
    origins = {"observed": observations.source, "truth": settings.holdout or observations.source}
    for name, origin in origins.items():
        if name not in observations:
            continue
        least = float(observations[name].min())
        needs = f"{origin}: transform: {settings.transform} needs values"
        if least < 0:
            raise InputError(
                f"{needs} that are not negative, and one is {least:g}. Mark it as missing if it "
                "is a code, or leave `transform` out."
            )
        if least == 0 and settings.transform == "log":
            zeros = int((observations[name] == 0).sum())
            raise InputError(f"{needs} above zero, and {zeros:,} are zero. Set `transform: sqrt`.")


def _kernel_of(settings: Analysis) -> Part:
    """Build the kernel or sum that `kernel` names, unless it is a Python object already."""
    if not isinstance(settings.kernel, str):
        return settings.kernel
    kernels = [KERNELS[name] for name in settings.kernel.split("+")]
    parts = tuple(Anisotropic(kernel) if settings.anisotropic else kernel for kernel in kernels)
    return Sum(parts) if len(parts) > 1 else parts[0]
