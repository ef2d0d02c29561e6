"""`jax.jit`, with a shorter compile time on CPUs, and programs that later runs can load.

How hard the compiler should optimise depends on a function's kind of *work*:

- "brief": it runs for less time than it takes to compile.
- "products": its time goes to matrix products, as a solver's does.
- "scalars": its time goes to long loops of small operations, as a sampler's does.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax

from jaxpomdp.numerics import devices, digests, programs, retracing, schedule
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.program_keys import Call
from jaxpomdp.numerics.threads import Once

Function = TypeVar("Function", bound=Callable[..., Any])
Work = Literal["brief", "products", "scalars"]
Static = tuple[tuple[str, Any], ...]  # A call's static arguments, by name.

# These halve the time to compile our kernels, and do not slow them: their time goes to matrix products.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
# LLVM's optimisation level. Level 0 halves the compile time again, but slows scalar loops tenfold.
_OPTIMISATION_LEVELS = {"brief": 0, "products": 2, "scalars": 2}
# In memory at once; others are loaded again. Each maps hundreds of regions, and Linux allows a process 65,000.
_MOST_PROGRAMS = 128


@functools.cache
def _is_known(option: str, value: object) -> bool:
    """Whether this version of XLA has the option. They come and go, so each is tried apart."""
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(work: Work = "products") -> dict[str, Any]:
    """XLA's options for a kind of work. There are none for an accelerator."""
    if not devices.is_on_cpu():
        return {}
    level = _OPTIMISATION_LEVELS[work]
    # JAX's own switch for quick compiling is followed, except for scalar loops, where it costs far more than it saves.
    if jax.config.values["jax_disable_most_optimizations"] and work == "products":
        level = 0
    options = _CPU_OPTIONS | {"xla_backend_optimization_level": level}
    return {option: value for option, value in options.items() if _is_known(option, value)}


@jax.jit
def _probe() -> bool:
    """A constant that comes back as a tracer if, and only if, the caller is being compiled."""
    return True


def is_staging(arguments: object) -> bool:
    """Whether a call with these arguments would be traced. Inside `jit` it is, even if they are all constants."""
    return is_traced((arguments, _probe()))


_PROGRAMS_LOCK = threading.Lock()  # Threads must share one place for a program, or each would compile its own.


@functools.lru_cache(_MOST_PROGRAMS)
def _program_for(function: "_Compiled", call: Call) -> Once:
    return Once()


@functools.lru_cache(2 * _MOST_PROGRAMS)  # It also serves the calls within each program.
def _foreign_code(static: Static, structure: Any) -> frozenset[int]:
    return digests.foreign_code((static, structure))


class _Compiled:
    """A function with its programs.

    JAX takes compiler options only on the outermost `jit`. So a call that is itself being traced has a plain `jit`. Any
    other has a program from `programs` if it can, and otherwise a `jit` with the options. But no trace that involves a
    user's own code is used again; see `retracing`.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], work: Work) -> None:
        self.function, self.static, self.work = function, static, work
        self.signature = inspect.signature(function)
        self.nested = jax.jit(function, static_argnames=static)
        # By platform. Finding the options starts JAX's back end, which an import must not.
        self.outermost: dict[str, Once] = {}
        self.is_ours = function.__module__.startswith("jaxpomdp.") and "<" not in function.__qualname__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with schedule.use(schedule.current()):  # However it was chosen, it is then part of the key of JAX's traces.
            return self._run(args, kwargs)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        arguments = dict(self.signature.bind(*args, **kwargs).arguments)
        static = tuple((name, arguments.pop(name)) for name in self.static if name in arguments)
        arrays, structure = jax.tree.flatten(arguments)
        if foreign := _foreign_code(static, structure):
            return self._run_afresh(foreign, static, structure, arrays)
        if is_staging(arrays):
            return self.nested(*args, **kwargs)
        if self.is_ours and programs.are_kept() and (program := self._kept_program(static, structure, arrays)):
            return program(arrays)
        outermost = self.outermost.setdefault(devices.default_device().platform, Once())
        return outermost.get(self._with_options)(*args, **kwargs)

    def _with_options(self) -> Callable[..., Any]:
        return jax.jit(self.function, static_argnames=self.static, compiler_options=compiler_options(self.work))

    def _describe(self, static: Static, structure: Any, arrays: list[Any]) -> Call:
        types = tuple((kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, arrays))
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        return Call(name, self.work, static, structure, types, repr(jax.config.values), schedule.current().name)

    def _run_afresh(self, foreign: frozenset[int], static: Static, structure: Any, arrays: list[Any]) -> Any:
        def of_leaves(leaves: list[Any]) -> Any:  # A new function, for which JAX has no trace.
            return self.function(**dict(static), **structure.unflatten(leaves))

        if is_staging(arrays) or jax.config.values["jax_disable_jit"]:
            return jax.jit(of_leaves)(arrays)
        call = self._describe(static, structure, arrays)
        return retracing.program_for(of_leaves, call, foreign, arrays, compiler_options(self.work))(arrays)

    def _kept_program(self, static: Static, structure: Any, arrays: list[Any]) -> Any:
        if any(getattr(array, "committed", False) for array in arrays):  # The user has chosen their devices.
            return None
        call = self._describe(static, structure, arrays)
        with _PROGRAMS_LOCK:
            program = _program_for(self, call)
        return program.get(
            lambda: programs.load_or_compile(self.function, call, arrays, lambda: compiler_options(self.work))
        )


def jit(*static: str, work: Work = "products") -> Callable[[Function], Function]:
    """A decorator that compiles a function, given the names of its static arguments and the kind of its work."""

    def decorate(function: Function) -> Function:
        compiled = _Compiled(function, static, work)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:  # Unlike an object, a function can be a method.
            return compiled(*args, **kwargs)

        return cast(Function, call)

    return decorate


def filter_jit(work: Work = "products") -> Callable[[Function], Function]:
    """As `jit`, for arguments that mix arrays with functions and other values. All that is not an array is static."""

    def decorate(function: Function) -> Function:
        def combined(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            return function(*jax.tree.unflatten(structure, leaves))

        for attribute in ("__module__", "__name__", "__qualname__"):  # What the compiled program is known by.
            setattr(combined, attribute, getattr(function, attribute))
        compiled = jit("others", "structure", work=work)(combined)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args)
            arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
            return compiled(arrays, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)

        return cast(Function, call)

    return decorate
