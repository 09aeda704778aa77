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

_BLOCK = re.compile(r"(?ms)^```(python|pycon|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?")
_COMMAND = re.compile(r"(?m)^ *crugp ((?:inspect|interpolate) (?:.*\\\n)*.*)")
_PICTURE_SIZE = 1400, 1400


def commands(text: str) -> list[list[str]]:
    r"""The arguments of each `crugp inspect` and `crugp interpolate`.

    >>> commands("crugp inspect a.nc \\\n  --grid 5  # why\ncrugp run")
    [['inspect', 'a.nc', '--grid', '5']]
    """
    lines = _COMMAND.findall(text)
    return [shlex.split(line.replace("\\\n", " "), comments=True) for line in lines]


def examples(page: Path) -> Iterator[doctest.Example]:
    text = page.read_text(encoding="utf-8")
    for block in _BLOCK.finditer(text):
        (kind, code, printed), line = block.groups(""), text.count("\n", 0, block.start()) + 1
        if kind == "pycon":
            for example in doctest.DocTestParser().get_examples(code):
                yield doctest.Example(example.source, example.want, lineno=line + example.lineno)
        elif kind == "python":
            yield doctest.Example(f"exec({code!r})", printed, lineno=line)
        elif page.parent.name == "tutorials":
            for words in commands(code):
                yield doctest.Example(f"_crugp({words!r})", printed, lineno=line)


def _crugp(words: list[str]) -> None:
    cli.main([*words, "--cores", "1"] if words[0] == "interpolate" else words)


def run(page: Path, folder: Path) -> int:
    """Run a page in `folder`. Print each example that fails, and return their number."""
    test = doctest.DocTest([*examples(page)], {"_crugp": _crugp}, page.name, str(page), 0, None)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    with contextlib.chdir(folder):
        failed = doctest.DocTestRunner(verbose=False, optionflags=flags).run(test).failed
    plt.close("all")
    return failed


def renew_pictures(page: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        failed = run(page, Path(folder))
        for path in Path(folder).glob("*.png"):
            with Image.open(path) as picture:
                picture.thumbnail(_PICTURE_SIZE, Image.Resampling.LANCZOS)
                picture.convert("RGB").save(page.with_name(path.name), optimize=True)
    return failed


if __name__ == "__main__":
    sys.exit(sum(renew_pictures(Path(page)) for page in sys.argv[1:]))
