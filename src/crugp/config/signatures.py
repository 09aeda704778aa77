"""Showing an analysis's keys as the keywords of a function, for `help()` and for notebooks."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from crugp.config.analysis import Analysis

Function = TypeVar("Function", bound=Callable[..., Any])


def showing_keywords(keywords: type) -> Callable[[Function], Function]:
    """Put each key of `keywords` in place of `**settings`, in a signature and in its docstring.

    Editors that read the source get the same keys from the annotation `Unpack[keywords]`.
    """
    fields = {key: Analysis.model_fields[key] for key in keywords.__annotations__}

    def show(function: Any) -> Any:
        signature = inspect.signature(function)
        *named, settings = signature.parameters.values()
        added = [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=field.default)
            for key, field in fields.items()
        ]
        function.__signature__ = signature.replace(parameters=[*named, *added, settings])
        entries = [f"{key}\n{_indented(field.description)}\n" for key, field in fields.items()]
        docstring = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = docstring.replace("**settings\n", "".join(entries) + "**settings\n")
        return function

    return show


def _indented(description: str | None) -> str:
    return textwrap.indent(textwrap.fill(description or "", width=88), "    ")
