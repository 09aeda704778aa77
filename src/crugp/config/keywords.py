"""The API's keywords, for editors. `python -m crugp.config.reference` writes this file."""

from typing import Any, Literal, TypedDict


class InterpolateKeywords(TypedDict, total=False):
    variable: Any
    """The variable or column to read. Default: the only candidate."""
    select: Any
    """Values of other dimensions, as `level=850`."""
    date_format: Any
    """How a table spells its dates, as `%d/%m/%Y`. Needed only where they are ambiguous."""
    crs: Any
    """The system of the `x` and `y` in tables, as `EPSG:32632` or anything else that pyproj takes.
    Default: longitude and latitude."""
    years: Any
    """`2011`; or for one field a year, `1961-1990`, `1961-` or `all`. Default: the last complete
    year."""
    months: Any
    """Months to average: `4-9`, `Apr-Sep`, `DJF`, `12,1,2`. A season belongs to the year it ends
    in. Default: every step of the year."""
    monthly: bool
    """One field a month instead of one a year."""
    min_fraction: float
    """The share of a period's steps that a cell needs."""
    baseline: Any
    """Years to take anomalies from, as `1961-1990`. Default: none."""
    baseline_method: Literal["mean", "anova"]
    """Plain cell means, or cell and year effects fitted together."""
    region: Any
    """West, east, south, north; may cross the dateline. Default: the source's extent."""
    grid: Any
    """Average points or finer cells into cells of this many degrees."""
    thin: Any
    """Keep this many seeded points of a complete field as stations, and score against the rest."""
    holdout: Any
    """A CSV of held-out values, in the units of the map, to score against."""
    domain: Any
    """Where to map and average: `all`, `land`, `sea`, or the `file` or `file:name` of a mask or
    fraction. Default: all, with a warning if the data cover only land or sea."""
    location_variance: Any
    """σ²ᵤ in km², or the variable or column that holds one per observation. Default: 7500 × (cell
    size / 5°)², and 0 for points."""
    observation_error: Any
    """The variable or column of each observation's error sd: `name`, `file` or `file:name`."""
    error_covariance: Any
    """Errors that observations share, as the `file` or `file:name` of a matrix in HadCRUT5's
    layout, or a glob of one a month. It adds to `observation_error`."""
    covariates: Any
    """Columns or variables that the mean is linear in, such as elevation: each `name` or
    `file:name`. Targets supply theirs likewise. Default: none."""
    counts: Any
    """The variable or column of stations per cell: `name`, `file` or `file:name`. Default: known
    when crugp grids, else 1."""
    seed: int
    """The one seed of everything random."""
    covariance: Literal["stationary", "learned"]
    """One `kernel` for everywhere, or a covariance learned from a record, which varies with place
    and season."""
    learn_from: Any
    """Another source to learn from, as `file` or `file:name`, or a covariance that an earlier run
    saved. Default: all of the analysis's own source."""
    learn_years: Any
    """The years to learn from. Default: all, whatever `years` says."""
    pattern_from: Any
    """Another record, as `file` or `file:name`, such as a model run or a reanalysis, whose pattern
    of slow change is the first guess of this one's. Default: `learn_from`, if that has one."""
    kernel: Any
    """`exponential`, `matern32`, `matern52`, `squared_exponential`, or a sum, as
    `matern32+exponential`. The field's correlation with distance."""
    anisotropic: bool
    """Also fit the `angle` of the longest range, and its `ratio` to the shortest."""
    mean: Literal["constant", "sample", "zero", "latitude"]
    """An unknown constant; the sample mean, subtracted and added back; zero; or an unknown line in
    latitude."""
    transform: Literal["none", "sqrt", "log"]
    """Model the root or the logarithm of positive data, such as rainfall. Results come back in the
    data's units."""
    location_error: Literal["latitude_scaled", "isotropic", "cell"]
    """The paper's normal law; one that also holds at the poles; or a mean of `counts` stations
    anywhere in the cell."""
    parameters: Any
    """Fixed values of `tau2`, `beta`, `nugget` or any other, as `nugget=0`. Default: fitted."""
    priors: Any
    """Their flat ranges, as `tau2=0,10`. With one for `location_variance`, HMC samples it. Default:
    scaled to the data."""
    pooled: bool
    """Fit one set of parameters to a whole series, or to each calendar month."""
    solver: Literal["dense", "vecchia", "auto"]
    """Exact, linear in the number of values, or chosen by that number."""
    neighbours: int
    """How many values Vecchia's solver conditions on."""
    chains: int
    """HMC chains."""
    warmup: Any
    """Draws that tune each chain. Default: 300, or 120 if `draws` is `auto`."""
    draws: Any
    """Draws kept from each chain. `auto` takes 200, and goes on until the chains converge, up to
    800. Default: 700, or `auto` above 400 values."""
    target_accept: float
    """HMC's acceptance rate. Raise it if draws diverge."""
    predict: Literal["observable", "latent"]
    """A new reading, with the nugget, or the field without it."""
    support: Literal["point", "cell"]
    """Predict at each target's centre, or the mean over its cell."""
    level: float
    """The intervals' coverage."""
    intervals: Literal["exact", "normal"]
    """KALE's intervals: the paper's mixture, or ones from `sd` alone."""
    members: int
    """How many conditional simulations to add."""
    boxes: Any
    """More areas to average over, as `europe=-10,40,35,70` (W, E, S, N)."""
    mask_below: float
    """Leave targets missing whose `constraint` is below this."""
    changes: Any
    """Trends per decade, as `1979-2010` or `1979-`, and differences of means, as `2001-2010 minus
    1851-1900` or `last 10 minus 1851-1900`. They need `covariance: learned`. Default: none."""
    hindcast: Any
    """Years to test and the earlier years whose coverage they get, as `1981-1990:1881-1890`. Scores
    the values that this hides, whatever `years` says."""


class FitKeywords(InterpolateKeywords, total=False):
    target: Any
    """Grid spacing in degrees, or a CSV of points. Default: the observations' grid; for points, a
    grid over their extent."""
