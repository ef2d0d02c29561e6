"""Optimising the rule's constants, and a recurrent network as its yardstick, on one family and for one reward."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

import jaxpomdp as jp
from jaxpomdp.management.closed_loop.operating.family import wide_stock
from jaxpomdp.management.procedures.protocol import BuiltIn, latest

YEARS, INTERVAL = 50, 2
FAMILY = jp.StockFamily(functools.partial(wide_stock, share=0.5))  # The other half are of the default family.
# Round numbers, which say no more than that each term should count for something.
START = dict.fromkeys(jp.PrecautionaryRule().constants, 0.5) | {"swing_power": 2.0, "gain": 0.2, "low_power": 1.0}
_REFIT_YEARS = 18  # In the search alone, so a run has three fits. They are nearly all of its work.
_STEADINESS = 0.1  # What a change of catch costs, against the catch itself.
# What a year below Blim costs; and each unit of log stock below 0.6 Bmsy, which shows a gradient the way out of a
# collapse. These were set to hold the default family's risk just under 5%.
_BELOW_LIMIT, _DEPTH = 3.0, 3.0


def reward(year: jp.ManagedYear) -> Any:
    """Catch with diminishing returns, so that no stock is given up for another; less the charges."""
    depth = jnp.maximum(jnp.log(0.6 / (year.stock + 0.02)), 0)
    charges = _STEADINESS * abs(year.catch - year.last_catch) + _BELOW_LIMIT * year.below_limit + _DEPTH * depth
    return year.catch / 2 + (year.catch + 0.05) ** 0.5 - charges


class ForEitherKind(BuiltIn):
    """The rule, with the model that `advise` would fit to each replicate: for a survey of biomass, or for an index."""

    rule: jp.PrecautionaryRule

    interval: ClassVar[int] = INTERVAL
    observes: ClassVar[tuple[str, ...]] = ("is_survey",)

    def __call__(self, catch: Any, index: Any, memory: Any, is_survey: Any) -> tuple[Any, Any]:
        for_surveys = jp.PrecautionaryRule(absolute=True, interval=INTERVAL, refit_years=self.rule.refit_years)
        rules = self.rule, eqx.tree_at(lambda rule: rule.formula, for_surveys, self.rule.formula)
        by_index, by_survey = (rule(catch, index, own) for rule, own in zip(rules, memory or (None, None), strict=True))
        return jnp.where(latest(is_survey) > 0, by_survey[0], by_index[0]), (by_index[1], by_survey[1])


def _optimised(procedure: Any, seed: int, **sizes: Any) -> Any:
    """By the gradient alone, which one start takes."""
    environment = jp.environment(FAMILY, reward=reward)
    best = jp.optimise_policy(environment, procedure, years=YEARS, starts=1, seed=seed, progress=True, **sizes)
    print(best, flush=True)
    return best.policy


def constants(seed: int, steps: int, replicates: int) -> dict[str, float]:
    """Of one search."""
    start = ForEitherKind(jp.PrecautionaryRule(START, interval=INTERVAL, refit_years=_REFIT_YEARS))
    return _optimised(start, seed, steps=steps, replicates=replicates, judged=5 * replicates).rule.constants


def network(steps: int) -> jp.NeuralProcedure:
    """Its cuts are never limited."""
    return _optimised(jp.NeuralProcedure(interval=INTERVAL), seed=0, steps=steps)
