"""The environment of an operating model, and the actor that follows a procedure in it.

A procedure's data grow by some years at each call, and a scan's arrays cannot. So the *record* has room for all years
from the start, and each decision is cut its own part. For most procedures that means a branch for each decision. A
self-contained one is given NaN in place of the years still to come, ahead of its first, so needs only one.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxpomdp.management.closed_loop.manager import Manager, Place, Ruling
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, ByYear, OperatingModel, StockYear
from jaxpomdp.management.closed_loop.world import Outcome, Scenario, World, fish, world_of
from jaxpomdp.management.procedures.protocol import is_self_contained, latest
from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.numerics.derivatives import is_below
from jaxpomdp.numerics.trees import shaped
from jaxpomdp.simulation.actors import Actor, Keys, actor_for, data_arguments
from jaxpomdp.simulation.environments import BatchedEnvironment, Step
from jaxpomdp.simulation.rollouts import roll_out


class ManagedYear(NamedTuple):
    """A year of an operating model's environment, for its `reward` and `cost`, with an entry for each replicate.

    Args:
        catch: Over the MSY.
        last_catch: That of the year before.
        stock: Over the stock that gives the MSY.
        fishing: Over the fishing that gives it.
        below_limit: 1 if the stock is below Blim, and otherwise 0. It has the derivative of a smooth step.
    """

    catch: ByReplicate
    last_catch: ByReplicate
    stock: ByReplicate
    fishing: ByReplicate
    below_limit: ByReplicate


class Latest(NamedTuple):
    """What a policy observes: the newest figures in hand."""

    catch: ByReplicate
    index: ByReplicate  # type: ignore[assignment]  # It hides the method of a tuple.


class _Fishery(NamedTuple):
    """The environment's state."""

    year: Int[Array, ""]  # Of management, from 0.
    stock: Any  # The operating model's own state.
    last: StockYear  # What happened in the year before.
    record: dict[str, ByYear]  # NaN for as many years as are managed, then the past, then the managed years.
    latest_index: ByReplicate
    has_collapsed: Bool[Array, " replicate"]
    world: World  # As it was at the start.


class StockEnvironment(BatchedEnvironment):
    """`environment` documents it."""

    truth: OperatingModel
    scenario: Scenario
    interval: int = eqx.field(static=True, default=1)
    reward: Callable[[ManagedYear], ByReplicate] | None = None
    cost: Callable[[ManagedYear], ByReplicate] | None = None

    low, high = 0.0, np.inf

    def _lasting(self, years: int) -> Self:
        return dataclasses.replace(self, scenario=dataclasses.replace(self.scenario, years=int(years)))

    def _actor(self, policy: Any, years: int) -> Actor:
        if not callable(policy) or data_arguments(policy) < 3:
            return actor_for(policy, years)
        name = type(policy).__name__
        manager = Manager.of(name, policy, self.interval, self.scenario.lag)
        return _Managing(manager, Place(name, self.truth.first_year, range(0)))

    def _reset_all(self, keys: Keys) -> tuple[_Fishery, Latest]:
        # Several operating models take turns by the replicate's number, which here is drawn.
        numbers = jax.vmap(lambda key: jax.random.randint(jax.random.fold_in(key, 2), (), 0, 2**30, jnp.int32))(keys)
        return self.opened(world_of(self.truth, self.scenario, keys, numbers))

    def opened(self, world: World) -> tuple[_Fishery, Latest]:
        """The first state and observation of this world's replicates."""
        room, past = self.scenario.years, world.past
        record = {
            name: jnp.pad(values, [(room, room), (0, 0)], constant_values=jnp.nan)
            for name, values in past.observed.items()
        }
        last = dataclasses.replace(jax.tree.map(lambda by_year: by_year[-1], past), catch=latest(past.catch.T))
        index = latest(record["index"][: room + len(past.index) - self.scenario.lag].T)
        fishery = _Fishery(jnp.int32(0), world.state, last, record, index, jnp.zeros(index.shape, bool), world)
        return fishery, Latest(last.catch, index)

    def _step_all(self, state: _Fishery, action: Any, keys: Keys) -> Step:
        world, room = state.world, self.scenario.years
        quota = jax.vmap(lambda one: shaped("the quota", one, 0))(action).astype(state.last.catch.dtype)
        conditions = jax.tree.map(lambda by_year: by_year[state.year], world.conditions)
        stock, year = fish(self.truth, state.stock, quota, conditions)
        row = room + len(world.past.catch) + state.year
        record = {name: values.at[row].set(year.observed.get(name, jnp.nan)) for name, values in state.record.items()}
        published = record["index"][jnp.maximum(row - self.scenario.lag, 0)]
        index = jnp.where(jnp.isnan(published), state.latest_index, published)

        has_collapsed = state.has_collapsed | (year.stock < world.reference["b_collapse"])
        catch, biomass, fishing = (jnp.where(has_collapsed, 0, own) for own in (year.catch, year.stock, year.fishing))
        msy, b_msy, f_msy, b_lim = (world.reference[name] for name in ("msy", "b_msy", "f_msy", "b_lim"))
        judged = ManagedYear(
            catch / msy, state.last.catch / msy, biomass / b_msy, fishing / f_msy, is_below(biomass, b_lim)
        )
        reward = judged.catch if self.reward is None else shaped("the reward", self.reward(judged), catch)
        cost = judged.below_limit if self.cost is None else shaped("the cost", self.cost(judged), catch)
        last = dataclasses.replace(year, other=state.last.other)
        later = _Fishery(state.year + 1, stock, last, record, index, has_collapsed, world)
        done = jnp.broadcast_to(later.year >= room, catch.shape)
        return Step(later, Latest(year.catch, index), reward.astype(catch.dtype), done, cost.astype(catch.dtype))

    def _record(self, state: _Fishery, step: Step) -> dict[str, ByReplicate]:
        return {name: getattr(step.state.last, name) for name in ("stock", "fishing", "catch", "index")}


class _Managing(Actor):
    """Its memory is its latest ruling. Without a `place`, its errors are not placed."""

    manager: Manager
    place: Place | None = eqx.field(static=True)

    def _decide(self, elapsed: int, record: dict[str, ByYear], memory: Any) -> Ruling:
        with contextlib.nullcontext() if self.place is None else self.place.deciding(elapsed):
            return self.manager.decide(record, memory)

    def begin(self, state: _Fishery, observation: Any, keys: Keys) -> Ruling:
        if self.place is not None:
            self.place.check_offered(self.manager, state.world.past)
        return self._decide(0, self.manager.series(state.world.past), None)

    def act(self, year: Array, state: _Fishery, observation: Any, memory: Ruling, keys: Keys) -> tuple[Array, Ruling]:
        interval, years = self.manager.interval, len(state.world.conditions.productivity)
        past = self.manager.series(state.world.past)
        record, past_years = {name: state.record[name] for name in past}, len(past["catch"])

        def on_own_part(elapsed: int) -> Ruling:
            part = {name: values[years : years + past_years + elapsed] for name, values in record.items()}
            return self._decide(elapsed, part, memory.memory)

        def on_padded() -> Ruling:
            part = {
                name: jax.lax.dynamic_slice_in_dim(values, year, years + past_years) for name, values in record.items()
            }
            return self.manager.decide(part, memory.memory)

        is_due = (year > 0) & (year % interval == 0)
        if is_self_contained(self.manager.procedure):
            ruling = jax.lax.cond(is_due, on_padded, lambda: memory)
        else:
            branches = [functools.partial(on_own_part, elapsed) for elapsed in range(interval, years, interval)]
            ruling = jax.lax.switch(jnp.where(is_due, year // interval, 0), [lambda: memory, *branches])
        return ruling.quota, ruling

    def notes(self, memory: Ruling) -> Bool[Array, " replicate"]:
        return memory.unconverged


def _loop(truth: OperatingModel, manager: Manager, world: World, place: Place | None) -> Outcome:
    years, replicates = world.conditions.catch_factor.shape
    environment = StockEnvironment(truth, Scenario.of(years, manager.lag))  # The world holds the rest of a scenario.
    unused_keys = jax.random.split(jax.random.key(0), replicates)
    runs = roll_out(environment, _Managing(manager, place), unused_keys, years, environment.opened(world))
    return Outcome(**runs.state, quota=runs.action, unconverged=runs.notes)


_self_contained_loop = filter_jit(work="scalars")(_loop)


@filter_jit(work="scalars")
def _any_loop(loop: Callable[[OperatingModel, World], Outcome], truth: OperatingModel, world: World) -> Outcome:
    return loop(truth, world)


def run_compiled(truth: OperatingModel, manager: Manager, world: World, place: Place) -> Outcome:
    """All the managed years of a procedure in JAX. The quotas are not checked, since they may have no values yet."""
    if is_self_contained(manager.procedure):  # Without a place for its errors, all its blocks share one program.
        return _self_contained_loop(truth, manager, world, None)
    # Any other is closed over, so it need not be a pytree, and its own arrays keep their values while it is traced.
    return _any_loop(lambda truth, world: _loop(truth, manager, world, place), truth, world)
