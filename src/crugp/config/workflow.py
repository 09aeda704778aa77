"""A whole config file: named analyses, and which of them to run."""

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.config.checking import checked, nearest
from crugp.config.keys import Decides
from crugp.config.spellings import split_list
from crugp.config.study import SimulationSettings
from crugp.errors import InputError
from crugp.files import bundled
from crugp.text import read_text

_NAME_PATTERN = r"\w[\w.-]*"
_RESERVED = ("simulation", "theory")  # The paper's study writes to these folders of results.

# The keys of shipped analyses that name periods of the shipped data. They give way to a user's
# other keys, which would otherwise be refused for a conflict with something the user never wrote.
_GIVING_WAY = {"record": ("changes", "hindcast"), "example_record": ("changes",)}
# Any other key that decides the data or the learning, such as `region`, may empty those periods.
_HARMLESS = {"source", "variable", "years", "seed", "pattern_from"}


class Config(BaseModel):
    """The keys at the top of a config file."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    run: Annotated[tuple[str, ...], BeforeValidator(split_list)] = Field(
        (), description="The analyses to run. Default: those that you add, or else `example`."
    )
    analyses: dict[str, Analysis] = Field({}, description="Analyses by name.")
    scheduler: str | None = Field(
        None, description="The address of a dask.distributed scheduler for series. Default: local."
    )
    simulation: SimulationSettings = Field(
        SimulationSettings(), description="The paper's simulation study."
    )


def load_config(given: dict[str, Any], origin: str) -> Config:
    """Merge a user's config into the shipped one, check it, and settle what to run."""
    shipped = read_config(bundled("config") / "config.yaml")
    for name, keys in _GIVING_WAY.items():
        _give_way(shipped["analyses"][name], keys, _analysis_in(given, name))
    merged = merge(shipped, given)
    if misplaced := set(merged) & set(Analysis.model_fields):
        raise InputError(
            f"{origin}: {min(misplaced)} belongs to an analysis. Indent it under `analyses:` and "
            "a name."
        )
    config = checked(Config, merged, origin)
    for name, analysis in config.analyses.items():
        if not re.fullmatch(_NAME_PATTERN, name) or name.lower() in _RESERVED:
            raise InputError(
                f"{origin}: {name!r} cannot name a folder of results. Use letters, digits, _ and "
                f"-, and not {' or '.join(_RESERVED)}."
            )
        if not analysis.source:
            raise InputError(f"{origin}: the analysis {name} has no source. Add `source: FILE`.")
    for name in config.run:
        if name not in config.analyses:
            raise InputError(
                f"{origin}: no analysis is named {name}. {nearest(name, config.analyses)}"
            )
    added = tuple(name for name in config.analyses if name not in shipped["analyses"])
    return config.model_copy(update={"run": config.run or added or ("example",)})


def _analysis_in(config: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the keys that an unchecked config gives an analysis. A faulty one gives none."""
    analyses = config.get("analyses")
    keys = analyses.get(name) if isinstance(analyses, dict) else None
    return keys if isinstance(keys, dict) else {}


def _give_way(shipped: dict[str, Any], keys: tuple[str, ...], given: dict[str, Any]) -> None:
    """Take out of a `shipped` analysis whatever of these `keys` the `given` ones may rule out."""
    altered = {key for key, value in given.items() if value != shipped.get(key)}
    try:
        years = Analysis(years=given.get("years", shipped["years"])).years
    except ValidationError:
        return  # The merged config is refused for it, with the key's whole name.
    if years is None or altered & (STAGE_KEYS[Decides.LEARN] - _HARMLESS):
        for key in keys:
            shipped[key] = None
        return
    asked = Analysis.model_validate(shipped)
    shipped["changes"] = [change for change in asked.changes if change.fits_within(years)]
    if "hindcast" in keys and asked.hindcast:
        (_, last_tested), (first_earlier, _) = asked.hindcast
        if first_earlier < years[0] or last_tested > years[1]:
            shipped["hindcast"] = None


class _Loader(yaml.SafeLoader):
    """YAML in which a repeated key is an error and scalars stay as typed, for pydantic to read.

    YAML's own rules would make 010 eight, 4:9 a number of seconds, and a variable `no` false.
    """

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _kind in ("int", "float", "bool", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda loader, node: node.value)


def read_config(path: Path) -> dict[str, Any]:
    """Read a YAML or JSON config in any encoding, without checking its keys."""
    if not path.is_file():
        raise InputError(f"{path}: no such config file. Check the path.")
    try:
        content = yaml.load(read_text(path), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        cause = getattr(error, "problem", None) or "it is not YAML text"
        raise InputError(
            f"{where}: {cause}. Write each `key: value` once, indent with spaces, and put odd "
            "paths in single quotes."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: it holds no settings. Start with `analyses:` and a name.")
    return content


def merge(base: dict[str, Any], update: dict[str, Any]) -> dict[str, Any]:
    """Combine configs key by key, as Snakemake does."""
    merged = dict(base)
    for key, value in update.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both else value
    return merged
