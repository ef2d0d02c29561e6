"""The world around a procedure: the truth, how its data are published, and how its quotas become catches."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import (
    REFERENCE_POINTS,
    ByReplicate,
    ByYear,
    OperatingModel,
    StockStart,
    StockYear,
)
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.simulation.rollouts import replicate_keys


class Scenario(eqx.Module):
    """The options of `closed_loop` that all procedures meet, checked. It documents them."""

    years: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    seed: Int[np.ndarray, ""]
    index_bias: Float[Array, ""]
    index_drift: Float[Array, ""]
    catch_bias: Float[Array, ""]
    catch_sd: Float[Array, ""]
    productivity: Float[Array, ""]
    change_after: Float[Array, ""]

    @classmethod
    def of(
        cls,
        years: int = 50,
        lag: int = 1,
        seed: int = 0,
        index_bias: float = 1.0,
        index_drift: float = 0.0,
        catch_bias: float = 1.0,
        catch_sd: float = 0.0,
        productivity: float = 1.0,
        change_after: float = 0,
    ) -> Self:
        """Check the options."""
        check_count("years", years)
        check_count("lag", lag, 0)
        check_count("seed", seed, 0)
        if seed >= 2**31:
            raise InputError(f"seed is {seed}; it must be below 2**31")
        return cls(
            years=int(years),
            lag=int(lag),
            seed=np.array(seed, np.int32),
            index_bias=checks.between("index_bias", index_bias, 0, np.inf, ends=False),
            index_drift=checks.between("index_drift", index_drift, -1, 1, ends=False),
            catch_bias=checks.between("catch_bias", catch_bias, 0, np.inf),
            catch_sd=checks.between("catch_sd", catch_sd, 0, chance.MOST_LOG_SD),
            productivity=checks.between("productivity", productivity, 0, np.inf),
            change_after=checks.between("change_after", change_after, 0, np.inf),
        )


class Conditions(NamedTuple):
    """What the managed years hold in store, whatever the procedure."""

    draws: Any  # The operating model's own.
    catch_factor: ByYear  # What the fleet tries to take, over the quota.
    catchability: Float[Array, " year"]  # Over that of the past.
    productivity: Float[Array, " year"]


class World(NamedTuple):
    """Some replicates, as their management begins."""

    state: Any
    past: StockYear
    conditions: Conditions
    reference: dict[str, Float[Array, " replicate"]]


def _check_shapes(what: str, year: object, shape: tuple[int | None, ...], axes: str) -> None:
    if not isinstance(year, StockYear):
        raise InputError(f"the operating model's {what} is a {type(year).__name__}; it must be a jp.StockYear")
    expected = tuple(size or next(iter(jnp.shape(year.catch)), 0) for size in shape)
    for name, values in {"stock": year.stock, "fishing": year.fishing, **year.observed}.items():
        checks.check_shape(f"the operating model's {name}, in its {what},", jnp.shape(values), expected, axes)


def _as_floats(year: StockYear) -> StockYear:
    return jax.tree.map(lambda values: jnp.asarray(values, working_dtype()), year)


@filter_jit(work="scalars")
def open_world(truth: OperatingModel, scenario: Scenario, replicates: Int[np.ndarray, " replicate"]) -> World:
    """Draw all the chance of the replicates with these numbers. Each depends on its number and the seed alone."""
    return world_of(truth, scenario, replicate_keys(scenario.seed, replicates), replicates)


def world_of(truth: OperatingModel, scenario: Scenario, keys: chance.Keys, numbers: Any) -> World:
    """Likewise from the replicates' keys."""
    truth_keys, fleet_keys = chance.split(keys, 2)
    start = truth._start_numbered(truth_keys, numbers, scenario.years)
    if not isinstance(start, StockStart):
        raise InputError(f"the operating model's start returned a {type(start).__name__}; it must be a jp.StockStart")
    _check_shapes("past", start.past, (None, keys.size), "year, replicate")
    for draws in jax.tree.leaves(start.future):
        checks.check_shape("the operating model's future", jnp.shape(draws)[:1], (scenario.years,), "year, ...")

    year = np.arange(1, scenario.years + 1, dtype=working_dtype())
    fleet_noise = scenario.catch_sd * chance.normals(fleet_keys, scenario.years) - scenario.catch_sd**2 / 2
    conditions = Conditions(
        draws=start.future,
        catch_factor=scenario.catch_bias * jnp.exp(fleet_noise),
        catchability=scenario.index_bias * (1 + scenario.index_drift) ** year,
        productivity=jnp.where(year > scenario.change_after, scenario.productivity, 1),
    )
    reference = {name: jnp.full(keys.shape, getattr(start, name), working_dtype()) for name in REFERENCE_POINTS}
    return World(start.state, _as_floats(start.past), conditions, reference)


def fish(truth: OperatingModel, state: Any, quota: ByReplicate, now: Conditions) -> tuple[Any, StockYear]:
    """One year, under that year's conditions."""
    state, year = truth.step(state, quota * now.catch_factor, now.productivity, now.draws)
    _check_shapes("step", year, quota.shape, "replicate")
    return state, _as_floats(StockYear(year.stock, year.fishing, year.catch, year.index * now.catchability, year.other))


def published(record: Mapping[str, Any], lag: int) -> dict[str, Any]:
    """What a procedure is shown of series `[year, replicate]` that end in the year before its quota's.

    They are new arrays `[replicate, year]`, from NumPy or JAX as the series are. Only the catch is known without a lag.
    """
    shown = {}
    for name, values in record.items():
        is_known = np.arange(len(values)) < len(values) - (0 if name == "catch" else lag)
        shown[name] = values.__array_namespace__().where(is_known[None, :], values.T, np.nan)
    return shown


class Outcome(NamedTuple):
    """The managed years of one procedure."""

    stock: ByYear
    fishing: ByYear
    catch: ByYear
    index: ByYear  # type: ignore[assignment]  # It hides the method of a tuple.
    quota: ByYear
    unconverged: ByYear  # Whether the fit behind that year's quota fell short.

    @classmethod
    def of(cls, years: StockYear, quota: Any, unconverged: Any) -> Self:
        """From what the operating model gave."""
        return cls(years.stock, years.fishing, years.catch, years.index, quota, unconverged)
