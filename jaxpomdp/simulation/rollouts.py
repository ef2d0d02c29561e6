"""The one loop over years, in which an actor meets an environment, and the faults that it watches for.

A replicate's chance comes from its key alone, whatever the policy and however many others there are. Differences
between policies therefore have little sampling error.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import dot, working_dtype
from jaxpomdp.numerics.checks import TRACING_ERRORS
from jaxpomdp.numerics.trees import ShapeError, by_replicate, cast_like, shaped
from jaxpomdp.simulation.actors import Actor, Keys
from jaxpomdp.simulation.environments import Environment, Step, action_range

SEEDS = 2**31  # A seed is held as an int32.
# In the order that they arise within a year. A fault's code is its position here, from 1.
_FAULTS = ("the action", "the range", "the reward", "the cost", "the next state", "the next observation")
_FLOAT32_HINT = ". JAX is in float32, where a dwindling stock soon rounds to zero; jp.configure() gives float64"


def year_weights(discount: ArrayLike, years: int) -> Float[Array, " year"]:
    """1, γ, γ²..."""
    return jnp.cumprod(jnp.full(years, discount, working_dtype()).at[0].set(1))


class Years(NamedTuple):
    """What happened. Every array begins with the axes `[year, replicate]`. Compiling drops those that are not used."""

    state: Any  # As the environment records it.
    observation: Any
    action: Any
    notes: Any  # The actor's.
    reward: Float[Array, "year replicate"]  # Zero once a run has ended, as is the cost.
    cost: Float[Array, "year replicate"]
    is_running: Bool[Array, "year replicate"]
    fault: Int[Array, "year replicate"]

    def totals(self, discount: ArrayLike) -> tuple[Float[Array, " replicate"], Float[Array, " replicate"]]:
        """Each run's discounted sum of rewards, and its discounted mean cost. Both are NaN if it had a fault."""
        weights = year_weights(discount, len(self.reward))
        spoilt = jnp.where(self.fault.any(0), jnp.nan, 0)
        return dot(weights, self.reward) + spoilt, dot(weights, self.cost) / weights.sum() + spoilt


class _Loop(NamedTuple):
    state: Any
    observation: Any
    memory: Any
    is_running: Bool[Array, " replicate"]


def replicate_keys(seed: ArrayLike, numbers: Int[ArrayLike, " replicate"]) -> Keys:
    """The keys of the replicates with these numbers."""
    return jax.vmap(lambda number: jax.random.fold_in(jax.random.key(seed), number))(numbers)


def _any_of(test: Any, tree: Any) -> Bool[Array, " replicate"] | bool:
    floats = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jnp.array([test(leaf).reshape(len(leaf), -1).any(1) for leaf in floats], bool).any(0)


def first_fault(environment: Environment, action: Any, step: Step) -> Int[Array, " replicate"]:
    """The code of each replicate's first fault in a year, or 0."""
    found = {
        "the action": _any_of(lambda values: ~jnp.isfinite(values), action),
        "the range": environment._refuses(action),
        "the reward": ~jnp.isfinite(step.reward),
        "the cost": ~jnp.isfinite(step.cost),
    }
    found |= {
        name: _any_of(jnp.isnan, tree) & jnp.logical_not(step.done) for name, tree in environment._watched(step).items()
    }
    code = jnp.zeros(jnp.shape(step.reward), jnp.int8)
    for name, is_found in reversed(found.items()):
        code = jnp.where(is_found, _FAULTS.index(name) + 1, code)
    return code


@contextlib.contextmanager
def _placing_errors() -> Iterator[None]:
    try:
        yield
    except ShapeError as error:  # Shapes are the same in all years.
        raise InputError(f"in year 0 of every replicate, {error}") from error
    except TRACING_ERRORS as error:
        raise InputError(
            "the simulator and the policy are traced by JAX; so they cannot use their arrays in an `if` or a NumPy "
            "call; use jnp.where and jax.numpy"
        ) from error


@_placing_errors()
def roll_out(
    environment: Environment, actor: Actor, keys: Keys, years: int, first: tuple[Any, Any] | None = None
) -> Years:
    """Run a batch of replicates in lockstep. `first` is their state and observation, if they are already reset."""
    reset_keys, world_keys, policy_keys = jax.vmap(lambda key: jax.random.split(key, 3), out_axes=1)(keys)
    world_keys, policy_keys = (
        jax.vmap(lambda key: jax.random.split(key, years), out_axes=1)(stream) for stream in (world_keys, policy_keys)
    )

    def run_year(now: _Loop, given: tuple[Int[Array, ""], Keys, Keys]) -> tuple[_Loop, Years]:
        year, world_keys, policy_keys = given
        action, memory = actor.act(year, now.state, now.observation, now.memory, policy_keys)
        step = environment._step_all(now.state, action, world_keys)
        seen = jax.vmap(lambda new, old: shaped("the next observation", new, old))(step.observation, now.observation)
        reward, cost, fault = (
            jnp.where(now.is_running, values, 0)
            for values in (step.reward, step.cost, first_fault(environment, action, step))
        )
        record = environment._record(now.state, step)
        happened = Years(record, now.observation, action, actor.notes(memory), reward, cost, now.is_running, fault)
        seen = by_replicate(step.done, cast_like(now.observation, seen), seen)
        return _Loop(step.state, seen, memory, now.is_running & jnp.logical_not(step.done)), happened

    state, observation = environment._reset_all(reset_keys) if first is None else first
    loop = _Loop(state, observation, actor.begin(state, observation, policy_keys[0]), jnp.ones(keys.shape, bool))
    inputs = jnp.arange(years, dtype=jnp.int32), world_keys, policy_keys
    # A gradient works each year out again, which is quicker than storing it. With `jit` a year is traced only once,
    # unless the first state has narrower types than the next, as when it holds Python's numbers.
    run_year = jax.jit(jax.checkpoint(run_year, prevent_cse=False))
    later, _ = jax.eval_shape(run_year, loop, jax.tree.map(lambda by_year: by_year[0], inputs))
    return jax.lax.scan(run_year, cast_like(loop, later), inputs)[1]


def describe_fault(environment: Environment, code: int, action: Any, observation: Any, reward: Any, cost: Any) -> str:
    """In words, from one replicate's year."""
    fault = _FAULTS[code - 1]
    action, observation = jax.tree.map(
        lambda values: np.round(np.asarray(values) * 1, 6).tolist(), (action, observation)
    )
    if fault == "the range":
        return f"the action is {action}; it must be {action_range(environment)}"
    if fault == "the action":
        return f"the action is {action}, on the observation {observation}; it must be finite"
    found = {"the reward": f"is {reward}", "the cost": f"is {cost}"}.get(fault, "holds NaN")
    hint = "" if jax.config.values["jax_enable_x64"] else _FLOAT32_HINT
    return f"{fault} {found}, after the action {action} on the observation {observation}{hint}"


def check_faults(environment: Environment, years: Years, whose: str, first_replicate: int = 0) -> None:
    """Report the earliest fault, if there is one."""
    faults = np.asarray(years.fault)
    if faults.any():
        year, replicate = np.argwhere(faults)[0]
        then = jax.tree.map(
            lambda own: own[year, replicate], (years.action, years.observation, years.reward, years.cost)
        )
        what = describe_fault(environment, faults[year, replicate], *then)
        raise InputError(f"in year {year} of replicate {first_replicate + replicate}, under {whose}, {what}")
