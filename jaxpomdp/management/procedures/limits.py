"""Limits on how fast a quota may change."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.procedures import protocol
from jaxpomdp.management.procedures.protocol import BuiltIn, Procedure, Quota, Record
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.parameters import parameter

Limit = Float[Array, ""] | None


def checked_limits(max_decrease: float | None, max_increase: float | None) -> tuple[Limit, Limit]:
    """Shares of the last quota, or None for no limit."""
    return (
        None if max_decrease is None else checks.between("max_decrease", max_decrease, 0, 1),
        None if max_increase is None else checks.between("max_increase", max_increase, 0, np.inf),
    )


def within(
    wanted: Quota, last: Quota, max_decrease: ArrayLike | None, max_increase: ArrayLike | None, allowed: ArrayLike = 0.0
) -> Quota:
    """The nearest quota to the wanted one that the limits allow. A rise up to `allowed` is never held back."""
    least = None if max_decrease is None else (1 - max_decrease) * last
    most = None if max_increase is None else jnp.maximum((1 + max_increase) * last, allowed)
    return jnp.clip(wanted, least, most)


class _Memory(NamedTuple):
    quota: Quota
    inner: Any  # The memory of the procedure that is limited.


class LimitedChange(BuiltIn):
    """Any procedure, with limits on how far each quota may move from the last. The first moves from the last catch.

    Args:
        procedure: The procedure to limit, whose `interval` is kept.
        max_decrease: The largest cut, as a share; None for no limit.
        max_increase: Likewise the largest rise.
        reopening: A quota up to this share of the largest past catch is always allowed. Otherwise a fishery that closed
            could never open again.
        base: Whether the limits are shares of the last "quota", or of the last "catch".
    """

    procedure: Procedure = eqx.field(metadata=parameter())
    max_decrease: Limit
    max_increase: Limit
    reopening: Float[Array, ""]
    base: str = eqx.field(static=True)

    def __init__(
        self,
        procedure: Procedure,
        max_decrease: float | None = None,
        max_increase: float | None = None,
        *,
        reopening: float = 0.12,
        base: str = "quota",
    ) -> None:
        if not callable(procedure):
            raise InputError(
                f"procedure is a {type(procedure).__name__}; it must be a function of catch, index, memory"
            )
        check_choice("base", base, ("quota", "catch"))
        self.procedure, self.base = procedure, base
        self.max_decrease, self.max_increase = checked_limits(max_decrease, max_increase)
        self.reopening = checks.between("reopening", reopening, 0, 1)

    @property
    def interval(self) -> int | None:
        """That of the procedure within."""
        return getattr(self.procedure, "interval", None)

    @property
    def observes(self) -> tuple[str, ...]:
        """Those of the procedure within."""
        return protocol.observed_by(self.procedure)

    @property
    def is_self_contained(self) -> bool:
        return protocol.is_self_contained(self.procedure)

    def unconverged(self, memory: _Memory) -> Any:
        """Tell whether the fit of the procedure within fell short.

        Args:
            memory: From the latest call.

        Returns:
            A flag for each replicate.
        """
        return protocol.unconverged(self.procedure, memory.inner)

    def __call__(self, catch: Record, index: Record, memory: _Memory | None, **other: Record) -> tuple[Quota, _Memory]:
        """The quota, and the memory for the next call."""
        catch, index = protocol.records(catch, index)
        last = protocol.latest(catch) if memory is None or self.base == "catch" else memory.quota
        allowed = self.reopening * jnp.nan_to_num(catch).max(1)
        wanted, inner = protocol.decision(self.procedure(catch, index, memory and memory.inner, **other), len(catch))
        limited = within(wanted, last, self.max_decrease, self.max_increase, allowed)
        # A quota that makes no sense is passed on as it is, to be reported.
        quota = jnp.where(jnp.isfinite(wanted) & (wanted >= 0), limited, wanted)
        return quota, _Memory(quota, inner)
