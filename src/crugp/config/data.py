"""The keys that say what to read and how to turn it into observations and targets."""

from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from crugp.config.keys import Decides, Topic
from crugp.config.spellings import (
    DomainSetting,
    Mapping,
    MonthsSetting,
    Names,
    NumberOrName,
    OpenYears,
    RegionSetting,
    YearsSetting,
)


class DataSettings(BaseModel):
    """Each field is a config key and a flag; its description is the help and the reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    source: Annotated[str | None, Topic.READING] = Field(
        None, description="A catalogue name, path, glob or URL."
    )
    variable: Annotated[str | None, Topic.READING] = Field(
        None, description="The variable or column to read. Default: the only candidate."
    )
    select: Annotated[Mapping[float | str], Topic.READING] = Field(
        {}, description="Values of other dimensions, as `level=850`."
    )
    date_format: Annotated[str | None, Topic.READING] = Field(
        None,
        description="How a table spells its dates, as `%d/%m/%Y`. Needed only where they are "
        "ambiguous.",
    )
    crs: Annotated[str | None, BeforeValidator(lambda crs: crs and str(crs)), Topic.READING] = (
        Field(
            None,
            description="The system of the `x` and `y` in tables, as `EPSG:32632` or anything else "
            "that pyproj takes. Default: longitude and latitude.",
        )
    )
    years: Annotated[OpenYears | None, Topic.PERIODS] = Field(
        None,
        description="`2011`; or for one field a year, `1961-1990`, `1961-` or `all`. Default: the "
        "last complete year.",
    )
    months: Annotated[MonthsSetting | None, Topic.PERIODS] = Field(
        None,
        description="Months to average: `4-9`, `Apr-Sep`, `DJF`, `12,1,2`. A season belongs to "
        "the year it ends in. Default: every step of the year.",
    )
    monthly: Annotated[bool, Topic.PERIODS] = Field(
        False, description="One field a month instead of one a year."
    )
    min_fraction: Annotated[float, Topic.PERIODS] = Field(
        0.8, ge=0, le=1, description="The share of a period's steps that a cell needs."
    )
    baseline: Annotated[YearsSetting | None, Topic.PERIODS] = Field(
        None, description="Years to take anomalies from, as `1961-1990`. Default: none."
    )
    baseline_method: Annotated[Literal["mean", "anova"], Topic.PERIODS] = Field(
        "mean", description="Plain cell means, or cell and year effects fitted together."
    )
    region: Annotated[RegionSetting | None, Topic.PLACES] = Field(
        None,
        description="West, east, south, north; may cross the dateline. Default: the source's "
        "extent.",
    )
    grid: Annotated[float | None, Topic.PLACES] = Field(
        None,
        gt=0,
        le=90,
        description="Average points or finer cells into cells of this many degrees.",
    )
    thin: Annotated[int | None, Topic.SKILL] = Field(
        None,
        gt=0,
        description="Keep this many seeded points of a complete field as stations, and score "
        "against the rest.",
    )
    target: Annotated[NumberOrName | None, Decides.PREDICT, Topic.PLACES] = Field(
        None,
        description="Grid spacing in degrees, or a CSV of points. Default: the observations' "
        "grid; for points, a grid over their extent.",
    )
    holdout: Annotated[str | None, Topic.SKILL] = Field(
        None, description="A CSV of held-out values, in the units of the map, to score against."
    )
    domain: Annotated[DomainSetting | None, Decides.PREDICT, Topic.PLACES] = Field(
        None,
        description="Where to map and average: `all`, `land`, `sea`, or the `file` or `file:name` "
        "of a mask or fraction. Default: all, with a warning if the data cover only land or sea.",
    )
    location_variance: Annotated[NumberOrName | None, Topic.ERRORS] = Field(
        None,
        description="σ²ᵤ in km², or the variable or column that holds one per observation. "
        "Default: 7500 × (cell size / 5°)², and 0 for points.",
    )
    observation_error: Annotated[str | None, Topic.ERRORS] = Field(
        None,
        description="The variable or column of each observation's error sd: `name`, `file` or "
        "`file:name`.",
    )
    error_covariance: Annotated[str | None, Topic.ERRORS] = Field(
        None,
        description="Errors that observations share, as the `file` or `file:name` of a matrix in "
        "HadCRUT5's layout, or a glob of one a month. It adds to `observation_error`.",
    )
    covariates: Annotated[Names, Topic.MODEL] = Field(
        (),
        description="Columns or variables that the mean is linear in, such as elevation: each "
        "`name` or `file:name`. Targets supply theirs likewise. Default: none.",
    )
    counts: Annotated[str | None, Topic.ERRORS] = Field(
        None,
        description="The variable or column of stations per cell: `name`, `file` or `file:name`. "
        "Default: known when crugp grids, else 1.",
    )
    seed: Annotated[int, Topic.RESULTS] = Field(
        0, ge=0, lt=2**32, description="The one seed of everything random."
    )
