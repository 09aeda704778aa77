"""The keys of the paper's simulation study."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class SimulationSettings(BaseModel):
    """A preset, and what to change in it."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    preset: Literal["default", "full"] = Field(
        "default",
        description="`default` runs the 90 combinations that the paper plots, with less HMC; "
        "`full` is the paper's 150 combinations × 100 replicates.",
    )
    seed: int = Field(
        0, ge=0, lt=2**32, description="Chooses the 10 held-out points, and seeds every replicate."
    )
    replicates: int | None = Field(
        None, ge=1, description="Simulated data sets a combination. Default: the preset's."
    )
    hmc_replicates: int | None = Field(
        None,
        ge=0,
        description="How many of them HMC also predicts; 0 leaves it out. Default: the preset's.",
    )
    warmup: int | None = Field(
        None, ge=20, description="Warm-up draws of each HMC chain. Default: the preset's."
    )
    draws: int | None = Field(
        None,
        ge=20,
        description="Kept draws of each HMC chain. With known parameters, chains that fail their "
        "checks run longer. Default: the preset's.",
    )
