"""Optimising the rule's constants, and a recurrent network as its yardstick, on one family and for one reward.

Refits are over 99% of a closed loop's work, and change little when the constants do. So the search goes in *rounds*.
Each runs the loop once, with a refit at every decision, and records the fits. It then optimises the constants on the
same stocks, with each recorded fit standing in for its refit: the stock's status follows the index wherever that
departs from the recorded run's.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxpomdp as jp
from jaxpomdp.assessment.status import Status
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.family import wide_stock
from jaxpomdp.management.formula import HeldFit, Past, Recent
from jaxpomdp.management.procedures.precautionary import HeldRule
from jaxpomdp.management.procedures.protocol import BuiltIn, latest
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.simulation.rollouts import replicate_keys

YEARS, INTERVAL = 50, 2
FAMILY = jp.StockFamily(functools.partial(wide_stock, share=0.5))  # The other half are of the default family.
# Round numbers, which say no more than that each term should count for something.
START = dict.fromkeys(jp.PrecautionaryRule().constants, 0.5) | {"swing_power": 2.0, "gain": 0.2, "low_power": 1.0}
_STEADINESS = 0.1  # What a change of catch costs, against the catch itself.
# What a year below Blim costs; and each unit of log stock below 0.6 Bmsy, which shows a gradient the way out of a
# collapse.
_BELOW_LIMIT, _DEPTH = 3.0, 3.0
_BOLDER = 1.1  # Those charges leave the default family's risk well under 5%. This factor on the share uses more of it.
_BLOCKS = 2  # Of a round's stocks, each with its own seed, which are recorded side by side.
_WIDTH = 100  # Years, of the longest record.
_FIT = (*Status._fields, "level", "response")  # The names under which a recorded fit is observed.


def reward(year: jp.ManagedYear) -> Any:
    """Catch with diminishing returns, so that no stock is given up for another; less the charges."""
    depth = jnp.maximum(jnp.log(0.6 / (year.stock + 0.02)), 0)
    charges = _STEADINESS * abs(year.catch - year.last_catch) + _BELOW_LIMIT * year.below_limit + _DEPTH * depth
    return year.catch / 2 + (year.catch + 0.05) ** 0.5 - charges


class ForEitherKind(BuiltIn):
    """The rule, with the model that `advise` would fit to each replicate: for an index, or for a survey of biomass."""

    rules: tuple[jp.PrecautionaryRule, ...]

    interval: ClassVar[int] = INTERVAL
    observes: ClassVar[tuple[str, ...]] = ("is_survey",)

    def __init__(self, constants: Mapping[str, float]) -> None:
        self.rules = tuple(jp.PrecautionaryRule(constants, absolute=kind, interval=INTERVAL) for kind in (False, True))

    def __call__(self, catch: Any, index: Any, memory: Any, is_survey: Any) -> tuple[Any, Any]:
        both = [rule(catch, index, own) for rule, own in zip(self.rules, memory or (None, None), strict=True)]
        return jnp.where(latest(is_survey) > 0, both[1][0], both[0][0]), (both[0][1], both[1][1])


def _recorded(constants: Mapping[str, float], stocks: int, seed: int) -> np.ndarray:
    """The fits of one closed loop, by decision, figure and stock."""
    rule, fits = ForEitherKind(constants), []

    def recording(catch: Any, index: Any, memory: Any, is_survey: Any) -> tuple[Any, Any]:
        padded = [np.pad(one, [(0, 0), (_WIDTH - one.shape[1], 0)], constant_values=np.nan) for one in (catch, index)]
        quota, memory = rule(padded[0], padded[1], memory, is_survey[:, -2:])
        by_index, by_survey = (np.broadcast_arrays(*jax.tree.leaves(own.fit)) for own in memory)
        fits.append(np.where(is_survey[:, -2] > 0, by_survey, by_index))
        return np.asarray(quota), memory

    vars(recording).update(interval=INTERVAL, observes=rule.observes)
    jp.closed_loop(FAMILY, {"": recording}, years=YEARS, replicates=stocks, seed=seed)
    return np.array(fits)


class _Replayed(jp.OperatingModel):
    """Each replicate is one of the recorded stocks, and shows each of its fits in time for that decision."""

    key_data: Any  # Of each stock's key.
    fits: Any

    def start(self, keys: Any, years: int) -> jp.StockStart:
        chosen = (chance.uniforms(keys, 1)[0] * len(self.key_data)).astype(jnp.int32)
        start = FAMILY.start(jax.random.wrap_key_data(self.key_data[chosen]), years)
        by_year = jnp.repeat(self.fits[:, :, chosen], INTERVAL, axis=0)
        first = {name: jnp.broadcast_to(by_year[0, i], start.past.catch.shape) for i, name in enumerate(_FIT)}
        past = dataclasses.replace(start.past, other=start.past.other | first)
        return dataclasses.replace(start, past=past, future=(start.future, jnp.roll(by_year, -INTERVAL, axis=0)))

    def step(self, state: Any, catch: Any, productivity: Any, draws: Any) -> tuple[Any, jp.StockYear]:
        state, year = FAMILY.step(state, catch, productivity, draws[0])
        return state, dataclasses.replace(year, other=year.other | dict(zip(_FIT, draws[1], strict=True)))


class _OnRecordedFits(BuiltIn):
    rule: jp.PrecautionaryRule

    interval: ClassVar[int] = INTERVAL
    observes: ClassVar[tuple[str, ...]] = _FIT

    def __call__(self, catch: Any, index: Any, memory: Any, **recorded: Any) -> tuple[Any, Any]:
        *status, level, response = (recorded[name][:, -2] for name in _FIT)  # The last year's is not yet published.
        fit = HeldFit(Status(*status), level, response)
        held = HeldRule(self.rule.formula, self.rule.limit, fit, Past.of(catch, index), INTERVAL)
        quota = held.quota(Recent.of(index), latest(catch) if memory is None else memory)
        return quota, quota


def _optimised(truth: jp.OperatingModel, procedure: Any, **sizes: Any) -> Any:
    """By the gradient alone, which one start takes."""
    environment = jp.environment(truth, reward=reward)
    best = jp.optimise_policy(environment, procedure, years=YEARS, starts=1, progress=True, **sizes)
    print(best, flush=True)
    return best.policy


def replayed(constants: Mapping[str, float], seeds: range, stocks: int) -> tuple[jp.OperatingModel, BuiltIn]:
    """Record the loop with so many stocks under each seed. Give those stocks, and the rule that runs on their fits."""
    fits = np.concatenate(list(in_threads(functools.partial(_recorded, constants, stocks), seeds)), axis=-1)
    keys = jnp.concatenate([chance.split(replicate_keys(np.int32(seed), np.arange(stocks)), 2)[0] for seed in seeds])
    return _Replayed(jax.random.key_data(keys), jnp.asarray(fits)), _OnRecordedFits(jp.PrecautionaryRule(constants))


def improved(constants: Mapping[str, float], number: int, stocks: int, steps: int) -> dict[str, float]:
    """By the round with this number, which has stocks of its own."""
    truth, rule = replayed(constants, range(number * _BLOCKS, (number + 1) * _BLOCKS), stocks // _BLOCKS)
    return _optimised(truth, rule, steps=steps, judged=stocks).rule.constants


def adopted(found: Mapping[str, float]) -> dict[str, float]:
    """The last round's constants, as they are used."""
    return {name: round(value * (_BOLDER if name == "share" else 1), 2) for name, value in found.items()}


def network(steps: int) -> jp.NeuralProcedure:
    """Its cuts are never limited."""
    return _optimised(FAMILY, jp.NeuralProcedure(interval=INTERVAL), steps=steps)
