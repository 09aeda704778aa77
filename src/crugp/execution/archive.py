"""Work in progress on disk: arrays, numbers, text, and crugp's named tuples of them.

It is a NumPy archive with each item's structure as JSON, so opening one never runs its content.
"""

import importlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from crugp.covariance.parameters import named
from crugp.files import atomic

# A file in the archive costs more than a few dozen floats do as text in the JSON.
_INLINE_UP_TO = 64
_ONLY_ITEM = "result"


def save(path: Path, result: Any) -> None:
    """Write a result atomically.

    A result that is too large to hold may be an iterator of (name, item), written one by one.
    """
    items = result if isinstance(result, Iterator) else [(_ONLY_ITEM, result)]
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, item in items:
            arrays: list[np.ndarray] = []
            archive.writestr(f"{name}.json", json.dumps(_structure(item, arrays)))
            for number, array in enumerate(arrays):
                member: IO[bytes]
                with archive.open(f"{name}/{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)


def load(path: Path) -> Any:
    """Read what `save` wrote. An iterator comes back as a mapping that reads items on demand."""
    items = _SavedItems(path)
    return items.get(_ONLY_ITEM, items)


class _SavedItems(Mapping[str, Any]):
    """The items of an archive by name. Each is read when it is asked for, and not kept."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[str]:
        with zipfile.ZipFile(self._path) as archive:
            members = archive.namelist()
        return (name.removesuffix(".json") for name in members if name.endswith(".json"))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        with np.load(self._path) as archive:
            rebuild = partial(_rebuilt, archive=archive, item_name=name)
            return json.loads(archive[f"{name}.json"], object_hook=rebuild)


def _structure(item: Any, arrays: list[np.ndarray]) -> Any:
    """Describe an item in what JSON can hold. Its large arrays are appended to `arrays`."""
    if isinstance(item, np.ndarray):
        if item.dtype == float and 0 < item.size <= _INLINE_UP_TO:
            return {"floats": item.tolist()}
        arrays.append(item)
        return {"array": len(arrays) - 1}
    kind = f"{type(item).__module__}:{type(item).__name__}"
    if isinstance(item, IntEnum):
        return {"kind": kind, "fields": [int(item)]}
    if isinstance(item, dict):
        return {"dict": [[name, _structure(value, arrays)] for name, value in item.items()]}
    if not isinstance(item, list | tuple):
        return item.item() if isinstance(item, np.generic) else item
    fields = [_structure(value, arrays) for value in item]
    names = getattr(item, "_fields", None)
    if names is None:
        return fields if isinstance(item, list) else {"tuple": fields}
    if type(item).__name__ == "Parameters":  # Each model makes such a class of its own.
        return {"parameters": names, "fields": fields}
    return {"kind": kind, "fields": fields}


def _rebuilt(found: dict[str, Any], archive: Any, item_name: str) -> Any:
    """Turn one JSON object that `_structure` made back into what it describes."""
    match found:
        case {"array": number}:
            return archive[f"{item_name}/{number}"]
        case {"floats": values}:
            return np.array(values, float)
        case {"dict": items}:
            return dict(items)
        case {"tuple": values}:
            return tuple(values)
        case {"parameters": names, "fields": values}:
            return named(tuple(names), values)
    module, _, name = found["kind"].partition(":")
    kind = getattr(importlib.import_module(module), name) if module.startswith("crugp.") else None
    if not (isinstance(kind, type) and issubclass(kind, tuple | IntEnum)):
        raise ValueError(f"{found['kind']} is nothing that crugp saves")
    return kind(*found["fields"])
