"""The precautionary rule as a procedure: with a quick refit, or with one fit that is held."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.assessment.status import first_proposal, quick_status
from jaxpomdp.errors import check_choice, check_count
from jaxpomdp.management.formula import CatchFormula, ChangeLimit, Figures, Formula, HeldFit, Past, Recent
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, latest, records
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.parameters import parameter


class HeldRule(BuiltIn):
    """A rule on a fit that is never made again, as in a projection. Its memory is its last quota."""

    formula: CatchFormula = eqx.field(metadata=parameter())
    limit: ChangeLimit
    fit: HeldFit
    past: Past
    interval: int = eqx.field(static=True)

    def quota(self, recent: Recent, last_quota: Quota, caution: Any = 1.0) -> Quota:
        """Within the limits on change."""
        status = self.fit.at(recent)
        wanted = self.formula(Figures(status, self.past, recent, last_quota), self.interval, caution)
        return jnp.clip(wanted, *self.limit.allowed(last_quota, status, caution))

    def __call__(self, catch: Record, index: Record, memory: Quota | None) -> tuple[Quota, Quota]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        quota = self.quota(Recent.of(index), latest(catch) if memory is None else memory)
        return quota, quota


class _Refit(NamedTuple):
    """Each replicate's latest."""

    fit: HeldFit
    proposal: Proposal
    converged: Bool[Array, " replicate"]


class _Memory(NamedTuple):
    quota: Quota
    refit: _Refit
    age: Int[Array, ""]  # Of that fit in years, at the next decision.


@jit("absolute", work="scalars")
def _refit_each(catch: Record, index: Record, proposal: Proposal, absolute: bool) -> _Refit:
    """Groups of replicates take turns too, since in lockstep each would wait for the slowest fit."""

    @jax.custom_batching.sequential_vmap
    def fit_all(*data: Any) -> Any:
        return for_each(lambda *own: quick_status(own[0], own[1], own[2], absolute), *data)

    status, proposal, converged = fit_all(catch, index, proposal)
    return _Refit(HeldFit.of(status, Recent.of(index).level, absolute), proposal, converged)


def _refit(catch: Record, index: Record, proposal: Proposal, absolute: bool) -> _Refit:
    return jax.lax.stop_gradient(_refit_each(*jax.lax.stop_gradient((catch, index, proposal)), absolute))


class PrecautionaryRule(BuiltIn):
    """The default rule of `advise` as a quick procedure in JAX, whose constants `optimise_policy` can move.

    It refits the default model of `fit` with few points, and keeps to the limits on change. Unlike `AdviceProcedure`,
    it has no limit on risk. In a gradient, each fit's reference points stay fixed and its stock follows the index.

    Args:
        constants: Replacements for any of the rule's constants, by their names in the manual.
        max_decrease: The largest cut, as for `advise`.
        max_increase: Likewise the largest rise.
        absolute: Whether the index is a survey of absolute biomass, in the units of the catch.
        interval: The years that a quota holds.
        refit_years: The fewest years between fits. In between, the stock follows the index.

    Attributes:
        constants: All of them, by name.
    """

    formula: Formula = eqx.field(metadata=parameter())
    limit: ChangeLimit
    absolute: bool = eqx.field(static=True)
    interval: int = eqx.field(static=True)
    refit_years: int = eqx.field(static=True)

    def __init__(
        self,
        constants: Mapping[str, float] | None = None,
        *,
        max_decrease: float = Mandate.max_decrease,
        max_increase: float = Mandate.max_increase,
        absolute: bool = False,
        interval: int = 1,
        refit_years: int = 1,
    ) -> None:
        chosen = dataclasses.asdict(Formula())
        for name in constants or {}:
            check_choice("constant", name, chosen)
        ranges = {name: (0, 1 if name in ("msy_weight", "gain") else np.inf) for name in chosen}
        chosen |= constants or {}
        self.formula = Formula(**{name: checks.between(name, chosen[name], *ranges[name]) for name in chosen})
        self.limit = Mandate(max_decrease=max_decrease, max_increase=max_increase).change_limit
        check_count("refit_years", refit_years)
        self.absolute, self.interval, self.refit_years = bool(absolute), interval, refit_years

    @property
    def constants(self) -> dict[str, float]:
        return {name: float(value) for name, value in dataclasses.asdict(self.formula).items()}

    def unconverged(self, memory: _Memory) -> Bool[Array, " replicate"]:
        """Tell whether the latest fits had too few effective points.

        Args:
            memory: From the latest call.

        Returns:
            A flag for each replicate.
        """
        return ~memory.refit.converged

    def __call__(self, catch: Record, index: Record, memory: _Memory | None) -> tuple[Quota, _Memory]:
        """The quota, and the memory for the next call."""
        catch, index = map(jnp.asarray, records(catch, index))
        if memory is None:
            first = first_proposal(self.absolute)
            proposal = jax.tree.map(lambda values: jnp.broadcast_to(values, (len(catch), *values.shape)), first)
            last_quota, refit, age = latest(catch), _refit(catch, index, proposal, self.absolute), jnp.int32(0)
        else:
            last_quota, earlier, age = memory
            is_due = age >= self.refit_years
            refit = jax.lax.cond(is_due, lambda: _refit(catch, index, earlier.proposal, self.absolute), lambda: earlier)
            age = jnp.where(is_due, 0, age)
        held = HeldRule(self.formula, self.limit, refit.fit, Past.of(catch, index), self.interval)
        quota = held.quota(Recent.of(index), last_quota)
        return quota, _Memory(quota, refit, age + self.interval)
