"""The primitives of the runtime, for Numba: the twin of `primitives`, which says what each is for.

A run and its workspaces are C structs of numbers and pointers, so the code that steps it is the same for
every model. With NUMBA_DISABLE_JIT=1 the same code runs as plain Python, on objects and arrays.
"""

import functools
import operator
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types

from compartc.runtime.core.memory import LANES, Bytes, Doubles, Ints, Kernel, Method, Shorts, Words, fields_of
from compartc.runtime.jit.caching import CAN_KEEP, keep_machine_code, stored_code, target_processor
from compartc.runtime.jit.content import hash_of
from compartc.runtime.jit.hooks import blaming_numba
from compartc.runtime.jit.pipelines import (
    CAN_TUNE,
    InnerCompiler,
    KernelCompiler,
    LeanCompiler,
    LoopCompiler,
    SizeCompiler,
    hastened,
    without_literals,
)

Pack = Any

IS_COMPILED = not numba.config.DISABLE_JIT
DEFAULT_THREADS = numba.config.NUMBA_NUM_THREADS if IS_COMPILED else 1
# A hash of the code that drives Numba and LLVM. It is filled in when the runtime is linked.
TOOLS_HASH = ""
_KERNEL = types.float64(types.int64, types.float64, *[types.CPointer(types.float64)] * 3)
_METHOD = types.float64(types.int64)
# With exact arithmetic, a seed gives the same run on any processor and in plain Python.
_ARITHMETIC = {
    "exact": False,
    "fast": {"contract", "arcp", "nsz"},
    "summing": {"contract", "arcp", "nsz", "reassoc"},
}
_PUBLIC_OPTIONS = ("fastmath", "forceinline", "nogil")
_WITHOUT_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# A kernel with fewer bytes of Python's bytecode than this is inlined into its C wrapper.
_SHORT_KERNEL = 4_000


def _extremum(comparison: str) -> Any:
    """Return an intrinsic that does what `min` does with numbers if the comparison is <, and `max` if >."""

    def typed(typing: Any, *kinds: Any) -> Any:
        kinds = tuple(map(types.unliteral, kinds))
        result = typing.unify_types(*kinds)

        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            compare = builder.icmp_signed if getattr(result, "signed", False) else builder.icmp_unsigned
            if isinstance(result, types.Float):
                compare = builder.fcmp_ordered
            best, *others = (
                context.cast(builder, builder.extract_value(arguments[0], k), kind, result)
                for k, kind in enumerate(kinds)
            )
            for value in others:
                best = builder.select(compare(comparison, value, best), value, best)
            return best

        return result(types.StarArgTuple.from_types(kinds)), emit

    intrinsic = extending.intrinsic(typed)
    intrinsic.recipe = TOOLS_HASH
    return intrinsic


_quick_min, _quick_max, _quick_int = _extremum("<"), _extremum(">"), np.int64


def _with_quick_builtins(code: CodeType) -> CodeType:
    """Return the code of a function of the runtime, calling stand-ins for `min`, `max` and `int`.

    For the built-ins, Numba compiles a function of its own for each combination of types.
    """
    stand_ins = {"min": _quick_min, "max": _quick_max, "int": _quick_int}
    return code.replace(co_names=tuple(f"_quick_{x}" if x in stand_ins else x for x in code.co_names))


def _jitted(function: Any, pipeline: type, arithmetic: str = "exact", **options: Any) -> Any:
    """Return `numba.njit` of a copy of the function. `arithmetic` is a key of `_ARITHMETIC`."""
    options["fastmath"] = _ARITHMETIC[arithmetic]
    if CAN_TUNE:
        # Nothing is allocated in a run, so nothing needs counting references.
        options |= {"pipeline_class": pipeline, "_nrt": False}
    else:
        options = {name: x for name, x in options.items() if name in _PUBLIC_OPTIONS}
    code = function.__code__ if pipeline is KernelCompiler else _with_quick_builtins(function.__code__)
    copy = FunctionType(code, function.__globals__, argdefs=function.__defaults__)
    dispatcher = numba.njit(error_model="numpy", **options)(copy)
    dispatcher.recipe = TOOLS_HASH, pipeline.__name__, arithmetic
    return dispatcher


def _inner_decorator(arithmetic: str, pipeline: type, forceinline: bool = False) -> Callable[[Any], Any]:
    """Return a decorator for functions that only compiled code calls.

    `forceinline` is always passed, since a function would otherwise inherit it from its caller.
    """

    def decorate(function: Any) -> Any:
        if not IS_COMPILED:
            return function
        dispatcher = _jitted(function, pipeline, arithmetic, forceinline=forceinline, **_WITHOUT_WRAPPERS)
        return without_literals(dispatcher) if CAN_TUNE else dispatcher

    return decorate


inner = _inner_decorator("exact", InnerCompiler)
fused = _inner_decorator("exact", InnerCompiler, forceinline=True)
looping = _inner_decorator("exact", LoopCompiler)
fast = _inner_decorator("fast", LoopCompiler)
summing = _inner_decorator("summing", LoopCompiler)


def shared(function: Any) -> Any:
    """Decorate a function that models' kernels call, so that a new model need not compile it again."""
    if not IS_COMPILED:
        return function
    return keep_machine_code(_inner_decorator("exact", LeanCompiler, forceinline=True)(function))


def entry(function: Any) -> Any:
    """Decorate a function that Python calls. It releases the GIL."""
    if not IS_COMPILED:
        return np.errstate(all="ignore")(function)
    dispatcher = _jitted(function, SizeCompiler, nogil=True, no_cfunc_wrapper=True)
    dispatcher.compile = hastened(blaming_numba()(dispatcher.compile))
    return keep_machine_code(dispatcher, is_costly=True)


@functools.cache
@hastened
def _c_function(function: Any, signature: Any, arithmetic: str) -> Any:
    """Compile a kernel or a method. The result has the `address` of a C function, and keeps that alive."""
    with blaming_numba():
        if not CAN_TUNE:
            return numba.cfunc(signature, error_model="numpy", fastmath=_ARITHMETIC[arithmetic])(function)
        if signature == _KERNEL:
            # Within its C wrapper it is called sooner, but then is compiled twice.
            is_short = len(function.__code__.co_code) < _SHORT_KERNEL
            dispatcher = _jitted(
                function, KernelCompiler, arithmetic, forceinline=is_short, no_cpython_wrapper=True
            )
        else:
            dispatcher = _jitted(function, LeanCompiler, no_cpython_wrapper=True)
        keep_machine_code(dispatcher, is_costly=signature == _METHOD)
        compiled = types.CompileResultWAP(dispatcher.get_compile_result(signature))
        compiled.dispatcher = dispatcher
        return compiled


def kernel_pointer(function: Any, arithmetic: str = "exact") -> Any:
    if not IS_COMPILED:
        return function
    return int(_c_function(getattr(function, "py_func", function), _KERNEL, arithmetic).address)


def method_pointer(function: Any) -> Any:
    return int(_c_function(function, _METHOD, "exact").address) if IS_COMPILED else function


def cached_object_code(function: Any, name: str, inputs: Any, make: Callable[[], bytes]) -> bytes:
    """Return the object code that `make` gives for these `inputs`, whose `repr` must tell them apart.

    It is kept under `name`, with the module of the kernel `function`.
    """
    if not CAN_KEEP:
        return make()
    module = getattr(function, "py_func", function).__globals__
    stored = stored_code(module, "object_code", name, (TOOLS_HASH, inputs))
    code = stored.load()
    if not code:
        code = make()
        stored.save(code)
    return code


def target_machine() -> Any:
    """Return LLVM's description of the processor that Numba compiles for."""
    if CAN_KEEP:
        triple, name, features = target_processor()
    else:
        triple, name = binding.get_process_triple(), binding.get_host_cpu_name()
        features = binding.get_host_cpu_features().flatten()
    return binding.Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


def _struct_type(kind: type) -> Any:
    """Return the Numba type of a struct: a record with eight bytes for each annotated field of its class."""
    field_types: dict[Any, Any] = {
        float: types.float64,
        int: types.int64,
        # The address of another struct, and the addresses of several.
        Any: types.int64,
        list[Any]: types.CPointer(types.int64),
        Doubles: types.CPointer(types.float64),
        Ints: types.CPointer(types.int64),
        Shorts: types.CPointer(types.int32),
        Words: types.CPointer(types.uint64),
        Bytes: types.CPointer(types.uint8),
        Kernel: types.ExternalFunctionPointer(_KERNEL, id),
        Method: types.ExternalFunctionPointer(_METHOD, id),
    }
    fields = enumerate(fields_of(kind).items())
    members = [(name, {"type": field_types[x], "offset": 8 * k}) for k, (name, x) in fields]
    # A record's own name lists every field, and its symbols have a number that differs between processes.
    label = f"{kind.__name__}_{hash_of(list(fields_of(kind).items()))}"

    class Struct(types.Record):
        dtype = np.dtype("V8")  # NumPy has no pointers, and only Python code would ask
        mangling_args = label, ()

        def __repr__(self) -> str:  # Numba asks at each pass of its compiler
            return label

        def can_convert_to(self, typingctx: Any, other: Any) -> None:
            """Refuse the conversion to a base struct, which Numba would allow with a warning."""

    extending.register_model(Struct)(extending.models.RecordModel)
    struct = Struct(members, 8 * len(members), aligned=True)
    struct.name = label
    return struct


class StructView:
    """Python's view of a struct. It keeps alive the arrays and the structs that the struct points to."""

    def __init__(self, record: Any) -> None:
        vars(self).update(_record=record, _addresses={}, handle=record.ctypes.data)

    def __getattr__(self, name: str) -> Any:
        return self._record[name][0]

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            self._record[name] = value.ctypes.data
        elif isinstance(value, StructView):
            self._record[name] = value.handle
        elif isinstance(value, list):
            self._addresses[name] = np.array([x.handle if x else 0 for x in value], dtype=np.int64)
            self._record[name] = self._addresses[name].ctypes.data
        else:
            self._record[name] = value
            return
        vars(self)[name] = value


class _PlainStruct:
    """A struct for NUMBA_DISABLE_JIT=1. As in C, a number takes the type of the field that it is put in."""

    _kinds: dict[str, Any]

    def __init__(self, kind: type) -> None:
        vars(self).update(_kinds=fields_of(kind), handle=self)
        for name in self._kinds.keys() - {"handle"}:
            setattr(self, name, 0)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._kinds.get(name) is float:
            value = np.float64(value)
        elif self._kinds.get(name) is int:
            value = int(value)
        vars(self)[name] = value


@functools.cache
def _struct_dtype(kind: type) -> Any:
    """Return the NumPy type with the layout of a struct. A pointer is an integer there."""
    return np.dtype([(name, "f8" if x is float else "i8") for name, x in fields_of(kind).items()])


def new_struct(kind: type, **fields: Any) -> Any:
    """Return the view of a new struct."""
    struct = StructView(np.zeros(1, _struct_dtype(kind))) if IS_COMPILED else _PlainStruct(kind)
    for name, value in fields.items():
        setattr(struct, name, value)
    return struct


def new_runs(kind: type, count: int) -> list[Any]:
    """Return views of `count` new runs. They are contiguous, so that each finds its `neighbour`."""
    if not IS_COMPILED:
        return [_PlainStruct(kind) for _ in range(count)]
    records = np.zeros(count, _struct_dtype(kind))
    runs = [StructView(records[k : k + 1]) for k in range(count)]
    records["handle"] = [run.handle for run in runs]
    return runs


def _intrinsic(result: Callable[..., Any], emit: Callable[..., Any], count: int, plain: Any = None) -> Any:
    """Return a Numba intrinsic of `count` arguments. `result` gives its type, and `emit` its LLVM code.

    With NUMBA_DISABLE_JIT=1 it is `plain`. Taylor series are not used then, so those for them have none.
    """
    if not IS_COMPILED:
        return plain

    def typed(*arguments: Any) -> Any:
        signature = result(*arguments)(*(types.unliteral(x) for x in arguments))
        return signature, lambda context, builder, _, values: emit(context, builder, signature, *values)

    # Numba reads the arguments off the function, and takes no star.
    forms = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    intrinsic = extending.intrinsic(forms[count - 1])
    intrinsic.recipe = TOOLS_HASH
    return intrinsic


def handle_caster(kind: type) -> Any:
    """Return the intrinsic that turns an address into the struct there, which is of this class."""
    if not IS_COMPILED:
        return lambda handle: handle
    with blaming_numba():
        struct = _struct_type(kind)
    caster = _intrinsic(lambda _: struct, lambda c, b, _, x: b.inttoptr(x, c.get_value_type(struct)), 1)
    caster.recipe = TOOLS_HASH, struct.name
    return caster


def _emit_offset(context: Any, builder: Any, signature: Any, run: Any, k: Any) -> Any:
    return builder.gep(run, [k])


def _emit_data_pointer(context: Any, builder: Any, signature: Any, array: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, array).data


neighbour = _intrinsic(lambda run, _: run, _emit_offset, 2, lambda run, _: run)  # one lane
starting_at = _intrinsic(lambda vector, _: vector, _emit_offset, 2, lambda vector, k: vector[k:])
pointer_to = _intrinsic(
    lambda array: types.CPointer(array.dtype), _emit_data_pointer, 1, lambda x: x.reshape(-1)
)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


@blaming_numba()
def _pack_type() -> Any:
    """Register and return the Numba type of a pack: LANES doubles in registers, with + - * and /."""

    class PackType(types.Type):
        """A class of its own, since Numba registers a data model for a class."""

    pack = PackType(f"pack_of_{LANES}")
    extending.register_model(PackType)(lambda x, kind: extending.models.PrimitiveModel(x, kind, _VECTOR))
    for operation, name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        extending.type_callable(getattr(operator, operation))(
            lambda _: lambda a, b: pack if a == b == pack else None
        )
        extending.lower_builtin(getattr(operator, operation), pack, pack)(
            lambda _, builder, __, values, name=name: getattr(builder, name)(*values, flags=["contract"])
        )
    return pack


_PACK = _pack_type()


def _pack_at(builder: Any, vector: Any, k: Any) -> Any:
    return builder.bitcast(builder.gep(vector, [k]), _VECTOR.as_pointer())


def _emit_store(context: Any, builder: Any, _: Any, vector: Any, k: Any, pack: Any) -> Any:
    builder.store(pack, _pack_at(builder, vector, k), align=8)
    return context.get_dummy_value()


def _emit_broadcast(context: Any, builder: Any, _: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _emit_abs(context: Any, builder: Any, _: Any, pack: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(builder.module.declare_intrinsic(f"llvm.fabs.v{LANES}f64", fnty=kind), [pack])


def _emit_select(context: Any, builder: Any, _: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(
        builder.fcmp_unordered("!=", condition, ir.Constant(_VECTOR, None)), then, otherwise
    )


def _emit_load(context: Any, builder: Any, _: Any, vector: Any, k: Any) -> Any:
    return builder.load(_pack_at(builder, vector, k), align=8)


def _plain_pack(vector: Doubles, k: int) -> Doubles:
    """Return a view of LANES numbers from position `k` on. They may reach into the vector's padding."""
    return np.lib.stride_tricks.as_strided(vector[k:], (LANES,))


load_pack = _intrinsic(lambda *_: _PACK, _emit_load, 2, lambda x, k: _plain_pack(x, k).copy())
store_pack = _intrinsic(
    lambda *_: types.none, _emit_store, 3, lambda x, k, y: np.copyto(_plain_pack(x, k), y)
)
pack_of = _intrinsic(lambda _: _PACK, _emit_broadcast, 1, lambda x: np.full(LANES, x))
pack_abs = _intrinsic(lambda _: _PACK, _emit_abs, 1)
pack_min = _intrinsic(lambda *_: _PACK, lambda _, b, __, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), 2)
pack_where = _intrinsic(lambda *_: _PACK, _emit_select, 3)
