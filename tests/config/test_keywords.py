"""Every key shows as a keyword and as a flag, and no two types of the source share a name."""

import ast
import inspect
import pydoc
import re
from collections import Counter
from pathlib import Path

import pytest

import crugp
from crugp.cli import main
from crugp.config import keywords, reference
from crugp.config.analysis import Analysis

KEYS = Analysis.model_fields.keys() - {"source", "methods"}


def test_the_keywords_that_editors_read_are_up_to_date():
    assert inspect.getsource(keywords) == reference.keywords_module()
    assert keywords.FitKeywords.__annotations__.keys() == KEYS


@pytest.mark.parametrize("name", ["fit", "interpolate"])
def test_help_shows_each_keyword_with_its_default_and_meaning(name):
    function = getattr(crugp, name)
    assert inspect.signature(function).parameters.keys() >= KEYS
    shown = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert "level=0.95" in shown
    assert re.search(r"\n +level\n +The intervals' coverage\.\n", shown)


def test_the_help_groups_the_flags_by_purpose(capsys):
    with pytest.raises(SystemExit):
        main(["interpolate", "--help"])
    _, *parts = re.split(r"(?m)^(\w.*):$", capsys.readouterr().out)
    headings = dict(zip(parts[::2], parts[1::2], strict=True))
    flags = {title: re.findall(r"(?m)^  --([\w-]+)", text) for title, text in headings.items()}
    assert flags["HMC"] == ["chains", "warmup", "draws", "target-accept"]
    assert max(map(len, flags.values())) < 10
    assert {flag.replace("-", "_") for group in flags.values() for flag in group} >= KEYS


def test_no_two_types_share_a_name():
    names = Counter()
    for file in Path(crugp.__file__).parent.rglob("*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                names[node.name.lstrip("_")] += 1
            elif alias := re.match(
                r"_?([A-Z][a-z]\w*)(: TypeAlias)? = (?!TypeVar)", ast.unparse(node)
            ):
                names[alias[1]] += 1
    assert len(names) > 200
    assert [name for name, count in names.items() if count > 1] == []
