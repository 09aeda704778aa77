"""One analysis: its data, its model, and what to make of them."""

from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from crugp.config.changes import ChangesSetting
from crugp.config.keys import Decides, Topic, keys_through
from crugp.config.modelling import ModelSettings
from crugp.config.spellings import HindcastSetting, Mapping, RegionSetting, split_list

Method = Literal["kile", "kale", "hmc", "hmc0"]
METHODS: tuple[Method, ...] = ("kile", "kale", "hmc", "hmc0")
# Each sampler starts from the kriging fit of the same model.
KRIGING_OF = {"kile": "kile", "kale": "kale", "hmc": "kale", "hmc0": "kile"}
SAMPLERS = ("hmc", "hmc0")
_FULLEST_FIRST = ("hmc", "kale", "hmc0", "kile")
_SHORT_SERIES = 3  # HMC takes minutes a field, so beyond this many it must be asked for.


def leading(methods: Iterable[str]) -> str:
    """Return the fullest model among `methods`: HMC, then KALE, HMC0 and KILE."""
    return min(methods, key=_FULLEST_FIRST.index)


def _method_names(value: Any) -> Any:
    return list(dict.fromkeys(str(name).lower() for name in split_list(value)))


_Draws = Annotated[int, Field(ge=8, le=10**6)]
_Methods = Annotated[tuple[Method, ...], BeforeValidator(_method_names), Field(min_length=1)]


class Analysis(ModelSettings):
    """Every key of an analysis, checked. It is what all the stages call their `settings`."""

    methods: Annotated[_Methods | None, Decides.CHOOSE, Topic.FITTING] = Field(
        None,
        description="Any of `kile`, `kale`, `hmc` and `hmc0` (HMC without location error). "
        f"Default: all four, or the first two for more than {_SHORT_SERIES} fields.",
    )
    chains: Annotated[int, Decides.SAMPLE, Topic.SAMPLING] = Field(
        4, ge=1, le=256, description="HMC chains."
    )
    warmup: Annotated[int | None, Decides.SAMPLE, Topic.SAMPLING] = Field(
        None,
        ge=4,
        le=10**6,
        description="Draws that tune each chain. Default: 300, or 120 if `draws` is `auto`.",
    )
    draws: Annotated[_Draws | Literal["auto"] | None, Decides.SAMPLE, Topic.SAMPLING] = Field(
        None,
        description="Draws kept from each chain. `auto` takes 200, and goes on until the chains "
        "converge, up to 800. Default: 700, or `auto` above 400 values.",
    )
    target_accept: Annotated[float, Decides.SAMPLE, Topic.SAMPLING] = Field(
        0.85, ge=0.5, lt=1, description="HMC's acceptance rate. Raise it if draws diverge."
    )
    predict: Annotated[Literal["observable", "latent"], Decides.PREDICT, Topic.RESULTS] = Field(
        "observable", description="A new reading, with the nugget, or the field without it."
    )
    support: Annotated[Literal["point", "cell"], Decides.PREDICT, Topic.RESULTS] = Field(
        "point", description="Predict at each target's centre, or the mean over its cell."
    )
    level: Annotated[float, Decides.PREDICT, Topic.RESULTS] = Field(
        0.95, gt=0, lt=1, description="The intervals' coverage."
    )
    intervals: Annotated[Literal["exact", "normal"], Decides.PREDICT, Topic.RESULTS] = Field(
        "exact", description="KALE's intervals: the paper's mixture, or ones from `sd` alone."
    )
    members: Annotated[int, Decides.PREDICT, Topic.RESULTS] = Field(
        0, ge=0, le=10**5, description="How many conditional simulations to add."
    )
    boxes: Annotated[Mapping[RegionSetting], Decides.PREDICT, Topic.RESULTS] = Field(
        {}, description="More areas to average over, as `europe=-10,40,35,70` (W, E, S, N)."
    )
    mask_below: Annotated[float, Decides.PREDICT, Topic.RESULTS] = Field(
        0.0, ge=0, le=1, description="Leave targets missing whose `constraint` is below this."
    )
    changes: Annotated[ChangesSetting, Decides.PREDICT, Topic.RESULTS] = Field(
        (),
        description="Trends per decade, as `1979-2010` or `1979-`, and differences of means, as "
        "`2001-2010 minus 1851-1900` or `last 10 minus 1851-1900`. They need `covariance: "
        "learned`. Default: none.",
    )
    hindcast: Annotated[HindcastSetting | None, Decides.CHOOSE, Topic.SKILL] = Field(
        None,
        description="Years to test and the earlier years whose coverage they get, as "
        "`1981-1990:1881-1890`. Scores the values that this hides, whatever `years` says.",
    )

    @model_validator(mode="after")
    def _check_changes(self) -> Self:
        """Refuse changes that the model cannot give honestly, or that `years` cannot hold."""
        if self.changes and self.covariance != "learned":
            raise ValueError(
                "changes need covariance: learned. A stationary covariance takes each step alone, "
                "with no model of what changes differently in a gap over decades, so its "
                "intervals would be far too narrow. Set that, or remove changes"
            )
        for change in self.changes:
            if self.years and not change.fits_within(self.years):
                raise ValueError(
                    f"changes: {change.label} reaches outside `years`. Widen `years`, or choose "
                    "periods within them"
                )
        return self

    @property
    def fields(self) -> int:
        """How many steps are asked for."""
        first, last = self.years or (0, 0)
        return (last - first + 1) * self.fields_a_year

    @property
    def fields_a_year(self) -> int:
        """How many steps each year has: its chosen months if `monthly`, and otherwise one."""
        return len(self.months or range(12)) if self.monthly else 1

    @property
    def chosen_methods(self) -> tuple[Method, ...]:
        """`methods`, with its default filled in."""
        return self.methods or (METHODS if self.fields <= _SHORT_SERIES else METHODS[:2])

    def methods_for(self, years: tuple[int, int]) -> tuple[Method, ...]:
        """The methods to run over other `years`. Kriging stands in where HMC would take longer."""
        if self.model_copy(update={"years": years}).fields <= max(self.fields, _SHORT_SERIES):
            return self.chosen_methods
        krigings = {KRIGING_OF[method] for method in self.chosen_methods}
        return tuple(method for method in METHODS if method in krigings)

    def only(self, keys: Collection[str]) -> "Analysis":
        """A copy in which every other key has its default."""
        fields = Analysis.model_fields
        return self.model_copy(update={key: fields[key].default for key in fields.keys() - keys})

    def for_hindcast(self) -> "Analysis":
        """A copy without what cannot change a hindcast, so that changing that reruns none."""
        keys = (STAGE_KEYS[Decides.SAMPLE] | {"level", "hindcast"}) - {"holdout"}
        tested = self.hindcast[0] if self.hindcast else None
        # All that `years` decides here is whether kriging stands in for HMC.
        runs_all = tested and self.methods_for(tested) == self.chosen_methods
        changes = {"years": tested if runs_all else None, "methods": self.chosen_methods}
        return self.only(keys).model_copy(update=changes)


# The keys that decide each stage, so that changing one reruns no more than it must.
STAGE_KEYS = {stage: keys_through(Analysis, stage) for stage in Decides}
# Learning takes the whole record, whichever years are mapped and scored.
STAGE_KEYS[Decides.LEARN] -= {"years", "holdout"}
