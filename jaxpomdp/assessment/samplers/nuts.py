"""The No-U-Turn Sampler (NUTS) for a likelihood with a few named parameters, started near its posterior mode."""

import functools
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import potential_energy

from jaxpomdp.assessment.models.likelihood import Likelihood
from jaxpomdp.assessment.priors import Priors
from jaxpomdp.assessment.samplers.optimise import constrain, descend, with_forward_gradient
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each

# numpyro keeps one stack of effect handlers for the whole process, so only one thread may trace a model at a time.
_TRACING_LOCK = threading.RLock()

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

    draws: dict[str, Float[Array, "chain draw"]]
    unconstrained: Float[Array, "chain draw parameter"]  # The same draws, with parameters in the order of `draws`.
    divergences: Int[Array, ""]  # After warm-up, in all chains.


class _ChainState(NamedTuple):
    """One chain, between iterations."""

    sampler: HMCState
    draws: Float[Array, "draw parameter"]  # Unconstrained, and filled in as the chain runs.
    divergences: Int[Array, ""]


def _numpyro_model(likelihood: Likelihood, priors: Priors) -> None:
    parameters = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    numpyro.factor("data", likelihood(parameters))


@jit("chains", "warmup", "draws", work="scalars")
def sample(
    likelihood: Likelihood,
    priors: Priors,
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
        by_name = dict(zip(priors, unconstrained, strict=True))
        with _TRACING_LOCK:
            return potential_energy(_numpyro_model, (likelihood, priors), {}, by_name)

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
        start = _ChainState(sampler, jnp.zeros((draws, len(priors)), mode.dtype), jnp.int32(0))
        end = jax.lax.fori_loop(0, warmup + draws * effort.thinning, iterate, start)
        return end.draws, end.divergences

    jitter_key, chains_key = jax.random.split(jax.random.key(seed))
    jitters = jax.random.uniform(jitter_key, (chains, len(priors)), mode.dtype, -1, 1)
    unconstrained, divergences = for_each(run_chain, jax.random.split(chains_key, chains), jitters)
    return Chains(constrain(priors, unconstrained), unconstrained, divergences.sum())


@jit("chains", "warmup", "draws", work="scalars")
def sample_together(
    likelihoods: Likelihood,
    priors: Priors,
    starts: Float[Array, "stock start parameter"],
    seed: ArrayLike,
    effort: Effort,
    chains: int,
    warmup: int,
    draws: int,
) -> Chains:
    """As `sample`, for stocks in lockstep. The first three arguments, and the result, have a first axis of stocks."""
    sample_one = functools.partial(sample, seed=seed, effort=effort, chains=chains, warmup=warmup, draws=draws)
    return jax.vmap(sample_one)(likelihoods, priors, starts)
