"""Hashes of crugp's own source, which tell whether a saved result came from today's code."""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Parsing every module would add half a second to each job, and crugp imports in only these forms.
_IMPORT = re.compile(r"(?m)^ *(?:from (crugp[\w.]*) import (\([^)]*\)|.*)|import (crugp\.[\w.]+))")
# Templates and bundled arrays count as part of the modules beside them.
_RESOURCES = ("*.j2", "*.npz")


@cache
def code_hash(*modules: str) -> str:
    """Hash these modules and all of crugp that they import, directly or not."""
    return _hash_of(files_behind(*modules))


def package_hash() -> str:
    """Hash every module of crugp."""
    files = _PACKAGE.rglob("*.py")
    return _hash_of(file for file in files if not file.is_relative_to(_PACKAGE / "_bundled"))


def files_behind(*modules: str) -> set[Path]:
    """The files of these modules and of all of crugp that they import, even inside functions."""
    found: set[Path] = set()
    waiting = list(modules)
    while waiting:
        file = _file_of(waiting.pop())
        if file is not None and file not in found:
            found.add(file)
            waiting += _imported_by(file)
    for folder in {file.parent for file in found}:
        for pattern in _RESOURCES:
            found.update(folder.glob(pattern))
    return found


@cache
def _file_of(module: str) -> Path | None:
    """The source of a module inside crugp, or None if the name is not of such a module."""
    package, _, inner = module.partition(".")
    if package != "crugp" or not inner:
        return None
    stem = _PACKAGE.joinpath(*inner.split("."))
    candidates = (stem.with_suffix(".py"), stem / "__init__.py")
    return next((file for file in candidates if file.is_file()), None)


@cache
def _imported_by(file: Path) -> list[str]:
    """The dotted names that a file imports from crugp. Some are modules, and some their members."""
    names = []
    for origin, members, whole_module in _IMPORT.findall(file.read_text(encoding="utf-8")):
        names.append(origin or whole_module)
        names += [f"{origin}.{member}" for member in re.findall(r"\w+", members)]
    return names


def _hash_of(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
