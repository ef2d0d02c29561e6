"""For each draw of a state-space model's parameters, a draw of the stock's past and of its catchabilities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxpomdp.assessment.models.state_space import States, StateSpace
from jaxpomdp.assessment.priors import Parameters
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each

_BLOCK = 50  # Draws that are worked on together. With so few, their remembered years stay in the processor's cache.


class Trajectories(NamedTuple):
    """Stocks are on the link scale, in the fit's units. A series reads `intercept` + `power`·stock, with an error."""

    opening: Float[np.ndarray, "draw year"]  # At the start of each year, and of the year after the last.
    closing: Float[np.ndarray, "draw year"] | None  # At each year's end before noise, if any series has a timing.
    intercept: Float[np.ndarray, "series draw"]
    power: Float[np.ndarray, "series draw"]
    tau: Float[np.ndarray, "series draw"]
    productivity: Float[np.ndarray, " draw"]  # In the year after the last.
    log_pressure: Float[np.ndarray, " draw"]
    one_step: Float[np.ndarray, "year series"]  # The mean standardised error of predicting each value.

    def log_catchability(self, year: int) -> Float[np.ndarray, "series draw"]:
        """Each series over the stock, at the stock's size in the year at this position."""
        return self.intercept + (self.power - 1) * self.opening[:, year]


@jit(work="scalars")
def _draw(state_space: StateSpace, blocks: Parameters, seed: ArrayLike, spread: ArrayLike) -> States:
    def of_block(parameters: Parameters, key: jax.Array) -> States:
        states = state_space.states(parameters, key, spread)
        return states._replace(one_step=states.one_step.mean(-1))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1), len(blocks["sigma_g"]))
    states = for_each(of_block, blocks, keys)
    return states._replace(one_step=jnp.mean(states.one_step, 0))


def draw_trajectories(state_space: StateSpace, parameters: dict[str, np.ndarray], seed: int) -> Trajectories:
    """A single best fit gets the mean trajectory."""
    record, count = state_space.record, len(parameters["sigma_g"])
    blocks = {name: np.resize(values, (-(-count // _BLOCK), _BLOCK)) for name, values in parameters.items()}
    states = jax.device_get(_draw(state_space, blocks, np.int32(seed), np.float32(count > 1)))  # type: ignore[arg-type]

    def by_draw(values: np.ndarray) -> np.ndarray:
        return np.concatenate(values, axis=-1, dtype=float)[..., :count]

    def by_series(stem: str, default: float) -> np.ndarray:
        return np.array([parameters.get(f"{stem}_{i}", np.full(count, default)) for i in range(record.centre.size)])

    years = int(record.years or 0)
    diffuse_part = 0 if record.is_absolute else by_draw(states.log_q)
    return Trajectories(
        opening=by_draw(states.opening[:, : years + 1]).T,
        closing=by_draw(states.closing[:, :years]).T if record.is_timed else None,
        intercept=np.log(by_series("q", 1.0)) + diffuse_part + np.asarray(record.centre)[:, None],
        power=np.where(np.asarray(record.is_diffuse)[:, None], parameters.get("index_power", np.ones(count)), 1),
        tau=by_series("tau", 0.0),
        productivity=by_draw(states.productivity),
        log_pressure=by_draw(states.log_pressure),
        one_step=np.asarray(states.one_step[:years], float),
    )
