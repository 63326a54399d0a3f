"""Numba's compiler, tuned for the runtime: it takes less time, and its kernels are called sooner."""

import copy
import functools
import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types

from compartc.runtime.jit.hooks import has_hooks, numba_hook

CAN_TUNE = has_hooks(
    "the solvers take longer to compile and to run",
    "core.base.BaseContext.post_lowering",
    "core.base.BaseContext.subtarget",
    "core.codegen.CPUCodegen.magic_tuple",
    "core.codegen.JITCodeLibrary._finalize_final_module",
    "core.codegen.JITCodeLibrary._get_module_for_linking",
    "core.codegen.JITCodeLibrary.add_linking_library",
    "core.codegen.JITCodeLibrary._optimize_final_module",
    "core.codegen.JITCodeLibrary._optimize_functions",
    "core.compiler.Compiler.compile_extra",
    "core.compiler.Compiler.define_pipelines",
    "core.cpu.CPUContext.create_cfunc_wrapper",
    "core.cpu.CPUContext.get_executable",
    "core.dispatcher.Dispatcher.get_call_template",
    "core.dispatcher.Dispatcher.get_compile_result",
    "core.options.DefaultOptions._nrt",
    "core.options.DefaultOptions.no_cfunc_wrapper",
    "core.options.DefaultOptions.no_cpython_wrapper",
    "core.types.CompileResultWAP",
)
# These passes serve closures, expressions of arrays and other things that the runtime's code does not hold.
_IDLE_PASSES = {
    "InlineClosureLikes",
    "NopythonRewrites",
    "WithLifting",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "RewriteDynamicRaises",
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "NoPythonSupportedFeatureValidation",
    "IRLegalization",
}
# Without these too, a variable has one type throughout its function. Models' kernels are not held to that.
_RETYPING_PASSES = {"ReconstructSSA", "PreLowerStripPhis", "InlineOverloads"}


def hastened(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that compiles as the given one does, without two costs of Python's own.

    The collector would walk Numba's objects again and again. And CPython allocates its stack in small chunks,
    which a deep recursion frees and allocates all the time, unless one huge frame has made a large one.
    """

    def compile_sooner(*arguments: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return compile_(*arguments)
        finally:
            if was_collecting:
                gc.enable()

    compile_sooner.__code__ = compile_sooner.__code__.replace(co_stacksize=70_000)
    return compile_sooner


def without_literals(dispatcher: Any) -> Any:
    """Make a dispatcher ignore literal types, or Numba would compile it anew for each constant."""
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: typed(
        tuple(map(types.unliteral, arguments)), named
    )
    return dispatcher


class _UnemittedLibrary(numba_hook("core.codegen.JITCodeLibrary") or object):  # type: ignore[misc]
    """A library that is neither linked, optimised nor emitted. Numba would do it all again in each caller."""

    def __init__(self, codegen: Any) -> None:
        super().__init__(codegen, "inner")
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def own_module(self) -> Any:
        return super()._get_module_for_linking()

    def _get_module_for_linking(self) -> Any:
        """Return the function with all that it calls. The linker drops what nothing has called so far."""
        module = self.own_module().clone()
        for library in reversed(_callees_first(self, {})):
            if library is not self:
                module.link_in(
                    getattr(library, "own_module", library._get_module_for_linking)(), preserve=True
                )
        return module

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Add to `found` all that a library calls, each after its own callees, and then the library."""
    if library not in found:
        for callee in getattr(library, "callees", ()):
            _callees_first(callee, found)
        found[library] = None
    return found


def _context_with_attribute(context: Any, attribute: str) -> Any:
    """Return a copy of a target context that gives every function this LLVM attribute."""
    context = context.subtarget(get_abi_sizeof=functools.cache(context.get_abi_sizeof))
    finish = context.post_lowering
    context.post_lowering = lambda module, library: finish(_add_attribute(module, attribute), library)
    return context


def _add_attribute(module: Any, attribute: str) -> Any:
    """Give each function that an LLVM module defines this attribute, if any. Return the module."""
    for function in module.functions:
        if attribute and not function.is_declaration:
            set.add(function.attributes, attribute)  # llvmlite's own `add` knows only some
    return module


@functools.cache
def _remembering(context: Any) -> Any:
    """Return a copy of a typing context that types an operator on numbers once, and not at each use."""
    remembered = functools.cache(lambda function, kinds: context.resolve_function_type(function, kinds, {}))

    def resolve(function: Any, kinds: Any, named: Any) -> Any:
        # Other functions may be compiled anew for each caller's arithmetic.
        is_operator = getattr(getattr(function, "typing_key", None), "__module__", "") == "_operator"
        if is_operator and all(isinstance(x, types.Number | types.Boolean | types.CPointer) for x in kinds):
            return remembered(function, tuple(kinds))
        return context.resolve_function_type(function, kinds, named)

    changed = copy.copy(context)
    changed.resolve_function_type = resolve
    return changed


class LeanCompiler(numba_hook("core.compiler.Compiler") or object):  # type: ignore[misc]
    """A compiler without the idle passes."""

    # What each attempt skips. If a function cannot be typed in one, Numba goes on to the next.
    attempts: tuple[set[str], ...] = _IDLE_PASSES | _RETYPING_PASSES, _IDLE_PASSES

    def define_pipelines(self) -> Any:
        self.state.typingctx = _remembering(self.state.typingctx)
        pipelines = []
        for skipped in self.attempts:
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in skipped]
            pipeline.finalize()
            pipelines.append(pipeline)
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        """Compile the function, and forget the error of an attempt that a later one has made good."""
        return super().compile_extra(function)._replace(typing_error=None)


class SizeCompiler(LeanCompiler):
    """A compiler that optimises for size.

    Most loops are short. Unrolled, they would be no faster, and take twice as long to compile.
    """

    attribute = "optsize"

    def define_pipelines(self) -> Any:
        self.state.targetctx = _context_with_attribute(self.state.targetctx, self.attribute)
        return super().define_pipelines()


class InnerCompiler(SizeCompiler):
    """A compiler for functions whose machine code is made only as part of their callers'."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _UnemittedLibrary(state.targetctx.codegen())
        # Numba knows a function by its entry from Python, which has to be some built-in of its own.
        state.targetctx = state.targetctx.subtarget(get_executable=lambda *_: [].copy)
        return super().define_pipelines()


class LoopCompiler(InnerCompiler):
    """A compiler for functions that are never inlined, and not optimised for size."""

    attribute = "noinline"


class KernelCompiler(LeanCompiler):
    """A compiler for kernels. Their vectors never overlap, which lets their loops be vectorised."""

    attempts = (_IDLE_PASSES,)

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
