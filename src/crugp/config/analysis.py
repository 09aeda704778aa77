"""One analysis: its data, its model, and what to make of them."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from crugp.config.data import DataSettings
from crugp.config.spellings import Mapping, Region, named_values, split_list

Method = Literal["kile", "kale", "hmc", "hmc0"]
METHODS: tuple[Method, ...] = ("kile", "kale", "hmc", "hmc0")
# Each sampler starts from the kriging fit of the same model.
KRIGING_OF = {"kile": "kile", "kale": "kale", "hmc": "kale", "hmc0": "kile"}
_SHORT_SERIES = 3


def _method_names(value: Any) -> Any:
    return list(dict.fromkeys(str(name).lower() for name in split_list(value)))


def _check_fixed(parameters: dict[Any, float]) -> dict[Any, float]:
    if any(value < 0 or (value == 0 and name != "nugget") for name, value in parameters.items()):
        raise ValueError("tau2 and beta must be above zero, and the nugget zero or more")
    return parameters


def _check_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= ends[0] < ends[1]:
        raise ValueError("give a low and a high end with 0 ≤ low < high, as [0, 10]")
    return ends


_Range = Annotated[tuple[float, float], BeforeValidator(split_list), AfterValidator(_check_range)]
_Fixed = Annotated[
    dict[Literal["tau2", "beta", "nugget"], float],
    BeforeValidator(named_values),
    AfterValidator(_check_fixed),
]
_Priors = Annotated[
    dict[Literal["tau2", "beta", "nugget", "location_variance"], _Range],
    BeforeValidator(named_values),
]


class Analysis(DataSettings):
    methods: (
        Annotated[tuple[Method, ...], BeforeValidator(_method_names), Field(min_length=1)] | None
    ) = Field(
        None,
        description="Any of `kile`, `kale`, `hmc` and `hmc0` (HMC without location error). "
        f"Default: all four, or the first two for more than {_SHORT_SERIES} fields.",
    )
    kernel: Literal["exponential", "matern32", "matern52", "squared_exponential"] = Field(
        "exponential", description="The field's correlation with distance."
    )
    mean: Literal["constant", "sample", "zero", "latitude"] = Field(
        "constant",
        description="An unknown constant; the sample mean, subtracted and added back; zero; or "
        "an unknown line in latitude.",
    )
    location_error: Literal["latitude_scaled", "isotropic", "cell"] = Field(
        "latitude_scaled",
        description="The paper's normal law; one that also holds at the poles; or a mean of "
        "`counts` stations anywhere in the cell.",
    )
    parameters: _Fixed = Field(
        {},
        description="Fixed values of `tau2`, `beta` or `nugget`, as `nugget=0`. Default: fitted.",
    )
    priors: _Priors = Field(
        {},
        description="Their flat ranges, as `tau2=0,10`. With one for `location_variance`, HMC "
        "samples it. Default: scaled to the data.",
    )
    pooled: bool = Field(
        False, description="Fit one set of parameters to a whole series, or to each calendar month."
    )
    solver: Literal["dense", "vecchia", "auto"] = Field(
        "auto", description="Exact, linear in the number of values, or chosen by that number."
    )
    neighbours: int = Field(30, ge=1, description="How many values Vecchia's solver conditions on.")
    predict: Literal["observable", "latent"] = Field(
        "observable", description="A new reading, with the nugget, or the field without it."
    )
    level: float = Field(0.95, gt=0, lt=1, description="The intervals' coverage.")
    intervals: Literal["exact", "normal"] = Field(
        "exact", description="KALE's intervals: the paper's mixture, or normal ones from `sd`."
    )
    chains: int = Field(4, ge=1, le=256, description="HMC chains.")
    warmup: int = Field(300, ge=4, le=10**6, description="Draws that tune each chain.")
    draws: int = Field(700, ge=8, le=10**6, description="Draws kept from each chain.")
    members: int = Field(0, ge=0, le=10**5, description="How many conditional simulations to add.")
    boxes: Mapping[Region] = Field(
        {}, description="More areas to average over, as `europe=-10,40,35,70` (W, E, S, N)."
    )
    mask_below: float = Field(
        0.0, ge=0, le=1, description="Leave targets missing whose `constraint` is below this."
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.location_error == "cell" and (
            self.location_variance is not None or "location_variance" in self.priors
        ):
            raise ValueError(
                "location_error: cell takes its size from the grid. Remove location_variance"
            )
        if both := set(self.parameters) & set(self.priors):
            raise ValueError(f"{min(both)} is under both parameters and priors. Keep one")
        return self

    @property
    def fields(self) -> int:
        """How many steps are asked for."""
        first, last = self.years or (0, 0)
        return (last - first + 1) * (len(self.months or range(12)) if self.monthly else 1)

    @property
    def chosen_methods(self) -> tuple[Method, ...]:
        return self.methods or (METHODS if self.fields <= _SHORT_SERIES else METHODS[:2])


_MODEL_KEYS = {
    *("kernel", "mean", "location_error", "location_variance", "parameters", "priors"),
    *("pooled", "solver", "neighbours"),
}
# The keys that each stage reads, so that changing one reruns no more than it must.
STAGE_KEYS = {
    "prepare": set(DataSettings.model_fields) - {"target"},
    "fit": _MODEL_KEYS,
    "sample": _MODEL_KEYS | {"warmup", "draws", "seed"},
    "predict": set(Analysis.model_fields) - {"methods"},
}
