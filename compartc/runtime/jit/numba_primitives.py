"""The primitives of the runtime, for Numba: the twin of `primitives`, which says what each is for.

A run and its workspaces are C structs of numbers and pointers, so the code that steps it is the same for
every model.
"""

import contextlib
import functools
import hashlib
import operator
import secrets
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, codegen, compiler, registry

from compartc.runtime.core.memory import LANES, Bytes, Doubles, Ints, Kernel, Method, Shorts, Words, fields_of
from compartc.runtime.jit.checksums import with_checksums

Pack = Any

IS_COMPILED = True
DEFAULT_THREADS = numba.config.NUMBA_NUM_THREADS
_KERNEL = types.float64(types.int64, types.float64, *[types.CPointer(types.float64)] * 3)
_METHOD = types.float64(types.int64)
_FIELD_TYPES: dict[Any, Any] = {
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
# With exact arithmetic, a seed gives the same run on any processor and in plain Python.
_ARITHMETIC = {
    "exact": False,
    "fast": {"contract", "arcp", "nsz"},
    "summing": {"contract", "arcp", "nsz", "reassoc"},
}
# Nothing is allocated in a run, so nothing needs counting references.
_UNCOUNTED_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INNER_OPTIONS = {**_UNCOUNTED_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# A kernel with fewer bytes of Python's bytecode than this is inlined into its C wrapper.
_SHORT_KERNEL = 4_000


def _source_digest(module: dict[str, Any]) -> str:
    """Return a hash of the file that a module is being imported from; without a file, a random one."""
    try:
        source = module["__loader__"].get_data(module["__file__"])
    except (KeyError, AttributeError, OSError):
        return secrets.token_hex(8)
    return hashlib.sha256(source).hexdigest()[:16]


# It is taken now, since the file may be replaced before the first run compiles anything.
_SOURCE_DIGEST = _source_digest(globals())


def _jitted(function: Any, **options: Any) -> Any:
    """Return `numba.njit` of a function, whose machine code has a name that no other module's has.

    Numba finds machine code by the names of the module and the function, and by a count that starts
    afresh in each process. So two modules of one name, loaded from their caches, would run each other's code.
    """
    renamed = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    dispatcher = numba.njit(**options)(renamed)
    # By now the cache has named its files. So a new version replaces them, and they do not pile up.
    renamed.__qualname__ += f"_{_SOURCE_DIGEST}"
    return dispatcher


def accept_any_numbers(dispatcher: Any) -> None:
    """Let Python call a compiled function of a time and some vectors with anything that NumPy can convert.

    Numba alone refuses a list such as [990, 9.5, 0], or a pandas Series.
    """
    compile_for = dispatcher._compile_for_args

    def convert_and_call(t: Any, *vectors: Any) -> Any:
        return dispatcher(float(t), *(np.array(x, dtype=float) for x in vectors))

    def choose(t: Any, *vectors: Any) -> Any:
        are_doubles = all(type(x) is np.ndarray and x.dtype == np.float64 for x in vectors)
        return compile_for(t, *vectors) if isinstance(t, int | float) and are_doubles else convert_and_call

    dispatcher._compile_for_args = choose  # Numba calls it for types that it has not met


def _without_literals(dispatcher: Any) -> Any:
    """Make a dispatcher ignore literal types, or Numba would compile it anew for each constant."""
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: typed(
        tuple(map(types.unliteral, arguments)), named
    )
    return dispatcher


class _UnemittedLibrary(codegen.JITCodeLibrary):
    """A library that emits no machine code. Numba would emit it again within each caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _context_with_attribute(context: Any, attribute: str, **changes: Any) -> Any:
    """Return a copy of a target context that gives every function this LLVM attribute."""
    context = context.subtarget(**changes)
    finish = context.post_lowering
    context.post_lowering = lambda module, library: finish(_add_attribute(module, attribute), library)
    return context


def _add_attribute(module: Any, attribute: str) -> Any:
    """Give each function that an LLVM module defines this attribute, if any. Return the module."""
    for function in module.functions:
        if attribute and not function.is_declaration:
            set.add(function.attributes, attribute)  # llvmlite's own `add` knows only some
    return module


class _SizeCompiler(compiler.Compiler):
    """A compiler that optimises for size.

    Most loops are short. Unrolled, they would be no faster, and take twice as long to compile.
    """

    attribute = "optsize"

    def define_pipelines(self) -> Any:
        self.state.targetctx = _context_with_attribute(self.state.targetctx, self.attribute)
        return super().define_pipelines()


class _InnerCompiler(_SizeCompiler):
    """A compiler for functions whose machine code is made only as part of their callers'."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _UnemittedLibrary(state.targetctx.codegen(), "inner")
        # Numba knows a function by its entry from Python, which has to be some built-in of its own.
        state.targetctx = state.targetctx.subtarget(get_executable=lambda *_: [].copy)
        return super().define_pipelines()


class _LoopCompiler(_InnerCompiler):
    """A compiler for functions that are never inlined, and not optimised for size."""

    attribute = "noinline"


def _inner_decorator(arithmetic: str, pipeline: type, forceinline: bool = False) -> Callable[[Any], Any]:
    """Return a decorator for functions that only compiled code calls.

    `forceinline` is always passed, since a function would otherwise inherit it from its caller.
    """
    options = {
        "forceinline": forceinline,
        "fastmath": _ARITHMETIC[arithmetic],
        "pipeline_class": pipeline,
        **_INNER_OPTIONS,
    }
    return lambda function: _without_literals(_jitted(function, **options))


inner = _inner_decorator("exact", _InnerCompiler)
fused = _inner_decorator("exact", _InnerCompiler, forceinline=True)
looping = _inner_decorator("exact", _LoopCompiler)
fast = _inner_decorator("fast", _LoopCompiler)
summing = _inner_decorator("summing", _LoopCompiler)


def _jitted_with_cache(function: Any, is_costly: bool = False, **options: Any) -> Any:
    """Return the function jitted, with its machine code cached on disk where that works.

    Its module's `_on_miss`, if it has one, is called before a costly function is compiled.
    """
    home: dict[str, Any] = function.__globals__
    if home is getattr(sys.modules.get(home["__name__"]), "__dict__", {}):
        # There may be no folder to write to, or this Numba's cache may not take a checksum.
        with contextlib.suppress(RuntimeError, OSError, AttributeError):
            on_miss = home.get("_on_miss") if is_costly else None
            return with_checksums(_jitted(function, cache=True, **options), home.get("_on_save"), on_miss)
    return _jitted(function, **options)


def shared(function: Any) -> Any:
    """Decorate a function that models' kernels call, so that a new model need not compile it again."""
    return _without_literals(_jitted_with_cache(function, fastmath=False, forceinline=True, **_INNER_OPTIONS))


def entry(function: Any) -> Any:
    """Decorate a function that Python calls. It releases the GIL."""
    return _jitted_with_cache(
        function,
        True,
        fastmath=False,
        nogil=True,
        no_cfunc_wrapper=True,
        pipeline_class=_SizeCompiler,
        **_UNCOUNTED_OPTIONS,
    )


class _KernelCompiler(compiler.Compiler):
    """A compiler for kernels. Their vectors never overlap, which lets their loops be vectorised."""

    def define_pipelines(self) -> Any:
        context = _context_with_attribute(self.state.targetctx, _without_gathers(self.state.targetctx))
        context.create_cfunc_wrapper = functools.partial(_wrap_for_c, context)
        self.state.flags.noalias, self.state.targetctx = True, context
        return super().define_pipelines()


def _without_gathers(context: Any) -> str:
    """Return the LLVM attribute that discourages gathers and scatters, or "" where there is none.

    LLVM would vectorise the loop around a short one, stratum by stratum, at several times the cost.
    """
    features = context.codegen().magic_tuple()[2]
    if "+avx2" in features and binding.llvm_version_info >= (18,):
        return f'"target-features"="{features},+prefer-no-gather,+prefer-no-scatter"'
    return ""


def _wrap_for_c(context: Any, library: Any, descriptor: Any, *_: Any) -> None:
    """Add a kernel's C wrapper to its library. Numba's own forbids inlining, which slows each call."""
    module, kinds = context.create_module("wrapper"), (descriptor.restype, descriptor.argtypes)
    body = ir.Function(module, context.call_conv.get_function_type(*kinds), descriptor.llvm_func_name)
    kind = ir.FunctionType(ir.DoubleType(), [context.get_value_type(x) for x in descriptor.argtypes])
    wrapper = ir.Function(module, kind, descriptor.llvm_cfunc_wrapper_name)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    result = context.call_conv.call_function(builder, body, *kinds, wrapper.args)[1]
    builder.ret(context.cast(builder, result, descriptor.restype, types.float64))
    library.add_ir_module(_add_attribute(module, _without_gathers(context)))


def _address(dispatcher: Any, signature: Any) -> int:
    """Compile a function for this signature, and return the address of its C wrapper."""
    return int(types.CompileResultWAP(dispatcher.get_compile_result(signature)).address)


@functools.cache
def _compiled_kernel(function: Any, arithmetic: str) -> Any:
    """Return the dispatcher of a model's kernel. `arithmetic` is a key of `_ARITHMETIC`."""
    options: dict[str, Any] = {
        "fastmath": _ARITHMETIC[arithmetic],
        "pipeline_class": _KernelCompiler,
        "no_cpython_wrapper": True,
    }
    function = getattr(function, "py_func", function)
    # Within its C wrapper it is called sooner, but then is compiled twice.
    return _jitted_with_cache(
        function, forceinline=len(function.__code__.co_code) < _SHORT_KERNEL, **options, **_UNCOUNTED_OPTIONS
    )


def kernel_pointer(function: Any, arithmetic: str = "exact") -> int:
    return _address(_compiled_kernel(function, arithmetic), _KERNEL)


def cached_object_code(function: Any, name: str, make: Callable[[], bytes]) -> bytes:
    """Return the object code that `make` gives, cached under `name` with the kernel `function`."""
    dispatcher = _compiled_kernel(function, "exact")
    store = getattr(dispatcher._cache, "_cache_file", None)
    key = name, dispatcher.targetctx.codegen().magic_tuple()
    code = store.load(key) if store else None
    if not code:
        code = make()
        if store:
            store.save(key, code)
    return code


def target_machine() -> Any:
    """Return LLVM's description of the processor that Numba compiles for."""
    triple, name, features = registry.cpu_target.target_context.codegen().magic_tuple()
    return binding.Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


@functools.cache
def _compiled_method(function: Any) -> Any:
    return _jitted_with_cache(function, True, fastmath=False, no_cpython_wrapper=True, **_UNCOUNTED_OPTIONS)


def method_pointer(function: Any) -> int:
    return _address(_compiled_method(function), _METHOD)


class _Struct(types.Record):
    """The Numba type of a struct: a record with eight bytes for each annotated field of its class."""

    dtype = np.dtype("V8")  # NumPy has no pointers, and only Python code would ask

    def __init__(self, kind: type) -> None:
        fields = enumerate(fields_of(kind).items())
        members = [(name, {"type": _FIELD_TYPES[x], "offset": 8 * k}) for k, (name, x) in fields]
        super().__init__(members, 8 * len(members), aligned=True)
        # Its own name lists every field, and would be part of every symbol.
        self.name = f"{kind.__name__}_{_SOURCE_DIGEST}"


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


@functools.cache
def _struct_dtype(kind: type) -> Any:
    """Return the NumPy type with the layout of a struct. A pointer is an integer there."""
    return np.dtype([(name, "f8" if x is float else "i8") for name, x in fields_of(kind).items()])


def new_struct(kind: type, **fields: Any) -> Any:
    """Return the view of a new struct."""
    struct = StructView(np.zeros(1, _struct_dtype(kind)))
    for name, value in fields.items():
        setattr(struct, name, value)
    return struct


def new_runs(kind: type, count: int) -> list[Any]:
    """Return views of `count` new runs. They are contiguous, so that each finds its `neighbour`."""
    records = np.zeros(count, _struct_dtype(kind))
    runs = [StructView(records[k : k + 1]) for k in range(count)]
    records["handle"] = [run.handle for run in runs]
    return runs


def _intrinsic(result: Callable[..., Any], emit: Callable[..., Any], count: int) -> Any:
    """Return a Numba intrinsic of `count` arguments. `result` gives its type, and `emit` its LLVM code."""

    def typed(*arguments: Any) -> Any:
        signature = result(*arguments)(*(types.unliteral(x) for x in arguments))
        return signature, lambda context, builder, _, values: emit(context, builder, signature, *values)

    # Numba reads the arguments off the function, and takes no star.
    forms = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    return extending.intrinsic(forms[count - 1])


def handle_caster(kind: type) -> Any:
    """Return the intrinsic that turns an address into the struct there, which is of this class."""
    extending.register_model(_Struct)(extending.models.RecordModel)
    struct = _Struct(kind)
    return _intrinsic(lambda _: struct, lambda c, b, _, x: b.inttoptr(x, c.get_value_type(struct)), 1)


def _emit_offset(context: Any, builder: Any, signature: Any, run: Any, k: Any) -> Any:
    return builder.gep(run, [k])


def _emit_data_pointer(context: Any, builder: Any, signature: Any, array: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, array).data


neighbour = _intrinsic(lambda run, _: run, _emit_offset, 2)
starting_at = _intrinsic(lambda vector, _: vector, _emit_offset, 2)
pointer_to = _intrinsic(lambda array: types.CPointer(array.dtype), _emit_data_pointer, 1)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _pack_type() -> Any:
    """Register and return the Numba type of a pack: LANES doubles in registers, with + - * and /."""

    class PackType(types.Type):
        """A class of its own, since Numba registers a data model for a class."""

    pack = PackType(f"pack_{_SOURCE_DIGEST}")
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


def _emit_masked_load(context: Any, builder: Any, _: Any, vector: Any, k: Any, count: Any) -> Any:
    """Emit a masked load of `count` numbers, and then zeros. Nothing beyond them is read."""
    places = ir.VectorType(count.type, LANES)(list(range(LANES)))
    wanted = builder.icmp_signed("<", places, _emit_broadcast(context, builder, None, count))
    arguments = _pack_at(builder, vector, k), ir.IntType(32)(8), wanted, _VECTOR(None)
    kind = ir.FunctionType(_VECTOR, [x.type for x in arguments])
    name = f"llvm.masked.load.v{LANES}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _emit_broadcast(context: Any, builder: Any, _: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _emit_abs(context: Any, builder: Any, _: Any, pack: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), [pack]
    )


def _emit_select(context: Any, builder: Any, _: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(
        builder.fcmp_unordered("!=", condition, ir.Constant(_VECTOR, None)), then, otherwise
    )


load_pack = _intrinsic(lambda *_: _PACK, lambda _, b, __, x, k: b.load(_pack_at(b, x, k), align=8), 2)
load_some = _intrinsic(lambda *_: _PACK, _emit_masked_load, 3)
store_pack = _intrinsic(lambda *_: types.none, _emit_store, 3)
pack_of = _intrinsic(lambda _: _PACK, _emit_broadcast, 1)
pack_abs = _intrinsic(lambda _: _PACK, _emit_abs, 1)
pack_min = _intrinsic(lambda *_: _PACK, lambda _, b, __, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), 2)
pack_where = _intrinsic(lambda *_: _PACK, _emit_select, 3)
