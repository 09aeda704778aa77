"""Large things that many tasks want: each is hashed once, and opened once in each process."""

import hashlib
import io
import pickle
from collections.abc import Mapping
from functools import cached_property
from threading import Lock
from types import SimpleNamespace
from typing import Any

import cloudpickle
from cachetools import LRUCache, cached


class Shared:
    """An object that never changes once it is made."""

    @cached_property
    def digest(self) -> str:
        return digest_of((type(self), self.__getstate__()))


def digest_of(work: object) -> str:
    class Hasher(pickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            return part.digest if isinstance(part, Shared) else None

    digest = hashlib.sha256()
    hasher = Hasher(SimpleNamespace(write=digest.update))
    # With no memo, it cannot matter which equal things are also the same object.
    hasher.fast = True
    hasher.dump(work)
    return digest.hexdigest()[:24]


def pack(work: object) -> tuple[bytes, dict[str, Shared]]:
    """The work pickled without its shared parts, and those by their digests."""
    stream, parts = io.BytesIO(), {}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            if not isinstance(part, Shared):
                return None
            parts[part.digest] = part
            return part.digest

    Packer(stream).dump(work)
    return stream.getvalue(), parts


def unpack(packed: bytes, parts: Mapping[str, bytes]) -> Any:
    """The inverse of `pack`, given each part pickled."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, digest: str) -> Shared:
            return _opened(digest, parts[digest])

    return Unpacker(io.BytesIO(packed)).load()


@cached(LRUCache(16), key=lambda digest, part: digest, lock=Lock())
def _opened(digest: str, part: bytes) -> Shared:
    return pickle.loads(part)
