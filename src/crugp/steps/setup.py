"""One method's view of an analysis: the steps that it fits, and the model of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.covariance.anisotropic import Anisotropic
from crugp.covariance.learned.model import Learned
from crugp.covariance.learned.terms import Typical, learned_terms
from crugp.covariance.parameters import Parameter
from crugp.covariance.terms import Part, Sum
from crugp.errors import InputError
from crugp.inference.problem import Model
from crugp.model.geometry import Index
from crugp.model.kernels import KERNELS
from crugp.steps.reader import Step, StepReader, location_variance

LOCATION_VARIANCE = Parameter(
    "location_variance", meaning="variance of the location error", units="km2"
)


@dataclass(frozen=True)
class Setup:
    observations: xr.Dataset
    settings: Analysis
    method: str
    learned: Learned | None = None

    def __len__(self) -> int:
        return self.observations.sizes["time"]

    @property
    def is_sampled(self) -> bool:
        return self.method != KRIGING_OF[self.method]

    @property
    def is_pooled(self) -> bool:
        return self.settings.pooled and len(self) > 1 and not self.learned

    @property
    def kriging(self) -> "Setup":
        """The method whose fit this one starts from."""
        return replace(self, method=KRIGING_OF[self.method])

    def steps(self, chosen: Index | None = None) -> Iterator[Step]:
        return self._reader(chosen)

    def model(self, index: int) -> Model:
        """Of one step."""
        if self.learned is None:
            return self._stationary
        settings, date = self.settings, (self.learned, *self._dates[index])
        is_exact = KRIGING_OF[self.method] == "kile" and self._has_location_error
        is_mean_known = settings.mean in ("zero", "sample")
        terms = learned_terms(*date, is_exact=is_exact, is_mean_known=is_mean_known) + Typical()
        fixed = Typical.values(*date, is_exact=is_exact)
        return Model(terms, settings.mean, fixed, {}, settings.solver, settings.neighbours)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that the results report."""
        model = self.model(0)
        is_sampled = LOCATION_VARIANCE.name in model.priors
        return model.covariance.parameters + (LOCATION_VARIANCE,) * is_sampled

    @cached_property
    def _reader(self) -> StepReader:
        return StepReader(self.observations, self.settings, self.method)

    @cached_property
    def _dates(self) -> list[tuple[int | None, int]]:
        if "year" not in self.observations.variables:
            return [(None, 0)]
        years, months = (self.observations[name].values.tolist() for name in ("year", "month"))
        return list(zip(years, months, strict=True))

    @cached_property
    def _has_location_error(self) -> bool:
        return location_variance(self.observations, self.settings) != 0

    @cached_property
    def _stationary(self) -> Model:
        settings, priors = self.settings, dict(self.settings.priors)
        if self.method != "hmc":
            priors.pop(LOCATION_VARIANCE.name, None)
        options = dict(settings.parameters), priors, settings.solver, settings.neighbours
        return Model(_kernel_of(settings), settings.mean, *options)


def check_transformable(observations: xr.Dataset, settings: Analysis) -> None:
    for name in {"observed", "truth"} & set(observations) if settings.transform != "none" else ():
        least = float(observations[name].min())
        start = (
            f"{settings.holdout if name == 'truth' and settings.holdout else observations.source}: "
        )
        start += f"transform: {settings.transform} needs values "
        if least < 0:
            raise InputError(
                f"{start}that are not negative, and one is {least:g}. Mark it as missing if it is "
                "a code, or leave `transform` out."
            )
        if least == 0 and settings.transform == "log":
            zeros = int(np.sum(observations[name] == 0))
            raise InputError(f"{start}above zero, and {zeros:,} are zero. Set `transform: sqrt`.")


def _kernel_of(settings: Analysis) -> Part:
    if not isinstance(settings.kernel, str):
        return settings.kernel
    kernels = [KERNELS[name] for name in settings.kernel.split("+")]
    parts = tuple(Anisotropic(kernel) if settings.anisotropic else kernel for kernel in kernels)
    return Sum(parts) if len(parts) > 1 else parts[0]
