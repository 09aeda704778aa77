"""What is written from the models' fields: the tables of config/README.md, and `keywords.py`.

Run this module to renew both.
"""

import re
import textwrap
import typing
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from crugp.config.analysis import Analysis
from crugp.config.study import SimulationSettings
from crugp.config.workflow import Config
from crugp.files import bundled

_MODELS = {model.__name__: model for model in (Config, Analysis, SimulationSettings)}

_KEYWORDS_HEAD = '''\
"""The API's keywords, for editors. `python -m crugp.config.reference` writes this file."""

from typing import Any, Literal, TypedDict
'''


def updated(page: str) -> str:
    """The page, with a fresh table after each `<!-- keys of Model -->`."""
    return re.sub(
        r"(<!-- keys of (\w+) -->\n)(?:\|.*\n)*",
        lambda found: found[1] + _table(_MODELS[found[2]]),
        page,
    )


def keywords_module() -> str:
    """The source of `keywords.py`: each key of an analysis, with its type and description."""
    fields = dict(Analysis.model_fields)
    del fields["source"], fields["methods"]  # They are the API's first two arguments.
    target = fields.pop("target")
    return "\n\n".join(
        [
            _KEYWORDS_HEAD,
            "class InterpolateKeywords(TypedDict, total=False):\n"
            + "".join(_keyword(key, field) for key, field in fields.items()),
            "class FitKeywords(InterpolateKeywords, total=False):\n" + _keyword("target", target),
        ]
    )


def _keyword(key: str, field: FieldInfo) -> str:
    """One entry of a TypedDict. A key that can be spelled in several ways takes any type."""
    kind = "Any"
    if typing.get_origin(field.annotation) is typing.Literal:
        kind = f"Literal{list(typing.get_args(field.annotation))}".replace("'", '"')
    elif field.annotation in (bool, int, float):
        kind = field.annotation.__name__
    description = textwrap.fill(f'"""{field.description}"""', width=96)
    return textwrap.indent(f"{key}: {kind}\n{description}\n", "    ")


def _table(model: type[BaseModel]) -> str:
    """A model's keys and their meanings, as a Markdown table."""
    rows = ["| key | meaning |", "|---|---|"]
    for key, field in model.model_fields.items():
        text = str(field.description)
        if typing.get_origin(field.annotation) is typing.Literal:
            choices = ", ".join(f"`{word}`" for word in typing.get_args(field.annotation))
            text = f"{choices}. {text}"
        if isinstance(field.default, str | int | float):
            text += f" Default: `{str(field.default).lower()}`."
        rows.append(f"| `{key}` | {text} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    path = bundled("config") / "README.md"
    path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
    Path(__file__).with_name("keywords.py").write_text(keywords_module(), encoding="utf-8")
