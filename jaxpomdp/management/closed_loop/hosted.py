"""The loop for any procedure: Python calls it with NumPy arrays, and only the truth's years are compiled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpomdp.management.closed_loop.manager import Manager, Place, Ruling
from jaxpomdp.management.closed_loop.operating.protocol import OperatingModel, StockYear
from jaxpomdp.management.closed_loop.world import Conditions, Outcome, World, fish
from jaxpomdp.numerics import retracing
from jaxpomdp.numerics.compiling import filter_jit


@filter_jit(work="scalars")
def _advance(truth: OperatingModel, state: Any, quota: Any, now: Conditions) -> tuple[Any, StockYear]:
    """A year's results, as series of one year."""
    state, year = fish(truth, state, quota, now)
    return state, jax.tree.map(lambda values: values[None], year)


def first_decision(manager: Manager, world: World, place: Place) -> Ruling:
    """From the past alone."""
    with place.deciding(0):
        return manager.decide(manager.series(jax.device_get(world.past)), None)


def run_hosted(
    truth: OperatingModel,
    manager: Manager,
    world: World,
    place: Place,
    decision: Ruling,
    progress: Callable[[float], object],
) -> Outcome:
    """Go on from the first decision, so that the procedure is called once for each. `progress` gets the share done."""
    state, conditions = world.state, jax.device_get(world.conditions)
    record = manager.series(jax.device_get(world.past))
    years = len(conditions.productivity)
    outcomes = []
    with retracing.unchanging(truth):
        for year in range(years):
            if year > 0 and year % manager.interval == 0:
                with place.deciding(year):
                    decision = manager.decide(record, decision.memory)
            quota: Any = np.array(decision.quota)[None]  # A copy, since the procedure may write into its own later.
            place.check_quotas(quota, manager.lag, year)
            now: Any = jax.tree.map(lambda by_year, year=year: by_year[year], conditions)
            state, happened = _advance(truth, state, quota[0], now)
            happened = jax.device_get(happened)
            place.check_truth(happened, year)
            record = {name: np.concatenate([record[name], new]) for name, new in manager.series(happened).items()}
            outcomes.append(Outcome.of(happened, quota, np.array(decision.unconverged)[None]))
            progress((year + 1) / years)
    return jax.tree.map(lambda *by_year: np.concatenate(by_year), *outcomes)
