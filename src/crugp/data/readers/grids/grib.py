"""GRIB 1 and 2, opened lazily by cfgrib and then read as NetCDF is."""

import logging

import pandas as pd
import xarray as xr

from crugp.data.fetch.unpack import File, scratch_folder
from crugp.data.field import listing
from crugp.data.readers.grids.backends import opening
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Messages that agree in these make one variable, and must then differ in the others.
_KIND = ["paramId", "typeOfLevel", "stepType", "dataType", "md5GridSection"]
_SLOT = ["number", "level:float", "valid_time"]


def open_grib(file: File) -> dict[str, xr.Dataset]:
    """A dataset for each variable, since those of one file need share no level, time or grid."""
    with opening(file, "cfgrib"):
        listed = _messages(file)
        is_spectral = listed["gridType"] == "sh"
        if is_spectral.any():
            names = listing(listed["cfVarName"][is_spectral].unique())
            log.warning("%s: leaving out %s, in spherical harmonics.", file.origin, names)
        kinds = [own for _, own in listed[~is_spectral].groupby(_KIND, sort=False)]
        index = str(scratch_folder() / "{short_hash}.idx")  # not beside the user's file
        datasets = {}
        for name, messages in zip(_names(kinds), kinds, strict=True):
            if messages.duplicated([*_SLOT, "step"]).any():  # cfgrib would keep the first, unsaid
                log.warning(
                    "%s: leaving out %s, which repeats a time and level.", file.origin, name
                )
            else:
                datasets[f"{file.origin}:{name}"] = _variable(file, name, messages, index)
    if not datasets:
        raise InputError(
            f"{file.origin}: no variable has one grid for each time and level. "
            "Choose its fields with `grib_copy -w`, or put them on a grid with `cdo sp2gp`."
        )
    return datasets


def _messages(file: File) -> pd.DataFrame:
    from cfgrib import COMPUTED_KEYS, FileStream, cfmessage, messages

    rows = []
    for _, stored in FileStream(str(file.path), errors="raise").items():
        message = messages.ComputedKeysAdapter(stored, COMPUTED_KEYS)
        row = {key: message.get(key, "undef") for key in (*_KIND, *_SLOT, "cfVarName", "gridType")}
        start, end = (cfmessage.from_grib_step(message, f"{k}Step:int") for k in ("start", "end"))
        rows.append(row | {"step": end, "start": row["valid_time"] - 3600 * (end - start)})
    return pd.DataFrame(rows)


def _names(kinds: list[pd.DataFrame]) -> list[str]:
    """Each variable's short name, with whatever tells it from a namesake."""
    firsts = pd.DataFrame([messages.iloc[0] for messages in kinds])
    names = []
    for _, own in firsts.iterrows():
        alike = firsts[firsts["cfVarName"] == own["cfVarName"]]
        differing = [str(own[key])[:24] for key in _KIND if alike[key].nunique() > 1]
        names.append("_".join([own["cfVarName"], *differing]))
    return names


def _variable(file: File, name: str, messages: pd.DataFrame, index: str) -> xr.Dataset:
    # A field belongs to the time that it is valid for, not to the start of its forecast.
    times = ["valid_time", "step"] if messages.duplicated(_SLOT).any() else ["valid_time"]
    dataset = xr.open_dataset(
        file.path.absolute(),
        engine="cfgrib",
        decode_cf=False,
        cache=False,
        indexpath=index,
        filter_by_keys=messages[_KIND].to_dict("records")[0],
        time_dims=times,
        errors="raise",
    )
    (own,) = (key for key, each in dataset.variables.items() if "GRIB_paramId" in each.attrs)
    variable = dataset.variables[own]
    if variable.attrs.get("standard_name") == "unknown":
        del variable.attrs["standard_name"]
    # cfgrib decodes whole messages, so a small region of many steps must come one at a time.
    space = {*dataset["latitude"].dims, *dataset["longitude"].dims}
    chunks = {dim: -1 if dim in space else 1 for dim in variable.dims}
    dataset = dataset.drop_vars([own]).assign({name: variable.chunk(chunks)})

    # A mean or a sum is stamped with its end, which for a month is already the next.
    spans = messages[["start", "valid_time"]].drop_duplicates().sort_values("valid_time")
    if spans["valid_time"].is_unique and (spans["start"] < spans["valid_time"]).all():
        time = dataset["valid_time"]
        bounds = spans.to_numpy(float).reshape(*time.shape, 2)
        dataset["valid_time_bnds"] = (*time.dims, "bnds"), bounds
    return dataset
