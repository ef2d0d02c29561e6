"""Implicit differentiation of solutions.

The solver runs on a problem that carries no derivatives. Each `attach_*` function then returns the solver's
figures unchanged, with the derivative that they have if the policy is held fixed. That takes one more linear
solve, however many iterations the solver took. Where the policy is optimal, and stays so under a small change, it
is the derivative of the optimal value.

A *tangent* is JAX's name for a small change, written δ here. A problem's tangent has the problem's own structure.
The rest of the notation is in `__init__`.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems import chains
from jaxpomdp.problems.models import MDP, POMDP
from jaxpomdp.solvers import dynamic
from jaxpomdp.solvers.policy import SolvedPolicy


def _policy_backup(mdp: MDP, policy: Int[Array, " state"], values: Float[Array, " state"]) -> Float[Array, " state"]:
    """T_π v."""
    return dynamic.at_policy(mdp.reward + mdp.discount * mdp.transition.expect(values), policy)


@jax.custom_jvp
def attach_values(
    mdp: MDP, policy: Int[Array, "*year state"], values: Float[Array, "*year state"]
) -> Float[Array, "*year state"]:
    """Return `values`, with the derivative of the policy's value."""
    return values


@jit()
def _values_tangent(
    mdp: MDP, policy: Int[Array, "*year state"], values: Float[Array, "*year state"], mdp_tangent: MDP
) -> Float[Array, "*year state"]:
    if policy.ndim == 1:
        # From v = T_π v follows δv = (δT_π)v + γ·P_π·δv: the policy's value, were its rewards (δT_π)v.
        _, backup_tangent = jax.jvp(lambda mdp: _policy_backup(mdp, policy, values), (mdp,), (mdp_tangent,))
        return dynamic.evaluate_policy(mdp, policy, backup_tangent)

    # With a horizon, the values are a finite chain of backups, which is differentiated as it stands.
    def values_by_year(mdp: MDP) -> Array:
        def back_up(later_values: Array, actions: Array) -> tuple[Array, Array]:
            backed_up = _policy_backup(mdp, actions, later_values)
            return backed_up, backed_up

        _, by_year = jax.lax.scan(back_up, jnp.zeros_like(values[0]), policy, reverse=True)
        return by_year

    _, tangent = jax.jvp(values_by_year, (mdp,), (mdp_tangent,))
    return tangent


@attach_values.defjvp
def _attach_values_jvp(primals: tuple[MDP, Array, Array], tangents: tuple[MDP, Any, Any]) -> tuple[Array, Array]:
    mdp, policy, values = primals
    mdp_tangent, _, _ = tangents
    values = attach_values(mdp, policy, values)  # The tangent depends on them, so higher derivatives need theirs.
    return values, _values_tangent(mdp, policy, values, mdp_tangent)


@jax.custom_jvp
def attach_gain(
    mdp: MDP, policy: Int[Array, " state"], values: Float[Array, " state"], estimates: Float[Array, " estimate"]
) -> Float[Array, " estimate"]:
    """Return `estimates` of the gain, such as its bounds, each with the derivative of the policy's gain."""
    return estimates


@jit()
def _gain_tangent(
    mdp: MDP, policy: Int[Array, " state"], values: Float[Array, " state"], mdp_tangent: MDP
) -> Float[Array, ""]:
    """δg = μ·(δr + δP·h), where μ is the policy's long-run distribution from a uniform start.

    Differentiate g + h = r + P·h, and multiply by μ. Since μ·P = μ, the terms in δh cancel.
    It is NaN if μ is not found.
    """

    def backup(mdp: MDP) -> Array:
        return dynamic.at_policy(mdp.reward + mdp.transition.expect(values), policy)

    action_probabilities = jax.nn.one_hot(policy, mdp.reward.shape[1], dtype=values.dtype)
    uniform = jnp.full_like(values, 1 / values.size)
    distribution, converged = chains.limiting_distribution(mdp.transition, action_probabilities, uniform)
    _, backup_tangent = jax.jvp(backup, (mdp,), (mdp_tangent,))
    return (jnp.where(converged, distribution, jnp.nan) * backup_tangent).sum()


@attach_gain.defjvp
def _attach_gain_jvp(primals: tuple[MDP, Array, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    mdp, policy, values, estimates = primals
    mdp_tangent, *_ = tangents
    return estimates, jnp.full(estimates.shape, _gain_tangent(mdp, policy, values, mdp_tangent))


@jax.custom_jvp
@jit()
def _occupancy(problem: POMDP, policy: SolvedPolicy) -> Float[Array, "node state"]:
    """The policy's occupancy. Only a second derivative would differentiate it, and that is refused."""
    return policy.occupancy(problem)


@_occupancy.defjvp
def _occupancy_jvp(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError("a POMDP's value has first derivatives only; take differences of them for more")


@jax.custom_jvp
def attach_bounds(problem: POMDP, policy: SolvedPolicy, bounds: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Return both bounds, each with the derivative of the controller's value (see `SolvedPolicy.evaluate`)."""
    return bounds


@jit()
def _bounds_tangent(
    problem: POMDP, policy: SolvedPolicy, occupancy: Float[Array, "node state"], problem_tangent: POMDP
) -> Float[Array, " 2"]:
    # One gradient serves every direction, which makes forward mode as cheap as reverse.
    gradient = jax.grad(policy.evaluate, allow_int=True)(problem, occupancy)
    leaves = zip(jax.tree.leaves(gradient), jax.tree.leaves(problem_tangent), strict=True)
    # Integer leaves, such as a sparse matrix's columns, have the empty tangent type `float0`.
    value_tangent = sum((slope * tangent).sum() for slope, tangent in leaves if slope.dtype != jax.dtypes.float0)
    return jnp.full(2, value_tangent)


@attach_bounds.defjvp
def _attach_bounds_jvp(
    primals: tuple[POMDP, SolvedPolicy, Array], tangents: tuple[POMDP, Any, Any]
) -> tuple[Array, Array]:
    problem, policy, bounds = primals
    problem_tangent, _, _ = tangents
    return bounds, _bounds_tangent(problem, policy, _occupancy(problem, policy), problem_tangent)
