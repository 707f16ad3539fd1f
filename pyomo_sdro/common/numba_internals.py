"""All that the package asks of Numba. No other module imports it, and any error in here only costs speed.

Most of this is Numba's documented extension interface. Three things are not:

- `_nrt=False` drops the counting of references to arrays.
- `AttributeTemplate` types all fields of a record at once, where `overload_attribute` compiles a function for each.
- `register_routine` spares a routine machine code of its own. With `register_jitable` the kernel is as fast, but
  takes two and a half times as long to compile.
"""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

from pyomo_sdro.common import lanes, records
from pyomo_sdro.common.compiled import CompiledFunction

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_NO_ALLOCATION = {"_nrt": False}
_ONLY_FOR_COMPILED_CALLERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_WORD = ir.IntType(64)


# Functions that Python calls


def dispatcher_for(function: Callable[..., Any], allocates: bool, cache: bool) -> Any:
    options = _OPTIONS if allocates else _OPTIONS | _NO_ALLOCATION
    if cache:
        with contextlib.suppress(RuntimeError):  # neither the installation nor the user's cache folder can be written
            return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


def compile_for(dispatcher: Any, arguments: tuple) -> None:
    if extending.is_jitted(dispatcher):  # which it is not under NUMBA_DISABLE_JIT
        dispatcher.compile(tuple(map(numba.typeof, arguments)))


def is_compiled_for(dispatcher: Any, arguments: tuple) -> bool:
    return not extending.is_jitted(dispatcher) or tuple(map(numba.typeof, arguments)) in dispatcher.signatures


def has_missed_cache(dispatcher: Any) -> bool:
    return extending.is_jitted(dispatcher) and bool(dispatcher.stats.cache_misses)


def empty_cache(dispatcher: Any) -> None:
    """So that a damaged entry does not stay in the way of later runs."""
    with contextlib.suppress(OSError):
        dispatcher.recompile()


@extending.typeof_impl.register(CompiledFunction)
def _type_of_compiled_function(function: CompiledFunction, context: Any) -> Any:
    return numba.typeof(function.dispatcher())


# Parts that only compiled code calls


def register_inner(function: Callable[..., Any]) -> None:
    options = _OPTIONS | _NO_ALLOCATION | _ONLY_FOR_COMPILED_CALLERS
    extending.register_jitable(forceinline=True, **options)(function)


def register_routine(function: Callable[..., Any]) -> None:
    """Have a routine only translated. It is then optimised once, within the function that Python calls.

    Numba would optimise and assemble every function together with all that it calls, so that a part which lies five
    calls deep is compiled six times.
    """
    from numba.core import codegen, compiler, registry

    class UnassembledLibrary(codegen.JITCodeLibrary):
        """Should Numba rename these steps, compiling takes longer and gives the same code."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @functools.cache
    def translate(argument_types: tuple[Any, ...]) -> Any:
        target = registry.cpu_target
        flags = compiler.Flags()
        target.options.parse_as_flags(
            flags, _OPTIONS | _NO_ALLOCATION | _ONLY_FOR_COMPILED_CALLERS | {"nopython": True}
        )
        flags.no_compile = True
        library = UnassembledLibrary(target.target_context.codegen(), function.__qualname__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, argument_types, None, flags, {}, library=library)

    class Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else translate(tuple(map(_widened, arguments))).signature

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        translation = translate(signature.args)
        context.add_linking_libs([translation.library])
        return context.call_internal(builder, translation.fndesc, signature, arguments)

    infer_global(function, types.Function(Signature))


def _widened(argument_type: Any) -> Any:
    """So that one translation serves all whole numbers."""
    return types.int64 if isinstance(argument_type, types.Integer) else types.unliteral(argument_type)


# Lanes


class _LanesType(types.Type):
    pass


class _LaneArrayType(types.Type):
    pass


_LANES = _LanesType("pyomo_sdro.Lanes")
_LANE_ARRAY = _LaneArrayType("pyomo_sdro.LaneArray")
_VECTOR = ir.VectorType(ir.DoubleType(), lanes.LANES)
_ALIGNMENT = 8  # bytes. NumPy promises no more.
_FUSED = ("contract",)  # a product and a sum may be one instruction


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


@extending.register_model(_LaneArrayType)
class _LaneArrayModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, array_type: Any) -> None:
        super().__init__(manager, array_type, _VECTOR.as_pointer())


def _as_vector(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    if value_type == _LANES:
        return value
    number = context.cast(builder, value, value_type, types.float64)
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(lanes.LANES):
        vector = builder.insert_element(vector, number, _WORD(lane))
    return vector


def _on_lanes(function: Callable[..., Any], count: int, build: Callable[..., Any], result: Any = _LANES) -> None:
    """Translate a function of so many lanes or numbers. Python's own keep their meaning where all are numbers."""
    is_ours = function.__module__ == lanes.__name__

    class Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            fits = all(each == _LANES or isinstance(each, types.Number) for each in arguments)
            return result(*arguments) if fits and (is_ours or _LANES in arguments) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, value, kind) for value, kind in pairs))

    infer_global(function, types.Function(Signature))
    for kinds in itertools.product((_LanesType, types.Number), repeat=count):
        if is_ours or _LanesType in kinds:
            extending.lower_builtin(function, *kinds)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *vectors: getattr(builder, name)(*vectors, flags=_FUSED)


def _intrinsic(name: str) -> Callable[..., Any]:
    def build(builder: Any, vector: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            get_or_insert_function(builder.module, signature, f"llvm.{name}.v{lanes.LANES}f64"), [vector]
        )

    return build


def _if_below(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


def _total(builder: Any, vector: Any) -> Any:
    return functools.reduce(builder.fadd, [builder.extract_element(vector, _WORD(lane)) for lane in range(lanes.LANES)])


for _operation, _in_place, _name in (
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
):
    _on_lanes(_operation, 2, _instruction(_name))
    _on_lanes(_in_place, 2, _instruction(_name))
_on_lanes(operator.neg, 1, _instruction("fneg"))
_on_lanes(abs, 1, _intrinsic("fabs"))
_on_lanes(lanes.root, 1, _intrinsic("sqrt"))
_on_lanes(lanes.exp, 1, _intrinsic("exp"))
_on_lanes(lanes.log, 1, _intrinsic("log"))
_on_lanes(lanes.spread, 1, lambda builder, vector: vector)
_on_lanes(lanes.if_below, 4, _if_below)
_on_lanes(lanes.least, 2, lambda builder, first, second: _if_below(builder, first, second, first, second))
_on_lanes(lanes.most, 2, lambda builder, first, second: _if_below(builder, second, first, first, second))
_on_lanes(lanes.total, 1, _total, types.float64)


@extending.type_callable(operator.getitem)
def _type_row(context: Any) -> Any:
    return lambda array, row: _LANES if array == _LANE_ARRAY else None


@extending.type_callable(operator.setitem)
def _type_new_row(context: Any) -> Any:
    return lambda array, row, value: types.none if array == _LANE_ARRAY else None


@extending.lower_builtin(operator.getitem, _LaneArrayType, types.Integer)
def _read_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, row = arguments
    return builder.load(builder.gep(array, [row], inbounds=True), align=_ALIGNMENT)


@extending.lower_builtin(operator.setitem, _LaneArrayType, types.Integer, types.Any)
def _write_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, row, value = arguments
    vector = _as_vector(context, builder, value, signature.args[2])
    builder.store(vector, builder.gep(array, [row], inbounds=True), align=_ALIGNMENT)
    return context.get_dummy_value()


# Records


class _RecordType(types.Type):
    def __init__(self, kind: type[records.Record]) -> None:
        self.fields = {}
        for name, field in kind.fields.items():
            number_type = numba.from_dtype(field.dtype)
            array_type = _LANE_ARRAY if field.has_lanes else types.CPointer(number_type)
            self.fields[name] = array_type if field.is_array else number_type
        super().__init__(f"pyomo_sdro.{kind.__name__}")


def register_records() -> None:
    while records.new_openers:
        _register_opener(*records.new_openers.pop())


def _register_opener(kind: type[records.Record], open_record: Callable[..., Any]) -> None:
    record_type = _RecordType(kind)
    extending.type_callable(open_record)(lambda context: lambda memory: record_type)
    extending.lower_builtin(open_record, types.Array)(_address_of_data)


@extending.register_model(_RecordType)
class _RecordModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, record_type: Any) -> None:
        super().__init__(manager, record_type, _WORD.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record_type: _RecordType, name: str) -> Any:
        return record_type.fields.get(name)


def _address_of_field(builder: Any, record_type: _RecordType, memory: Any, name: str) -> Any:
    return builder.gep(memory, [_WORD(list(record_type.fields).index(name))], inbounds=True)


@extending.lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, record_type: _RecordType, memory: Any, name: str) -> Any:
    word = builder.load(_address_of_field(builder, record_type, memory, name))
    wanted = context.get_value_type(record_type.fields[name])
    if not isinstance(record_type.fields[name], types.CPointer | _LaneArrayType):
        return builder.bitcast(word, wanted)
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops read an offset only once
    return builder.bitcast(builder.gep(memory, [word], inbounds=True), wanted)


@extending.lower_setattr_generic(_RecordType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record_type, value_type = signature.args
    memory, value = arguments
    value = context.cast(builder, value, value_type, record_type.fields[name])
    builder.store(builder.bitcast(value, _WORD), _address_of_field(builder, record_type, memory, name))


@extending.type_callable(records.flat)
def _type_flat(context: Any) -> Any:
    return lambda array: types.CPointer(array.dtype) if array.is_c_contig else None


@extending.lower_builtin(records.flat, types.Array)
def _address_of_data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


@extending.type_callable(records.after)
def _type_after(context: Any) -> Any:
    return lambda array, start: array


@extending.lower_builtin(records.after, types.CPointer, types.Integer)
def _after(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]], inbounds=True)


@extending.type_callable(records.lowest_bit)
@extending.type_callable(records.highest_bit)
def _type_bit_position(context: Any) -> Any:
    return lambda word: types.int64


@extending.lower_builtin(records.lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@extending.lower_builtin(records.highest_bit, types.int64)
def _highest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.sub(_WORD(_WORD.width - 1), builder.ctlz(arguments[0], ir.IntType(1)(0)))


@extending.type_callable(records.to_bits)
def _type_to_bits(context: Any) -> Any:
    return lambda number: types.int64


@extending.type_callable(records.from_bits)
def _type_from_bits(context: Any) -> Any:
    return lambda bits: types.float64


@extending.lower_builtin(records.to_bits, types.float64)
@extending.lower_builtin(records.from_bits, types.int64)
def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))
