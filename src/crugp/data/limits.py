"""The sizes past which crugp refuses, rather than exhaust the machine."""

from crugp.errors import InputError

# Observations in one field. Each needs far more memory in a fit than its value does.
OBSERVATIONS = 2_000_000
# Targets, cells read for one step, and cells of a sheet. It admits the globe at 0.05°.
CELLS = 30_000_000
# Unpacked grids stay on disk and are read in parts, so they may be far larger than memory.
UNPACKED_GRID_BYTES = 50 * 10**9
# Values in a Zarr chunk, which is decoded whole: 4 GB in double precision.
CHUNK_VALUES = 500_000_000
# Places with a matrix of errors among them, which then takes 1.2 GB.
CORRELATED_PLACES = 12_000
# Unpacked text and workbooks, which are read into memory whole and grow as they are parsed.
TEXT_BYTES = 10**9
# Members of an archive. It admits a file for each station of a global network.
ARCHIVE_MEMBERS = 200_000


def check(count: float, limit: int, what: str, mend: str) -> None:
    """Refuse a `count` over the `limit`, saying `what` was counted and how to `mend` it."""
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is over the limit of {limit:,}. {mend}")
