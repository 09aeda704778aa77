"""How long a NetCDF file should be, according to its own header.

The layouts are those of Unidata's "NetCDF File Format Specifications" for classic files, and of
the superblock in the "HDF5 File Format Specification" for NetCDF-4.
"""

import math
import os
from typing import BinaryIO, NamedTuple

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Enough to hold the fields that are read from any version of the superblock. No whole file is less.
_SUPERBLOCK_BYTES = 128
# The size of a value of each of the classic formats' types, by the type's number.
_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def declared_size(stream: BinaryIO) -> int:
    """Return the bytes that a NetCDF file must have. A damaged header raises an error."""
    head = stream.read(_SUPERBLOCK_BYTES)
    if head.startswith(_HDF5_SIGNATURE):
        return _hdf5_size(head)
    return _ClassicHeader(stream).size()


def _hdf5_size(superblock: bytes) -> int:
    """Return the end-of-file address, which is the third of the superblock's addresses."""
    version = superblock[8]
    if version >= 2:
        address_bytes = superblock[9]
        first_address = 12
    else:
        address_bytes = superblock[13]
        first_address = 24 + 4 * version
    start = first_address + 2 * address_bytes
    end_of_file = int.from_bytes(superblock[start : start + address_bytes], "little")
    return max(end_of_file, _SUPERBLOCK_BYTES)


class _StoredVariable(NamedTuple):
    """Where the values of a classic file's variable lie, in bytes."""

    begin: int
    size: int  # Of one record, if it has records.
    has_records: bool  # Whether it runs along the unlimited dimension.


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file. Each method moves along it."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        stream.seek(len(b"CDF"))
        version = self._integer(1)
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def size(self) -> int:
        """Return the offset at which the last value ends."""
        records = self._count()
        if records == 256**self.count_bytes - 1:  # It was written as a stream, and does not say.
            records = 0
        lengths = [self._dimension_length() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]

        # A record holds a slab of each such variable. Slabs are padded, unless there is only one.
        slabs = [variable.size for variable in variables if variable.has_records]
        record_bytes = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
        ends = []
        for variable in variables:
            earlier_records = records - 1 if variable.has_records else 0
            ends.append(variable.begin + earlier_records * record_bytes + variable.size)
        return max(ends, default=0)

    def _dimension_length(self) -> int:
        """Read a dimension, and return its length, which is 0 for the unlimited one."""
        self._skip_name()
        return self._count()

    def _variable(self, lengths: list[int]) -> _StoredVariable:
        """Read a variable's entry, given the length of each of the file's dimensions."""
        self._skip_name()
        dimension_count = self._count()
        shape = [lengths[self._count()] for _ in range(dimension_count)]
        self._skip_attributes()
        size = self._value_bytes() * math.prod(length for length in shape if length)
        self._count()  # The header's own figure for the size, which overflows in large files.
        return _StoredVariable(self._integer(self.offset_bytes), size, has_records=0 in shape)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip_name()
            value_bytes = self._value_bytes()
            self._skip(value_bytes * self._count())

    def _list(self) -> range:
        """Read the start of a list of dimensions, attributes or variables, and count them off."""
        self._integer(4)  # The tag that says which of those it lists.
        return range(self._count())

    def _value_bytes(self) -> int:
        """Read a type, and return the size of one of its values."""
        return _TYPE_BYTES[self._integer(4)]

    def _skip_name(self) -> None:
        self._skip(self._count())

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), os.SEEK_CUR)

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, size: int) -> int:
        raw = self.stream.read(size)
        if len(raw) < size:
            raise EOFError
        return int.from_bytes(raw, "big")


def _padded(size: int) -> int:
    """Round a size up to a multiple of four bytes, as the classic formats do."""
    return size + -size % 4
