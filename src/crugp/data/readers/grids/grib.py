"""GRIB 1 and 2, opened lazily by cfgrib and then read as NetCDF is."""

import logging

import pandas as pd
import xarray as xr

from crugp.data.fetch.scratch import scratch_folder
from crugp.data.fetch.unpack import File
from crugp.data.field import listing
from crugp.data.readers.grids.backends import opening
from crugp.errors import InputError

log = logging.getLogger(__name__)

# A GRIB file is a run of messages, each of one field. Those that agree in these keys make one
# variable. They must then differ in their slot, or in their forecast step.
_KIND = ["paramId", "typeOfLevel", "stepType", "dataType", "md5GridSection"]
_SLOT = ["number", "level:float", "valid_time"]

# How much of a key's value goes into a variable's name: all of a level's type, as
# "heightAboveGroundLayer", but not all of a grid's checksum.
_LONGEST_SUFFIX = 24


def open_grib(file: File) -> dict[str, xr.Dataset]:
    """Return a dataset for each variable, as they need share no level, time or grid."""
    with opening(file, "cfgrib"):
        listed = _list_messages(file)
        is_spectral = listed["gridType"] == "sh"
        if is_spectral.any():
            names = listing(listed["cfVarName"][is_spectral].unique())
            log.warning("%s: leaving out %s, in spherical harmonics.", file.origin, names)
        kinds = [messages for _, messages in listed[~is_spectral].groupby(_KIND, sort=False)]
        index = str(scratch_folder() / "{short_hash}.idx")  # not beside the user's file
        datasets = {}
        for name, messages in zip(_variable_names(kinds), kinds, strict=True):
            if messages.duplicated([*_SLOT, "step"]).any():  # cfgrib would keep the first, unsaid
                log.warning(
                    "%s: leaving out %s, which repeats a time and level.", file.origin, name
                )
            else:
                datasets[f"{file.origin}:{name}"] = _open_variable(file, name, messages, index)
    if not datasets:
        raise InputError(
            f"{file.origin}: no variable has one grid for each time and level. "
            "Choose its fields with `grib_copy -w`, or put them on a grid with `cdo sp2gp`."
        )
    return datasets


def _list_messages(file: File) -> pd.DataFrame:
    """Return a row for each message, with its keys, its `step` in hours, and its `start`.

    `start` and `valid_time` are the ends of the span that a field covers, in seconds since 1970.
    """
    from cfgrib import COMPUTED_KEYS, FileStream, cfmessage, messages

    keys = [*_KIND, *_SLOT, "cfVarName", "gridType"]
    rows = []
    for _, stored in FileStream(str(file.path), errors="raise").items():
        message = messages.ComputedKeysAdapter(stored, COMPUTED_KEYS)
        row = {key: message.get(key, "undef") for key in keys}
        start_hour = cfmessage.from_grib_step(message, "startStep:int")
        end_hour = cfmessage.from_grib_step(message, "endStep:int")
        row["step"] = end_hour
        row["start"] = row["valid_time"] - 3600 * (end_hour - start_hour)
        rows.append(row)
    return pd.DataFrame(rows)


def _variable_names(kinds: list[pd.DataFrame]) -> list[str]:
    """Return cfgrib's name for each group of messages, with what tells it from a namesake."""
    firsts = pd.DataFrame([messages.iloc[0] for messages in kinds])
    names = []
    for _, message in firsts.iterrows():
        namesakes = firsts[firsts["cfVarName"] == message["cfVarName"]]
        differing = [key for key in _KIND if namesakes[key].nunique() > 1]
        suffixes = [str(message[key])[:_LONGEST_SUFFIX] for key in differing]
        names.append("_".join([message["cfVarName"], *suffixes]))
    return names


def _open_variable(file: File, name: str, messages: pd.DataFrame, index: str) -> xr.Dataset:
    """Open one group of messages as the variable `name`. `index` is where cfgrib keeps its own."""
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
    (old_name,) = (key for key, each in dataset.variables.items() if "GRIB_paramId" in each.attrs)
    variable = dataset.variables[old_name]
    if variable.attrs.get("standard_name") == "unknown":
        del variable.attrs["standard_name"]
    # cfgrib decodes whole messages, so a small region of many steps must come one at a time.
    space = {*dataset["latitude"].dims, *dataset["longitude"].dims}
    chunks = {dim: -1 if dim in space else 1 for dim in variable.dims}
    dataset = dataset.drop_vars([old_name]).assign({name: variable.chunk(chunks)})

    # A mean or a sum is stamped with its end, which for a month is already the next.
    spans = messages[["start", "valid_time"]].drop_duplicates().sort_values("valid_time")
    if spans["valid_time"].is_unique and (spans["start"] < spans["valid_time"]).all():
        time = dataset["valid_time"]
        bounds = spans.to_numpy(float).reshape(*time.shape, 2)
        dataset["valid_time_bnds"] = (*time.dims, "bnds"), bounds
    return dataset
