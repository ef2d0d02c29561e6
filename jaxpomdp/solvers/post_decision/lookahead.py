"""The upper bound from bumps, for any number of models and either lag.

A manager who is told the model does at least as well, so with qₘ for model m's part of a belief,

    W(q) ≤ Σₘ Wₘ(qₘ),

and `upper` bounds each Wₘ. Putting off that news tightens the bound, because until then one action must serve every
model. Let Q̄(b, a) be the sum of the models' bounds on the action a at the belief b, and b_z the posteriors of the root
of the first action a. Then

    V(b₀) ≤ max_a [b₀·R(·, a) + γ·Σ_z max_a' Q̄(b_z, a')].

That is worked out for the few most promising a. The others keep the weighted sum of the models' own roots.

With a lag the first survey follows the first action, and the bound is max_a Σ_z Q̄(b₀·O(·, z), a).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.arrays import dot
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import relaxation, upper
from jaxpomdp.solvers.post_decision.model import by_model, for_each_model, likelihoods_of, model_count, root_beliefs

_PROMISING_ROOTS = 16  # Each costs as much as refining one node in every model.


class BumpBound(NamedTuple):
    """The bound between rounds."""

    models: upper.UpperBound  # Its arrays have a first axis of models.
    bound: Float[Array, ""]  # On V(b₀): the least of all rounds so far.

    @property
    def is_full(self) -> Bool[Array, ""]:
        """Whether no model has room to refine another node."""
        return (self.models.relaxed.slots_used >= relaxation.CAPACITY).all()


def initialise(problem: POMDP, guess: Float[Array, " state"], bump_widths: Float[Array, " level"]) -> BumpBound:
    """No bound yet. `guess` is for the point masses' values, and need not be a bound."""
    models = for_each_model(
        lambda model, own_guess: upper.initialise(model, own_guess, bump_widths), problem, by_model(problem, guess)
    )
    return BumpBound(models, jnp.array(jnp.inf, guess.dtype))


def improve(problem: POMDP, previous: BumpBound, accuracy: Float[Array, ""]) -> BumpBound:
    """One round for each model, and then the bound on V(b₀)."""
    models = for_each_model(lambda model, own: upper.improve(model, own, accuracy), problem, previous.models)
    return BumpBound(models, jnp.minimum(previous.bound, _start_q_bounds(problem, models).max()))


def _start_q_bounds(problem: POMDP, models: upper.UpperBound) -> Float[Array, " action"]:
    """For each first action, a bound on every policy that begins with it."""

    def q_bounds(beliefs: Float[Array, "belief state"]) -> Float[Array, "belief action"]:
        return for_each_model(upper.q_bounds, problem, models, by_model(problem, beliefs)).sum(0)

    if problem.observation_lag:
        return q_bounds(problem.start[None, :] * likelihoods_of(problem)).sum(0)
    if model_count(problem) == 1:
        return models.start_q_bounds[0]

    told_at_once = dot(by_model(problem, problem.start).sum(1), models.start_q_bounds)
    _, promising = jax.lax.top_k(told_at_once, min(_PROMISING_ROOTS, told_at_once.size))
    posteriors = relaxation.posteriors_of(problem, root_beliefs(problem)[promising])
    root_bounds = q_bounds(posteriors).max(1).reshape(promising.size, -1).sum(1)
    # One more margin covers the rounding in these sums.
    told_later = dot(problem.start, problem.reward)[promising] + problem.discount * root_bounds + models.margin.max()
    return told_at_once.at[promising].min(told_later)
