"""The Markov chain of a policy without memory: its discounted sums, and its long-run distribution.

A policy that takes the action a in the state s with probability π(s, a) makes the chain

    P(s, s') = Σₐ π(s, a)·T(a, s, s').
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.convergent import solve_contraction, solve_stationary
from jaxpomdp.problems.operators import Transition

_MASS_TOLERANCE = 1e-4  # A long-run distribution whose sum is further than this from 1 has not converged.


def discounted_values(
    transition: Transition,
    policy: Float[Array, "state action"],
    discount: Float[Array, ""],
    rewards: Float[Array, " state"],
    guess: Float[Array, " state"] | None = None,
) -> Float[Array, " state"]:
    """The expected discounted sum of `rewards` from each state, under the policy π: the solution of v = r + γPv.

    It is linear in `rewards`, can be differentiated, and is NaN if an iterative solve does not converge. A `guess` is
    for a caller that bounds the error by the residual: it is then given the best that was found, without derivatives.
    """
    if transition.explicit_chain:
        identity = jnp.eye(rewards.size, dtype=rewards.dtype)
        return jnp.linalg.solve(identity - discount * transition.chain(policy), rewards)

    def step(values: Float[Array, " state"]) -> Float[Array, " state"]:
        """γPv."""
        return discount * (policy * transition.expect(values)).sum(1)

    def transposed_step(occupancy: Float[Array, " state"]) -> Float[Array, " state"]:
        """γPᵀμ."""
        return discount * transition.propagate(occupancy[:, None] * policy)

    if guess is not None:
        return solve_contraction(step, transposed_step, rewards, guess).solution

    def operator(values: Float[Array, " state"]) -> Float[Array, " state"]:
        """(I − γP)v. The tangent of the linear `step` is `step` itself, in a form that JAX can transpose."""
        _, stepped = jax.jvp(step, (jnp.zeros_like(values),), (values,))
        return values - stepped

    return jax.lax.custom_linear_solve(
        operator,
        rewards,
        solve=lambda _, constant: solve_contraction(step, transposed_step, constant, constant).or_nan(),
        transpose_solve=lambda _, constant: solve_contraction(transposed_step, step, constant, constant).or_nan(),
    )


def limiting_distribution(
    transition: Transition, policy: Float[Array, "state action"], start: Float[Array, " state"]
) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
    """The long-run share of years in each state under the policy π, from a start distribution; and if it converged.

    It solves μ = Pᵀμ, which has many solutions if the chain has several closed classes. Let Π be the limit of the mean
    of I, Pᵀ, (Pᵀ)²..., so that the solution wanted is Π·start. Every correction that is added to the start has the
    form (I − Pᵀ)y, and Π(I − Pᵀ) = 0. So the solution that it reaches has μ = Πμ = Π·start, even in a periodic chain.
    """

    def step(distribution: Float[Array, " state"]) -> Float[Array, " state"]:
        return transition.propagate(distribution[:, None] * policy)

    solution, converged = solve_stationary(step, start)
    shares = jnp.maximum(solution, 0)  # Rounding can leave a transient state slightly below zero.
    return shares / shares.sum(), converged & (jnp.abs(shares.sum() - 1) < _MASS_TOLERANCE)
