"""Work in progress on disk: arrays, numbers, text, and crugp's named tuples of them.

It is a NumPy archive with each item's structure as JSON, so opening one never runs its content.
"""

import importlib
import json
import zipfile
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from typing import IO, Any

import numpy as np

from crugp.covariance.parameters import named
from crugp.files import atomic

_INLINE_UP_TO = 64  # Smaller arrays of floats go into the JSON.


def save(path: Path, items: Iterable[tuple[str, Any]]) -> None:
    """Write named items one by one, atomically."""
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for key, item in items:
            arrays: list[np.ndarray] = []
            archive.writestr(f"{key}.json", json.dumps(_structure(item, arrays)))
            for number, array in enumerate(arrays):
                member: IO[bytes]
                with archive.open(f"{key}/{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)


def load(path: Path, key: str) -> Any:
    """One item, or None if the archive has none of that name."""
    with np.load(path) as archive:
        if f"{key}.json" not in archive:
            return None
        return json.loads(archive[f"{key}.json"], object_hook=lambda o: _rebuilt(o, archive, key))


def _structure(item: Any, arrays: list[np.ndarray]) -> Any:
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
    if (names := getattr(item, "_fields", None)) is None:
        return fields if isinstance(item, list) else {"tuple": fields}
    if type(item).__name__ == "Parameters":
        return {"parameters": names, "fields": fields}
    return {"kind": kind, "fields": fields}


def _rebuilt(found: dict[str, Any], archive: Any, key: str) -> Any:
    match found:
        case {"array": number}:
            return archive[f"{key}/{number}"]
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
