"""What a procedure is, and how the built-in ones read their data.

A procedure is any callable `quota, memory = procedure(catch, index, memory)`. It may have these attributes:

- `interval`: the years that its quota holds.
- `observes`: the names of further observations that it wants, as keyword arguments like `index`.
- `unconverged(memory)`: for each replicate, whether the fit behind the latest quota fell short.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, schedule

Procedure = Callable[..., tuple[Any, Any]]
Record = Float[Array, "replicate year"]
Quota = Float[Array, " replicate"]

RECENT_YEARS = 15  # Older data are not "the latest", however few there are since. The manual quotes it.


class BuiltIn(eqx.Module):
    """A procedure in JAX whose parameters are arrays, so can be swept and differentiated."""

    def __check_init__(self) -> None:
        if (interval := getattr(self, "interval", None)) is not None:
            check_count("interval", interval)

    @property
    def is_self_contained(self) -> bool:
        """Whether it reads nothing but its own fields and each replicate's own row, and ignores leading years of NaN.

        The loop can then give it arrays of one width, so compile it once, and can run the replicates in any groups.
        """
        return True


def is_self_contained(procedure: Procedure) -> bool:
    """See `BuiltIn.is_self_contained`."""
    return isinstance(procedure, BuiltIn) and procedure.is_self_contained


def observed_by(procedure: Procedure) -> tuple[str, ...]:
    """The names of the further observations that it wants."""
    names = getattr(procedure, "observes", ())
    return (names,) if isinstance(names, str) else tuple(names)


def unconverged(procedure: Procedure, memory: Any) -> Bool[Any, "*replicate"]:
    """Whether the fit behind each replicate's latest quota fell short. Most procedures have none."""
    return procedure.unconverged(memory) if hasattr(procedure, "unconverged") else False


def records(catch: ArrayLike, index: ArrayLike) -> tuple[Any, Any]:
    """A procedure's data in the working precision, checked for their shapes."""
    catches, indices = checks.numbers("catch", catch), checks.numbers("index", index)
    if catches.ndim != 2 or catches.shape != indices.shape or catches.size == 0:
        raise InputError(
            f"catch and index have the shapes {catches.shape} and {indices.shape}; both must be [replicate, year]"
        )
    return catches, indices


def last_known(record: Record, count: int, known_in: Record | None = None) -> Float[Array, "count replicate"]:
    """The last few values that are not NaN, oldest first, with NaN ahead of them if the recent years have too few.

    With `known_in`, they are the values of the years in which that record is known.
    """
    values = jnp.asarray(record[:, -RECENT_YEARS:]).T
    guide = values if known_in is None else jnp.asarray(known_in[:, -RECENT_YEARS:]).T
    if schedule.current().block_size(len(values), count * len(record)) == len(values):  # All years at once.
        is_known = ~jnp.isnan(guide)
        known_later = is_known.sum(0, keepdims=True) - is_known.cumsum(0)
        is_chosen = is_known[None] & (known_later[None] == jnp.arange(count)[::-1, None, None])
        return jnp.where(is_chosen.any(1), jnp.where(is_chosen, values[None], 0).sum(1), jnp.nan)

    def take_in(queue: Array, year: tuple[Array, Array]) -> tuple[Array, None]:
        value, known = year
        return jnp.where(jnp.isnan(known)[None], queue, jnp.concatenate([queue[1:], value[None]])), None

    return jax.lax.scan(take_in, jnp.full((count, len(record)), jnp.nan, values.dtype), (values, guide))[0]


def latest(record: Record, otherwise: ArrayLike = 0.0, known_in: Record | None = None) -> Quota:
    """The newest of `last_known`, or `otherwise` if there is none."""
    (newest,) = last_known(record, 1, known_in)
    return jnp.where(jnp.isnan(newest), otherwise, newest)


class MalformedDecisionError(InputError):
    """A procedure returned the wrong kind of thing. The message goes on from the procedure's name."""


def decision(returned: object, replicates: int) -> tuple[Any, Any]:
    """What a procedure returned, as a quota in the working precision, from the same library, and a memory."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise MalformedDecisionError(f"returned a {type(returned).__name__}; it must return the pair (quota, memory)")
    try:
        quota = checks.numbers("quota", returned[0])
    except InputError as error:
        raise MalformedDecisionError(
            f"returned a quota that is not an array of numbers: {returned[0]!r:.60}"
        ) from error
    if quota.shape != (replicates,):
        raise MalformedDecisionError(
            f"returned a quota of shape {quota.shape}; it needs one number for each replicate, so ({replicates},)"
        )
    return jnp.asarray(quota) if isinstance(returned[0], jax.Array) else quota, returned[1]


class ReplicateError(InputError):
    """A procedure could give no quota for one of its replicates."""

    def __init__(self, replicate: int, reason: str) -> None:
        super().__init__(f"replicate {replicate}: {reason}")
        self.replicate, self.reason = replicate, reason
