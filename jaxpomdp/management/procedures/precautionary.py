"""The precautionary rule as a procedure: with a quick refit, or with one fit that is held."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.assessment.status import first_proposal, quick_status
from jaxpomdp.errors import check_choice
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


class _Memory(NamedTuple):
    """Each replicate's latest quota and fit."""

    quota: Quota
    fit: HeldFit
    proposal: Proposal
    converged: Bool[Array, " replicate"]


@jit("absolute", work="scalars")
def _refit(catch: Record, index: Record, proposal: Proposal, absolute: bool) -> tuple[HeldFit, Proposal, Array]:
    """An optimiser's groups of replicates take turns too, since in lockstep each would wait for the slowest fit."""

    @jax.custom_batching.sequential_vmap
    def fit_all(*data: Any) -> Any:
        return for_each(lambda *own: quick_status(own[0], own[1], own[2], absolute), *data)

    status, proposal, converged = fit_all(catch, index, proposal)
    return HeldFit.of(status, Recent.of(index).level, absolute), proposal, converged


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

    Attributes:
        constants: All of them, by name.
    """

    formula: Formula = eqx.field(metadata=parameter())
    limit: ChangeLimit
    absolute: bool = eqx.field(static=True)
    interval: int = eqx.field(static=True)

    def __init__(
        self,
        constants: Mapping[str, float] | None = None,
        *,
        max_decrease: float = Mandate.max_decrease,
        max_increase: float = Mandate.max_increase,
        absolute: bool = False,
        interval: int = 1,
    ) -> None:
        chosen = dataclasses.asdict(Formula())
        for name in constants or {}:
            check_choice("constant", name, chosen)
        ranges = {name: (0, 1 if name in ("msy_weight", "gain") else np.inf) for name in chosen}
        chosen |= constants or {}
        self.formula = Formula(**{name: checks.between(name, chosen[name], *ranges[name]) for name in chosen})
        self.limit = Mandate(max_decrease=max_decrease, max_increase=max_increase).change_limit
        self.absolute, self.interval = bool(absolute), interval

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
        return ~memory.converged

    def __call__(self, catch: Record, index: Record, memory: _Memory | None) -> tuple[Quota, _Memory]:
        """The quota, and the memory for the next call."""
        catch, index = map(jnp.asarray, records(catch, index))
        proposal = (
            first_proposal(self.absolute).repeated(len(catch), catch.dtype) if memory is None else memory.proposal
        )
        refit = _refit(*jax.lax.stop_gradient((catch, index, proposal)), self.absolute)
        fit, proposal, converged = jax.lax.stop_gradient(refit)
        held = HeldRule(self.formula, self.limit, fit, Past.of(catch, index), self.interval)
        quota = held.quota(Recent.of(index), latest(catch) if memory is None else memory.quota)
        return quota, _Memory(quota, fit, proposal, converged)
