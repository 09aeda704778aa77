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
    """A large object that never changes once it is made, so it is hashed and sent only once."""

    @cached_property
    def digest(self) -> str:
        """A hash of the object's type and content."""
        return digest_of((type(self), self.__getstate__()))


def digest_of(work: object) -> str:
    """Hash anything that can be pickled. Equal things give the same hash in any process."""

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
    """Pickle some work without its `Shared` parts, and return those too, by their digests."""
    stream = io.BytesIO()
    parts = {}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            if not isinstance(part, Shared):
                return None
            parts[part.digest] = part
            return part.digest

    Packer(stream).dump(work)
    return stream.getvalue(), parts


def unpack(packed: bytes, parts: Mapping[str, bytes]) -> Any:
    """Rebuild the work that `pack` pickled, given each shared part's pickle by its digest."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, digest: str) -> Shared:
            return _opened(digest, parts[digest])

    return Unpacker(io.BytesIO(packed)).load()


# Room for a learned covariance's twelve seasons, and for its persistence and pattern and what
# else is beside them.
@cached(LRUCache(20), key=lambda digest, part: digest, lock=Lock())
def _opened(digest: str, part: bytes) -> Shared:
    return pickle.loads(part)
