"""`jax.jit`, with a shorter compile time on CPUs.

How hard the compiler should optimise depends on a function's kind of *work*:

- "brief": it runs for less time than it takes to compile.
- "products": its time goes to matrix products, as a solver's does.
- "scalars": its time goes to long loops of small operations, as a sampler's does.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax

from jaxpomdp.numerics.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Work = Literal["brief", "products", "scalars"]

# These halve the time to compile our kernels, and do not slow them: their time goes to matrix products.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
# LLVM's optimisation level. Level 0 halves the compile time again, but slows scalar loops tenfold.
_OPTIMISATION_LEVELS = {"brief": 0, "products": 2, "scalars": 2}


@functools.cache
def compiler_options(work: Work = "products") -> dict[str, Any]:
    """XLA's options for a kind of work. There are none for an accelerator, or if this version of XLA refuses them."""
    if jax.default_backend() != "cpu":
        return {}
    level = _OPTIMISATION_LEVELS[work]
    # JAX's own switch for quick compiling is followed, except for scalar loops, where it costs far more than it saves.
    if jax.config.values["jax_disable_most_optimizations"] and work == "products":
        level = 0
    options = _CPU_OPTIONS | {"xla_backend_optimization_level": level}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@jax.jit
def _probe() -> bool:
    """A constant that comes back as a tracer if, and only if, the caller is being compiled."""
    return True


def is_staging(arguments: object) -> bool:
    """Whether a call with these arguments would be traced. Inside `jit` it is, even if they are all constants."""
    return is_traced((arguments, _probe()))


def for_each(function: Callable[..., Any], *arrays: Any) -> Any:
    """Map a function over first axes: in lockstep on an accelerator, and in turn on a CPU, which compiles sooner."""
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda slices: function(*slices), arrays)
    return jax.vmap(function)(*arrays)


def jit(*static: str, work: Work = "products") -> Callable[[Function], Function]:
    """A decorator that compiles a function, given the names of its static arguments and the kind of its work.

    JAX takes compiler options only on the outermost `jit`. So the function is wrapped both with and without them, and
    each call chooses.
    """

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnames=static)
        lock = threading.Lock()

        @functools.cache
        def outermost() -> Callable[..., Any]:
            """Made at the first call, since finding the options starts JAX's back end, which an import must not."""
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options(work))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            with lock:  # Threads must share one wrapper, or each would compile its own program.
                compiled = nested if is_staging((args, kwargs)) else outermost()
            return compiled(*args, **kwargs)

        return cast(Function, call)

    return decorate


def filter_jit(work: Work = "products") -> Callable[[Function], Function]:
    """As `jit`, for arguments that mix arrays with functions and other values. All that is not an array is static."""

    def decorate(function: Function) -> Function:
        def combined(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            return function(*jax.tree.unflatten(structure, leaves))

        combined.__name__ = function.__name__  # What the compiled program is called.
        compiled = jit("others", "structure", work=work)(combined)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args)
            arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
            return compiled(arrays, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)

        return cast(Function, call)

    return decorate
