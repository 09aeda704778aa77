"""The keys that say what the field is like, and how to fit it."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from crugp.config.checking import nearest
from crugp.config.data import DataSettings
from crugp.config.keys import Decides, Topic
from crugp.config.spellings import YearsSetting, named_values, split_list

KERNEL_NAMES = ("exponential", "matern32", "matern52", "squared_exponential")
_MOST_KERNELS = 4  # Each adds a variance and a range, which one field can hardly tell apart.


def _kernel(value: Any) -> Any:
    """Accept a kernel object as it is, or spell a sum of names as `a+b`."""
    if not isinstance(value, str | list | tuple):
        from crugp.covariance.terms import Part

        if isinstance(value, Part):
            return value
        raise ValueError("give a kernel's name, or an instance of one, as gp.Matern32()")
    words = value.split("+") if isinstance(value, str) else split_list(value)
    names = [str(word).strip().lower() for word in words]
    for name in names or [""]:
        if name not in KERNEL_NAMES:
            raise ValueError(f"no kernel is named {name!r}. {nearest(name, KERNEL_NAMES)[:-1]}")
    if len(names) > _MOST_KERNELS:
        raise ValueError(f"no data can tell so many apart; add {_MOST_KERNELS} kernels at most")
    return "+".join(names)


def _kernel_text(kernel: Any) -> str:
    """The kernel as the results record it. An object goes by the names of its classes."""
    if isinstance(kernel, str):
        return kernel
    return "+".join(type(part).__name__ for part in getattr(kernel, "parts", [kernel]))


def _check_fixed(parameters: dict[str, float]) -> dict[str, float]:
    for name, value in parameters.items():
        if (name.startswith(("tau2", "beta")) and value <= 0) or (name == "nugget" and value < 0):
            raise ValueError("tau2 and beta must be above zero, and the nugget zero or more")
    if parameters.get("ratio", 1) < 1:
        raise ValueError("ratio is the longest range over the shortest, so give 1 or more")
    return parameters


def _check_ranges(priors: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    for name, (low, high) in priors.items():
        is_positive = name.startswith(("tau2", "beta", "nugget", "location_variance"))
        if low >= high or (is_positive and low < 0):
            raise ValueError(f"give {name} a low and a high end with 0 ≤ low < high, as [0, 10]")
        if name == "ratio" and low < 1:
            raise ValueError("ratio is the longest range over the shortest, so start at 1 or more")
    return priors


_KernelSetting = Annotated[
    Any, BeforeValidator(_kernel), PlainSerializer(_kernel_text, when_used="json")
]
_PriorRange = Annotated[tuple[float, float], BeforeValidator(split_list)]
_Fixed = Annotated[dict[str, float], BeforeValidator(named_values), AfterValidator(_check_fixed)]
_Priors = Annotated[
    dict[str, _PriorRange], BeforeValidator(named_values), AfterValidator(_check_ranges)
]


class ModelSettings(DataSettings):
    """The data's keys, with those of the model and of the combinations that are refused."""

    covariance: Annotated[Literal["stationary", "learned"], Decides.LEARN, Topic.LEARNING] = Field(
        "stationary",
        description="One `kernel` for everywhere, or a covariance learned from a record, which "
        "varies with place and season.",
    )
    learn_from: Annotated[str | None, Decides.LEARN, Topic.LEARNING] = Field(
        None,
        description="Another source to learn from, as `file` or `file:name`, or a covariance that "
        "an earlier run saved. Default: all of the analysis's own source.",
    )
    learn_years: Annotated[YearsSetting | None, Decides.LEARN, Topic.LEARNING] = Field(
        None, description="The years to learn from. Default: all, whatever `years` says."
    )
    pattern_from: Annotated[str | None, Decides.LEARN, Topic.LEARNING] = Field(
        None,
        description="Another record, as `file` or `file:name`, such as a model run or a "
        "reanalysis, whose pattern of slow change is the first guess of this one's. Default: "
        "`learn_from`, if that has one.",
    )
    kernel: Annotated[_KernelSetting, Decides.FIT, Topic.MODEL] = Field(
        "exponential",
        description=f"{', '.join(f'`{name}`' for name in KERNEL_NAMES)}, or a sum, as "
        "`matern32+exponential`. The field's correlation with distance.",
    )
    anisotropic: Annotated[bool, Decides.FIT, Topic.MODEL] = Field(
        False,
        description="Also fit the `angle` of the longest range, and its `ratio` to the shortest.",
    )
    mean: Annotated[Literal["constant", "sample", "zero", "latitude"], Decides.FIT, Topic.MODEL] = (
        Field(
            "constant",
            description="An unknown constant; the sample mean, subtracted and added back; zero; or "
            "an unknown line in latitude.",
        )
    )
    transform: Annotated[Literal["none", "sqrt", "log"], Decides.LEARN, Topic.MODEL] = Field(
        "none",
        description="Model the root or the logarithm of positive data, such as rainfall. Results "
        "come back in the data's units.",
    )
    location_error: Annotated[
        Literal["latitude_scaled", "isotropic", "cell"], Decides.LEARN, Topic.ERRORS
    ] = Field(
        "latitude_scaled",
        description="The paper's normal law; one that also holds at the poles; or a mean of "
        "`counts` stations anywhere in the cell.",
    )
    parameters: Annotated[_Fixed, Decides.FIT, Topic.FITTING] = Field(
        {},
        description="Fixed values of `tau2`, `beta`, `nugget` or any other, as `nugget=0`. "
        "Default: fitted.",
    )
    priors: Annotated[_Priors, Decides.FIT, Topic.FITTING] = Field(
        {},
        description="Their flat ranges, as `tau2=0,10`. With one for `location_variance`, HMC "
        "samples it. Default: scaled to the data.",
    )
    pooled: Annotated[bool, Decides.FIT, Topic.FITTING] = Field(
        False, description="Fit one set of parameters to a whole series, or to each calendar month."
    )
    solver: Annotated[Literal["dense", "vecchia", "auto"], Decides.FIT, Topic.FITTING] = Field(
        "auto", description="Exact, linear in the number of values, or chosen by that number."
    )
    neighbours: Annotated[int, Decides.FIT, Topic.FITTING] = Field(
        30, ge=1, description="How many values Vecchia's solver conditions on."
    )

    @model_validator(mode="after")
    def _check_learning(self) -> Self:
        """Refuse learning's keys without `learned`, and a kernel's keys with it."""
        if self.covariance == "stationary":
            for key in ("learn_from", "learn_years", "pattern_from"):
                if getattr(self, key):
                    raise ValueError(f"{key} needs covariance: learned. Set that, or remove it")
            return self
        chosen = {
            "kernel": self.kernel != "exponential",
            "anisotropic": self.anisotropic,
            "parameters": self.parameters,
            "the prior for location_variance": "location_variance" in self.priors,
        }
        for key, is_set in chosen.items():
            if is_set:
                raise ValueError(
                    f"covariance: learned leaves nothing to choose or fit. Remove {key}"
                )
        return self

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        if self.covariates and self.mean == "sample":
            raise ValueError("covariates need a constant fitted with them. Set mean: constant")
        if self.error_covariance and self.solver == "vecchia":
            raise ValueError("error_covariance needs the dense solver. Set solver: auto")
        if self.error_covariance and self.transform != "none":
            raise ValueError(
                "error_covariance is in the data's units, which transform changes. Remove one"
            )
        return self

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        """Refuse keys of the model that contradict each other."""
        if self.location_error == "cell" and (
            self.location_variance is not None or "location_variance" in self.priors
        ):
            raise ValueError(
                "location_error: cell takes its size from the grid. Remove location_variance"
            )
        if both := set(self.parameters) & set(self.priors):
            raise ValueError(f"{min(both)} is under both parameters and priors. Keep one")
        if self.transform != "none" and self.baseline:
            raise ValueError(
                "transform needs positive values, and a baseline makes anomalies. Remove one"
            )
        if self.anisotropic and not isinstance(self.kernel, str):
            raise ValueError("wrap your kernel in gp.Anisotropic, and leave anisotropic out")
        return self

    @model_validator(mode="after")
    def _check_parameter_names(self) -> Self:
        """Refuse a name in `parameters` or `priors` that this model does not have."""
        if not isinstance(self.kernel, str):
            return self  # An object names its own parameters, and the model checks those.
        known = ["tau2", "beta", "nugget"]
        for number in range(2, self.kernel.count("+") + 2):
            known += [f"tau2_{number}", f"beta_{number}"]
        if self.anisotropic:
            known += ["angle", "ratio"]
        for key, names in (("parameters", known), ("priors", [*known, "location_variance"])):
            for name in set(getattr(self, key)) - set(names):
                needs = "Set anisotropic." if name in ("angle", "ratio") else nearest(name, names)
                raise ValueError(f"{key}: this model has no parameter {name}. {needs[:-1]}")
        return self
