"""Cheap true bounds for any POMDP without limits on change, to have in hand before a solver has even compiled.

**Lower.** A *blind policy* repeats one action a whatever is observed, so its value solves α_a = R(·, a) + γ·T(a)·α_a.

**Upper.** QMDP lets the manager see the state: q(s, a) = R(s, a) + γ Σ_s' T(a, s, s')·max_a' q(s', a').

Both backups are monotone, and move by γc when the values move by a constant c. So if a sweep changed no value by less
than δ, or by more than ρ, the fixed point lies between the swept values plus γδ/(1 − γ) and plus γρ/(1 − γ). That holds
after any number of sweeps; `general.informed` and `general.evaluation` give the proofs. With a horizon, one sweep for
each year is exact. A late survey changes neither bound, since a blind policy does not read it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.general.policy import GeneralPolicy
from jaxpomdp.solvers.stopping import Convergence

_WORK = 1e8  # Multiplications in one call, unless a single sweep needs more.
_SWEEP_OVERHEAD = 10  # What an expectation costs beyond its terms.
_MOST_SWEEPS = 1000


class Values(NamedTuple):
    """Values of each action in each state, from below and from above."""

    blind: Float[Array, "*year action state"]
    observed: Float[Array, "*year state action"]


class FirstBounds(NamedTuple):
    """The bounds, and what another call would start from."""

    swept: Values  # Without margins.
    certified: Values  # With them. The blind vectors satisfy α ≤ Bα, and the observed values are a corner bound.
    policy: GeneralPolicy
    convergence: Convergence


def brief_sweeps(problem: Problem) -> int:
    """How many backups over all states and actions take a fraction of a second."""
    work = problem.reward.size * (problem.transition.terms + _SWEEP_OVERHEAD)
    return int(min(max(_WORK / work, 1), _MOST_SWEEPS))


def _sweep(problem: POMDP, values: Values) -> Values:
    transition = problem.transition
    return Values(
        problem.reward.T + problem.discount * transition.expect_each(values.blind, indices(len(values.blind))),
        problem.reward + problem.discount * transition.expect(values.observed.max(1)),
    )


def _allowance(problem: POMDP, values: Values) -> Float[Array, ""]:
    """For rounding in one sweep, and in the sums at the start belief."""
    scale = jnp.maximum(jnp.abs(values.blind).max(), jnp.abs(values.observed).max()) + jnp.abs(problem.reward).max()
    return 2 * rounding_allowance(scale, len(problem.start))


def _result(problem: POMDP, swept: Values, certified: Values, years: int, finite: bool) -> FirstBounds:
    """`certified` has an axis of years. The manager sees any fully observed variables before the first action."""
    actions, _, observations = problem.observation.shape
    action: Int[Array, "year 1 action"] = jnp.broadcast_to(indices(actions), (years, 1, actions))
    stay = jnp.broadcast_to(action.mT, (years, actions, observations))
    policy = GeneralPolicy(certified.blind[:, None], action, finite, link=stay)
    first_year = Values(certified.blind[0], certified.observed[0])
    roots = problem.observation.split_start(problem.start)
    convergence = stopping.initial_convergence(problem, discounted_forever=not finite)._replace(
        lower=dot(roots, first_year.blind.T).max(1).sum(), upper=dot(roots, first_year.observed).max(1).sum()
    )
    return FirstBounds(swept, first_year, policy, convergence)


def _unnamed(problem: POMDP) -> POMDP:
    """Without its grids, whose names would be part of the program's key."""
    return eqx.tree_at(lambda pomdp: pomdp.grids, problem, None)


@jit()
def _improve(problem: POMDP, values: Values | None) -> FirstBounds:
    values = values or Values(problem.reward.T, problem.reward)
    sweeps = brief_sweeps(problem)
    before, swept = jax.lax.fori_loop(0, sweeps, lambda _, pair: (pair[1], _sweep(problem, pair[1])), (values, values))

    discount, allowance = problem.discount, _allowance(problem, swept)
    least_change = (swept.blind - before.blind).min(1, keepdims=True)
    largest_change = (swept.observed - before.observed).max()
    certified = Values(
        (swept.blind + (discount * least_change - allowance) / (1 - discount))[None],
        (swept.observed + (discount * largest_change + allowance) / (1 - discount))[None],
    )
    return _result(problem, swept, certified, years=1, finite=False)


def improve(problem: POMDP, previous: FirstBounds | None = None) -> FirstBounds:
    """A fraction of a second's sweeps, for an infinite horizon."""
    return _improve(_unnamed(problem), None if previous is None else previous.swept)


@jit("horizon")
def within_horizon(problem: POMDP, horizon: int) -> FirstBounds:
    """Backward induction. Each year's values are moved outwards by the allowance, so all earlier ones are bounds."""

    def year_before(values: Values, _: None) -> tuple[Values, Values]:
        swept = _sweep(problem, values)
        allowance = _allowance(problem, swept)
        certified = Values(swept.blind - allowance, swept.observed + allowance)
        return certified, certified

    zeros = jnp.zeros_like(problem.reward)
    first_year, by_year = jax.lax.scan(year_before, Values(zeros.T, zeros), length=horizon, reverse=True)
    return _result(problem, first_year, by_year, horizon, finite=True)
