"""numpyro's No-U-Turn Sampler (NUTS), started near the posterior's mode. It is the reference for the fast sampler."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc

from jaxpomdp.assessment.models.model import Model
from jaxpomdp.assessment.samplers.optimise import descend, with_forward_gradient
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each

# Tuned choices. They change the draws and how fast the chains mix, but not the distribution that they sample.
_START_SPREAD = 0.2  # Chains start up to this far from the mode in each unconstrained parameter.
_FIRST_STEP_SIZE = 0.1  # Warm-up adapts it.
_MAX_TREE_DEPTH = 8  # At most 2⁸ − 1 gradients an iteration.


class Effort(NamedTuple):
    """How hard the sampler works. Changing it needs no new compilation."""

    target_acceptance: float  # A higher one gives smaller steps, and so fewer divergences.
    thinning: int  # Iterations for each draw that is kept.


class Chains(NamedTuple):
    """The draws that are kept."""

    points: Float[Array, "chain draw parameter"]
    divergences: Int[Array, ""]  # After warm-up, in all chains.


class _ChainState(NamedTuple):
    """One chain, between iterations."""

    sampler: HMCState
    draws: Float[Array, "draw parameter"]  # Unconstrained, and filled in as the chain runs.
    divergences: Int[Array, ""]


@jit("chains", "warmup", "draws", work="scalars")
def sample(
    model: Model,
    starts: Float[Array, "start parameter"],
    seed: ArrayLike,
    effort: Effort,
    chains: int,
    warmup: int,
    draws: int,
) -> Chains:
    """Draw from the posterior. `starts` are unconstrained points from which to seek its mode."""

    @with_forward_gradient
    def potential(unconstrained: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Minus the log posterior density of an unconstrained point."""
        return -model.log_density(unconstrained[:, None])[0]

    candidates, potentials = descend(potential, starts)
    mode = candidates[potentials.argmin()]
    initialise, advance = hmc(potential, algo="NUTS")

    def iterate(iteration: Int[Array, ""], state: _ChainState) -> _ChainState:
        sampler = advance(state.sampler)
        # Every iteration writes a draw, and the last to write a row stays. That discards warm-up, and thins the rest.
        row = jnp.maximum(iteration - warmup, 0) // effort.thinning
        kept = state.draws.at[row].set(sampler.z)
        diverged = sampler.diverging & (iteration >= warmup)
        return _ChainState(sampler, kept, state.divergences + diverged.astype(jnp.int32))

    def run_chain(
        key: PRNGKeyArray, jitter: Float[Array, " parameter"]
    ) -> tuple[Float[Array, "draw parameter"], Int[Array, ""]]:
        sampler = initialise(
            mode + _START_SPREAD * jitter,
            warmup,
            step_size=_FIRST_STEP_SIZE,
            dense_mass=True,  # It adapts to correlated parameters, and costs little with so few.
            target_accept_prob=effort.target_acceptance,
            max_tree_depth=_MAX_TREE_DEPTH,
            rng_key=key,
        )
        start = _ChainState(sampler, jnp.zeros((draws, len(mode)), mode.dtype), jnp.int32(0))
        end = jax.lax.fori_loop(0, warmup + draws * effort.thinning, iterate, start)
        return end.draws, end.divergences

    jitter_key, chains_key = jax.random.split(jax.random.key(seed))
    jitters = jax.random.uniform(jitter_key, (chains, len(mode)), mode.dtype, -1, 1)
    unconstrained, divergences = for_each(run_chain, jax.random.split(chains_key, chains), jitters)
    return Chains(unconstrained, divergences.sum())
