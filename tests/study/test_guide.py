"""The examples in the library's guide run, and print what it says."""

import doctest
from pathlib import Path

from crugp import gp

GUIDE = Path(__file__).parents[2] / "docs" / "library.md"


def test_the_examples_run():
    text = GUIDE.read_text(encoding="utf-8").replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, GUIDE.name, str(GUIDE), 0)
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert results.attempted and not results.failed


def test_the_guide_mentions_every_public_name():
    text = GUIDE.read_text(encoding="utf-8")
    assert [name for name in gp.__all__ if name not in text] == []
