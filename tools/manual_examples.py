"""Run the manual's examples. `python tools/manual_examples.py PAGE...` also renews the pictures.

A page's `python` and `pycon` blocks run in order, in one namespace. So do a tutorial's `crugp
inspect` and `crugp interpolate` commands. A `text` block right after one is what it must print,
with `...` for anything.
"""

import contextlib
import doctest
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from crugp import cli

# A fenced block of code, and the `text` block that may follow it.
_BLOCK = re.compile(
    r"(?ms)^```(?P<language>python|pycon|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```)?"
)
# What follows `crugp` in a command, which backslashes may carry over several lines.
_COMMAND = re.compile(r"(?m)^ *crugp ((?:inspect|interpolate) (?:.*\\\n)*.*)")
# The largest width and height, in pixels: sharp on a page, and small enough to commit.
_PICTURE_SIZE = (1400, 1400)


def commands(text: str) -> list[list[str]]:
    r"""Return the arguments of each `crugp inspect` and `crugp interpolate` in `text`.

    >>> commands("crugp inspect a.nc \\\n  --grid 5  # why\ncrugp run")
    [['inspect', 'a.nc', '--grid', '5']]
    """
    lines = _COMMAND.findall(text)
    return [shlex.split(line.replace("\\\n", " "), comments=True) for line in lines]


def examples(page: Path) -> Iterator[doctest.Example]:
    """Yield the page's examples in order, as doctests that know their line and their output."""
    text = page.read_text(encoding="utf-8")
    for block in _BLOCK.finditer(text):
        code = block["code"]
        printed = block["printed"] or ""
        line = text.count("\n", 0, block.start()) + 1
        if block["language"] == "pycon":
            for example in doctest.DocTestParser().get_examples(code):
                yield doctest.Example(example.source, example.want, lineno=line + example.lineno)
        elif block["language"] == "python":
            # A doctest is one statement, and a block may hold many.
            yield doctest.Example(f"exec({code!r})", printed, lineno=line)
        elif page.parent.name == "tutorials":
            for words in commands(code):
                yield doctest.Example(f"_crugp({words!r})", printed, lineno=line)


def _crugp(words: list[str]) -> None:
    """Run a crugp command in this process, on one core, since test workers share the cores."""
    if words[0] == "interpolate":
        words = [*words, "--cores", "1"]
    cli.main(words)


def run(page: Path, folder: Path) -> int:
    """Run a page in `folder`. Print each example that fails, and return their number."""
    test = doctest.DocTest(
        examples=list(examples(page)),
        globs={"_crugp": _crugp},
        name=page.name,
        filename=str(page),
        lineno=0,
        docstring=None,
    )
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    with contextlib.chdir(folder):
        failed = runner.run(test).failed
    plt.close("all")
    return failed


def renew_pictures(page: Path) -> int:
    """Run a page, and save the pictures that it draws beside it. Return the number of failures."""
    with tempfile.TemporaryDirectory() as folder:
        failed = run(page, Path(folder))
        for path in Path(folder).glob("*.png"):
            with Image.open(path) as picture:
                picture.thumbnail(_PICTURE_SIZE, Image.Resampling.LANCZOS)
                picture.convert("RGB").save(page.with_name(path.name), optimize=True)
    return failed


if __name__ == "__main__":
    sys.exit(sum(renew_pictures(Path(page)) for page in sys.argv[1:]))
