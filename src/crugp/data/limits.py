"""The sizes past which crugp refuses, rather than exhaust the machine."""

from crugp.errors import InputError

OBSERVATIONS = 2_000_000  # in one field
CELLS = 30_000_000  # targets, cells read for one step, and cells of a sheet
UNPACKED_GRID_BYTES = 50 * 10**9  # goes to disk
CHUNK_VALUES = 500_000_000  # a Zarr chunk is decoded whole
CORRELATED_PLACES = 12_000  # of a matrix of errors
TEXT_BYTES = 10**9  # goes to memory
ARCHIVE_MEMBERS = 200_000


def check(count: float, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is over the limit of {limit:,}. {mend}")
