"""The attributes that say what made a file, and from what."""

import json
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.config.spellings import EVERY_YEAR
from crugp.data.fetch.credentials import masked
from crugp.steps.places import location_variance

FORMAT = 1  # Raise it only with a migration: every released file must still open.


def provenance(
    observations: xr.Dataset, settings: Analysis, keys: set[str] | None = None
) -> dict[str, Any]:
    """The source's attributes, with the version and the settings (or those `keys`) as resolved."""
    resolved = settings.model_dump(mode="json", include=keys, exclude={"methods", "hindcast"})
    resolved |= {key: masked(value) for key, value in resolved.items() if isinstance(value, str)}
    if "covariates" in resolved:
        resolved["covariates"] = list(map(masked, settings.covariates))
    resolved["location_variance"] = location_variance(observations, settings)
    resolved["region"] = settings.region or np.asarray(observations.attrs["region"]).tolist()
    is_open = settings.years is None or settings.years[1] == EVERY_YEAR[1]
    if is_open and "year" in observations.variables:
        resolved["years"] = observations["year"].values[[0, -1]].tolist()
    return observations.attrs | {
        "crugp_format": np.int32(FORMAT),
        "crugp_version": version("crugp"),
        "settings": json.dumps(resolved),
    }
