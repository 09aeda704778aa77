"""Turning pydantic's findings into one short message."""

import difflib
import typing
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from crugp.errors import InputError

Settings = TypeVar("Settings", bound=BaseModel)


def checked(model: type[Settings], values: dict[str, Any], origin: str = "") -> Settings:
    """Validate `values`, or raise an InputError that names `origin`, the key and the mend."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        prefix = f"{origin}: " if origin else ""
        raise InputError(prefix + _explain(model, error.errors()[0])) from None


def nearest(word: str, known: Iterable[str]) -> str:
    """Suggest the known word that a misspelt one may be, or else list them all."""
    options = list(known)
    if close := difflib.get_close_matches(word.lower(), options, n=1, cutoff=0.5):
        return f"Did you mean {close[0]}?"
    return f"Use one of {', '.join(options)}."


def _explain(model: type[BaseModel], problem: Any) -> str:
    """Put one of pydantic's findings into a sentence that names the key."""
    # Pydantic also lists the branches of unions and the positions in lists.
    path = [part for part in problem["loc"] if isinstance(part, str) and not _is_branch(part)]
    where = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return f"unknown key {where}. {nearest(path[-1], _keys_at(model, path[:-1]))}"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "value_error" and isinstance(problem["input"], dict):
        return f"{where}: {message}." if where else f"{message}."
    return f"{where} cannot be {problem['input']!r}: {message}."


def _is_branch(part: str) -> bool:
    return "[" in part or part.startswith("constrained-")


def _keys_at(model: type[BaseModel], path: list[str]) -> Iterable[str]:
    """The keys that are allowed under this path of keys in a config."""
    kind: Any = model
    for part in path:
        is_mapping = typing.get_origin(kind) is dict
        kind = typing.get_args(kind)[1] if is_mapping else kind.model_fields[part].annotation
    return kind.model_fields
