"""Several operating models as one, which the replicates take in turn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import (
    REFERENCE_POINTS,
    ByReplicate,
    OperatingModel,
    StockStart,
    StockYear,
)


def own_of(model: Int[Array, " replicate"], by_model: Sequence[Any]) -> Any:
    """Each replicate's own model's figures. Replicates are the last axis."""
    return jax.tree.map(lambda *each: jnp.choose(model, jnp.broadcast_arrays(model, *each)[1:], mode="clip"), *by_model)


def _shared(years: list[StockYear]) -> list[StockYear]:
    """With only the further observations that all offer."""
    names = set.intersection(*(set(year.other) for year in years))
    return [dataclasses.replace(year, other={name: year.other[name] for name in names}) for year in years]


class Several(OperatingModel):
    """Replicate i belongs to the model at i modulo their number, or else to the one that `turns` has there.

    Every model is run for every replicate, and the others' results dropped. That keeps the replicates in one batch.
    """

    models: tuple[OperatingModel, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    turns: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def first_year(self) -> int:
        return max(model.first_year for model in self.models)  # A real stock's date, if there is one.

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        return self._start_numbered(keys, jnp.arange(keys.size), years)

    def _start_numbered(self, keys: chance.Keys, numbers: Int[Array, " replicate"], years: int) -> StockStart:
        turns = jnp.asarray(self.turns or range(len(self.models)), jnp.int32)
        starts, model = [one.start(keys, years) for one in self.models], turns[numbers % len(turns)]
        longest = max(len(start.past.catch) for start in starts)

        def lengthened(by_year: Array) -> Array:
            return jnp.pad(by_year * 1.0, [(longest - len(by_year), 0), (0, 0)], constant_values=jnp.nan)

        past = own_of(model, jax.tree.map(lengthened, _shared([start.past for start in starts])))
        reference = own_of(model, [{name: getattr(start, name) for name in REFERENCE_POINTS} for start in starts])
        state = model, [start.state for start in starts]
        return StockStart(state, past, [start.future for start in starts], **reference)

    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        model, states = state
        stepped = [
            one.step(states[place], jnp.where(model == place, catch, 0), productivity, draws[place])
            for place, one in enumerate(self.models)
        ]
        return (model, [state for state, _ in stepped]), own_of(model, _shared([year for _, year in stepped]))


def as_truth(truth: Any) -> OperatingModel:
    """One operating model, or a list or a dict of them."""
    if isinstance(truth, list | tuple):
        truth = dict(enumerate(truth))
    if isinstance(truth, Mapping) and truth:
        return Several(tuple(map(as_truth, truth.values())), tuple(map(str, truth)))
    if not isinstance(truth, OperatingModel):
        remedy = "it must be a jp.OperatingModel, or a list or a dict of at least one"
        remedy = "use fit.operating_model()" if isinstance(truth, Dynamics) else remedy
        raise InputError(f"truth is a {type(truth).__name__}; {remedy}")
    return truth
