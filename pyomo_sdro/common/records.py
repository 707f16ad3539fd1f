"""Numbers and flat arrays in one block of memory, which compiled code takes as a single pointer.

Numba hands a tuple of arrays on as seven words an array, and tests every index for being negative. A record is quicker
to compile and to call, and its arrays are bare pointers there: they have no length, no slices and no negative indices.
Uncompiled (NUMBA_DISABLE_JIT=1) they are NumPy arrays, so that an index out of range raises.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numpy.typing import NDArray

from pyomo_sdro.common.arrays import Array, IntArray

Indices = NDArray[np.int32]  # twice as many fit into the processor's cache
_KINDS: dict[Any, Any] = {
    int: types.int64,
    float: types.float64,
    IntArray: types.CPointer(types.int64),
    Indices: types.CPointer(types.int32),
    Array: types.CPointer(types.float64),
}
_WORD = ir.IntType(64)
Flat = TypeVar("Flat", Array, IntArray, Indices)


class Record:
    """A subclass annotates its fields as int, float, IntArray, Indices or Array.

    The memory starts with a word for each field, which holds a number itself and an array's offset. Then come the
    arrays' lengths, and the arrays. It holds no address, so it can be copied.
    """

    fields: ClassVar[dict[str, Any]]
    memory: IntArray

    def __init_subclass__(cls) -> None:
        cls.fields = {name: _KINDS[kind] for name, kind in cls.__annotations__.items()}
        for number, (name, kind) in enumerate(cls.fields.items()):
            setattr(cls, name, _field(number, len(cls.fields), kind))

    @classmethod
    def of(cls, **contents: Any) -> Self:
        """Each array is given as itself, or as the shape of its zeros. Numbers that are not given are zero."""
        count, record = len(cls.fields), cls()
        lengths, words = np.zeros((2, count), dtype=np.int64)
        for number, (name, kind) in enumerate(cls.fields.items()):
            if isinstance(kind, types.CPointer):
                given = contents[name]
                lengths[number] = given.size if isinstance(given, np.ndarray) else math.prod(given)
                words[number] = -(-lengths[number] * kind.dtype.bitwidth // 64)
        ends = 2 * count + words.cumsum()
        record.memory = np.zeros(ends[-1], dtype=np.int64)
        record.memory[:count], record.memory[count : 2 * count] = (ends - words) * (words > 0), lengths
        for name, given in contents.items():
            if isinstance(given, np.ndarray):
                getattr(record, name)[:] = given.ravel()
            elif not isinstance(given, tuple):
                setattr(record, name, given)
        return record


def _field(number: int, count: int, kind: Any) -> property:
    is_array = isinstance(kind, types.CPointer)
    dtype = np.dtype(str(kind.dtype if is_array else kind))

    def read(record: Record) -> Any:
        if is_array:
            return record.memory[record.memory[number] :].view(dtype)[: record.memory[count + number]]
        return record.memory.view(dtype)[number].item()

    def write(record: Record, value: float) -> None:
        record.memory.view(dtype)[number] = value

    return property(read, None if is_array else write)


Kind = TypeVar("Kind", bound=Record)


def opener(kind: type[Kind]) -> Callable[[IntArray], Kind]:
    """The function, for compiled code too, that takes a record's memory to the record."""

    def opened(memory: IntArray) -> Kind:
        record = kind()
        record.memory = memory
        return record

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _data(context, builder, signature, arguments)

    compiled_type = _RecordType(kind)
    extending.type_callable(opened)(lambda context: lambda memory: compiled_type)
    extending.lower_builtin(opened, types.Array)(lower)
    return opened


def flat(array: Flat) -> Flat:
    """A contiguous array as those of a record are."""
    return array.reshape(-1)


def after(array: Flat, start: int) -> Flat:
    """What array[start:] would be."""
    return array[start:]


def lowest_bit(word: int) -> int:
    return highest_bit(word & -word)


def highest_bit(word: int) -> int:
    return int(word).bit_length() - 1


class _RecordType(types.Type):
    def __init__(self, kind: type[Record]) -> None:
        self.fields = kind.fields
        super().__init__(kind.__name__)


@extending.register_model(_RecordType)
class _RecordModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return record.fields.get(name)


def _word_of(builder: Any, record: _RecordType, memory: Any, name: str) -> Any:
    return builder.gep(memory, [_WORD(list(record.fields).index(name))], inbounds=True)


@extending.lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, record: _RecordType, memory: Any, name: str) -> Any:
    word, wanted = builder.load(_word_of(builder, record, memory, name)), context.get_value_type(record.fields[name])
    if not isinstance(record.fields[name], types.CPointer):
        return builder.bitcast(word, wanted)
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops read an offset only once
    return builder.bitcast(builder.gep(memory, [word], inbounds=True), wanted)


@extending.lower_setattr_generic(_RecordType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (record, given), (memory, value) = signature.args, arguments
    value = context.cast(builder, value, given, record.fields[name])
    builder.store(builder.bitcast(value, _WORD), _word_of(builder, record, memory, name))


extending.type_callable(flat)(lambda context: lambda array: types.CPointer(array.dtype) if array.is_c_contig else None)
extending.type_callable(after)(lambda context: lambda array, start: array)
extending.type_callable(lowest_bit)(lambda context: lambda word: types.int64)
extending.type_callable(highest_bit)(lambda context: lambda word: types.int64)


@extending.lower_builtin(flat, types.Array)
def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


@extending.lower_builtin(after, types.CPointer, types.Integer)
def _after(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]], inbounds=True)


@extending.lower_builtin(lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@extending.lower_builtin(highest_bit, types.int64)
def _highest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.sub(_WORD(63), builder.ctlz(arguments[0], ir.IntType(1)(0)))
