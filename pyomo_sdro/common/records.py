"""Records: numbers and flat arrays in one block of memory, which compiled code takes as a single pointer.

Numba hands on a tuple of arrays as seven words an array, and tests every index for being negative. A record is quicker
to compile and to call. In compiled code its arrays are bare pointers, with no length, slices or negative indices. In
Python they are NumPy arrays, so that an index out of range raises.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_sdro.common.arrays import Array, IntArray
from pyomo_sdro.common.lanes import LANES, LaneArray

Indices = NDArray[np.int32]  # twice as many fit into the processor's cache
Flat = TypeVar("Flat", Array, IntArray, Indices)
Kind = TypeVar("Kind", bound="Record")

_BYTES_IN_WORD = 8


class Field(NamedTuple):
    dtype: np.dtype
    is_array: bool
    has_lanes: bool = False


_FIELDS: dict[Any, Field] = {
    int: Field(np.dtype(np.int64), False),
    float: Field(np.dtype(np.float64), False),
    IntArray: Field(np.dtype(np.int64), True),
    Indices: Field(np.dtype(np.int32), True),
    Array: Field(np.dtype(np.float64), True),
    LaneArray: Field(np.dtype(np.float64), True, has_lanes=True),
}
new_openers: list[tuple[type["Record"], Callable[[IntArray], Any]]] = []  # that Numba has yet to be told of


class Record:
    """A subclass annotates its fields as int, float, IntArray, Indices, Array or LaneArray.

    The memory starts with a word for each field, which holds a number itself and an array's offset. Then come the
    arrays' lengths, and the arrays. It holds no address, so it can be copied.
    """

    fields: ClassVar[dict[str, Field]]
    memory: IntArray

    def __init_subclass__(cls) -> None:
        cls.fields = {name: _FIELDS[annotation] for name, annotation in cls.__annotations__.items()}
        for number, (name, field) in enumerate(cls.fields.items()):
            setattr(cls, name, _accessor(field, number, len(cls.fields)))

    @classmethod
    def of(cls, **contents: Any) -> Self:
        """Each array is given as itself, or as the shape of its zeros. Numbers that are not given are zero."""
        count = len(cls.fields)
        lengths = np.zeros(count, dtype=np.int64)
        words = np.zeros(count, dtype=np.int64)
        for number, (name, field) in enumerate(cls.fields.items()):
            if field.is_array:
                given = contents[name]
                length = given.size if isinstance(given, np.ndarray) else math.prod(given)
                lengths[number] = length
                words[number] = math.ceil(length * field.dtype.itemsize / _BYTES_IN_WORD)
        ends = 2 * count + words.cumsum()
        record = cls()
        record.memory = np.zeros(ends[-1], dtype=np.int64)
        record.memory[:count] = np.where(words > 0, ends - words, 0)
        record.memory[count : 2 * count] = lengths
        for name, given in contents.items():
            if isinstance(given, np.ndarray):
                getattr(record, name).reshape(-1)[:] = given.ravel()
            elif not isinstance(given, tuple):
                setattr(record, name, given)
        return record

    def copy(self) -> Self:
        other = type(self)()
        other.memory = self.memory.copy()
        return other

    def aligned(self) -> Self:
        """A copy whose memory ends on a line of the processor's cache, so that no lanes at its end straddle two."""
        words = len(self.memory)
        room = np.empty(words + LANES, dtype=np.int64)
        skipped = -(room.ctypes.data // _BYTES_IN_WORD + words) % LANES
        other = type(self)()
        other.memory = room[skipped : skipped + words]
        other.memory[:] = self.memory
        return other

    def offset(self, name: str) -> int:
        """The word of the memory at which an array starts."""
        return int(self.memory[list(self.fields).index(name)])


def _accessor(field: Field, number: int, field_count: int) -> property:
    def read_array(record: Record) -> Any:
        offset = record.memory[number]
        length = record.memory[field_count + number]
        array = record.memory[offset:].view(field.dtype)[:length]
        return array.reshape(-1, LANES) if field.has_lanes else array

    def read_number(record: Record) -> Any:
        return record.memory.view(field.dtype)[number].item()

    def write_number(record: Record, value: float) -> None:
        record.memory.view(field.dtype)[number] = value

    return property(read_array) if field.is_array else property(read_number, write_number)


def opener(kind: type[Kind]) -> Callable[[IntArray], Kind]:
    """The function, for compiled code too, that takes a record's memory to the record."""

    def open_record(memory: IntArray) -> Kind:
        record = kind()
        record.memory = memory
        return record

    new_openers.append((kind, open_record))
    return open_record


# In compiled code, each of these is one instruction. `numba_internals` has their translations.


def flat(array: Flat) -> Flat:
    """A contiguous array in the form that those of a record have."""
    return array.reshape(-1)


def after(array: Flat, start: int) -> Flat:
    """What array[start:] would be."""
    return array[start:]


def lowest_bit(word: int) -> int:
    """The position of the lowest bit that is set."""
    return highest_bit(word & -word)


def highest_bit(word: int) -> int:
    """The position of the highest bit that is set."""
    return int(word).bit_length() - 1


def to_bits(number: float) -> int:
    """The integer with the same bits. Positive numbers keep their order, and a minimum of integers is vectorised."""
    return np.float64(number).view(np.int64).item()


def from_bits(bits: int) -> float:
    return np.int64(bits).view(np.float64).item()
