"""The key reference in config/README.md, written from the models. Run this module to renew it."""

import re
import typing

from pydantic import BaseModel

from crugp.config.analysis import Analysis
from crugp.config.study import SimulationSettings
from crugp.config.workflow import Config
from crugp.files import bundled

_MODELS = {model.__name__: model for model in (Config, Analysis, SimulationSettings)}


def updated(page: str) -> str:
    """The page, with a fresh table after each `<!-- keys of Model -->`."""
    return re.sub(
        r"(<!-- keys of (\w+) -->\n)(?:\|.*\n)*",
        lambda found: found[1] + _table(_MODELS[found[2]]),
        page,
    )


def _table(model: type[BaseModel]) -> str:
    rows = ["| key | meaning |", "|---|---|"]
    for key, field in model.model_fields.items():
        text = str(field.description)
        if typing.get_origin(field.annotation) is typing.Literal:
            text = (
                ", ".join(f"`{word}`" for word in typing.get_args(field.annotation)) + f". {text}"
            )
        if isinstance(field.default, str | int | float):
            text += f" Default: `{str(field.default).lower()}`."
        rows.append(f"| `{key}` | {text} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    path = bundled("config") / "README.md"
    path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
