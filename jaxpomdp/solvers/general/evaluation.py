"""Finite-state controllers, and the lower bound: a controller's value, with a proof that it is not too high.

A controller's node k takes the action a_k, and on observing the edge e moves to the node link(k, e). Its *backup* B
maps alpha vectors v, one for each node, to

    (Bv)_k(s) = R(s, a_k) + γ Σ_e τ(δ_s, a_k, e)·v_link(k, e).

B is monotone, and B(v + c) = Bv + γc for a constant c. So it is a contraction, whose fixed point v∞ holds the true
value of starting in each node and state. If some vectors α satisfy

    α ≤ Bα,                                                                         (1)

then α ≤ Bα ≤ B²α ≤ ... → v∞. From a belief b, starting in node k thus earns at least b·α_k, and so V*(b) is at least
that too. `evaluate` returns vectors that satisfy (1) for *any* controller, so how it was found does not matter.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import indices
from jaxpomdp.numerics.loops import repeat_while
from jaxpomdp.solvers.general.views import View

Vectors = Float[Array, "block node state"]

# These affect only how soon the sweeps converge, and so how much `evaluate` has to subtract.
_MOST_SWEEPS = 50_000
_PERIOD = 12  # A stage has a multiple of this many sweeps, so that cycles of 1, 2, 3, 4 or 6 years fit it exactly.
_YEARS_PER_PERIOD = 21  # Of effective horizon. A stage has one period up to γ = 0.95, and more as γ nears 1.
_STAGES_PER_JUMP = 3


class Controller(NamedTuple):
    """A finite-state controller, with the same number of nodes in each block."""

    action: Int[Array, "block node"]
    link: Int[Array, "block node slot"]  # The next node, within the target of the edge in that slot.
    # Of each edge, from the belief that the node was made for. For heuristics only.
    edge_probability: Float[Array, "block node slot"]

    @classmethod
    def blank(cls, view: View, nodes: int) -> Self:
        """Nodes that all take the first action, and lead to the first node."""
        link = jnp.zeros((view.sizes.blocks, nodes, view.slots), jnp.int32)
        return cls(link[..., 0], link, link.astype(jnp.float32))


class EvaluatedController(NamedTuple):
    """A controller, with vectors that satisfy (1)."""

    controller: Controller
    vectors: Vectors
    bound: Float[Array, ""]  # The lower bound at the start belief.


def backup_vectors(
    view: View,
    action: Int[Array, "block node"],
    link: Int[Array, "block node slot"],
    vectors: Float[Array, "block next_node state"],
) -> Vectors:
    """Bv, for the nodes with these actions and links, without an allowance for rounding."""
    reward = view.reward.mT[indices(len(action))[:, None], action]
    return reward + view.continuation(action, link, vectors)


class Sweep(NamedTuple):
    """The state of `sweep`, and its result."""

    vectors: Vectors
    largest_change: Float[Array, ""]


def sweep(
    view: View, controller: Controller, vectors: Vectors, batch_size: int, batches: Array, *, gauss_seidel: bool
) -> Sweep:
    """Back up the first batches of nodes in turn. With `gauss_seidel`, each batch reads the new vectors so far.

    A schedule that does not prune takes all batches at once, so each reads the old vectors. The proof allows either.
    """
    if not schedule.current().prunes:
        in_use = (indices(vectors.shape[1]) < batches * batch_size)[None, :, None]
        swept = jnp.where(in_use, backup_vectors(view, controller.action, controller.link, vectors), vectors)
        return Sweep(swept, jnp.abs(swept - vectors).max())

    def backup_batch(batch: Array, so_far: Sweep) -> Sweep:
        def in_batch(by_node: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(by_node, batch * batch_size, batch_size, 1)

        action = in_batch(controller.action)
        link = in_batch(controller.link)
        old = in_batch(so_far.vectors)
        new = backup_vectors(view, action, link, so_far.vectors if gauss_seidel else vectors)
        return Sweep(
            vectors=jax.lax.dynamic_update_slice_in_dim(so_far.vectors, new, batch * batch_size, 1),
            largest_change=jnp.maximum(so_far.largest_change, jnp.abs(old - new).max()),
        )

    return jax.lax.fori_loop(jnp.int32(0), batches, backup_batch, Sweep(vectors, jnp.zeros((), vectors.dtype)))


class _Iteration(NamedTuple):
    """The state of the Gauss-Seidel sweeps."""

    sweeps: Int[Array, ""]
    vectors: Vectors
    residual: Float[Array, ""]  # γδ in `evaluate`; infinite unless the vectors come straight from a sweep.


class _Stage(NamedTuple):
    """The state of the outer loop of `_iterate`, after a stage of sweeps."""

    iteration: _Iteration
    initial_vectors: Vectors  # Those that the stage began with.


def _iterate(
    view: View,
    controller: Controller,
    guess: Vectors,
    batch_size: int,
    batches: Int[Array, ""],
    accuracy: Float[Array, ""],
    allowance: Float[Array, ""],
) -> _Iteration:
    """Gauss-Seidel sweeps, until the residual implies the accuracy or is lost in rounding, or there have been too many.

    Heuristic: the sweeps come in stages of n. The error that lasts longest is in short cycles of the controller, where
    a stage shrinks it by γⁿ. If a stage changed the vectors by d, all later ones would add d·(γⁿ + γ²ⁿ + ...), which
    is d/(γ⁻ⁿ − 1). Every few stages, the vectors jump by that much. A sweep always follows a jump and measures the
    residual afresh, so a bad jump costs only time.
    """
    effective_horizon = 1 / (1 - view.discount)
    periods = jnp.clip(jnp.ceil(effective_horizon / _YEARS_PER_PERIOD).astype(jnp.int32), 1, _MOST_SWEEPS)
    stage_length = _PERIOD * periods
    unmeasured = jnp.full_like(effective_horizon, jnp.inf)

    def unfinished(iteration: _Iteration) -> Array:
        return (iteration.sweeps < _MOST_SWEEPS) & (iteration.residual > accuracy / effective_horizon + allowance)

    def sweep_once(iteration: _Iteration) -> _Iteration:
        swept = sweep(view, controller, iteration.vectors, batch_size, batches, gauss_seidel=True)
        return _Iteration(iteration.sweeps + 1, swept.vectors, swept.largest_change * view.discount)

    def run_stage(last: _Stage) -> _Stage:
        sweeps, vectors, _ = last.iteration
        jump_is_due = (sweeps > 0) & (sweeps % (_STAGES_PER_JUMP * stage_length) == 0)
        jump = jnp.where(jump_is_due, 1 / (view.discount ** -stage_length.astype(effective_horizon.dtype) - 1), 0)
        vectors = vectors + jump * (vectors - last.initial_vectors)

        def stage_unfinished(iteration: _Iteration) -> Array:
            return (iteration.sweeps < sweeps + stage_length) & unfinished(iteration)

        return _Stage(repeat_while(stage_unfinished, sweep_once, _Iteration(sweeps, vectors, unmeasured)), vectors)

    initial = _Stage(_Iteration(jnp.int32(0), guess, unmeasured), guess)
    return jax.lax.while_loop(lambda stage: unfinished(stage.iteration), run_stage, initial).iteration


def evaluate(
    view: View, controller: Controller, guess: Vectors, batch_size: int, batches: Array, accuracy: Float[Array, ""]
) -> EvaluatedController:
    """Evaluate the first batches of nodes, which must link only to each other. The guess affects only the time taken.

    **The residual.** Let the last Gauss-Seidel sweep end at v, having changed no value by more than δ. It computed each
    v_k, to within η, as (Bw)_k for some w that mixes v with the vectors before the sweep. Any such w is within δ of v,
    so (Bw)_k is within γδ of (Bv)_k. Hence, with no need for another sweep to measure it,

        Bv ≥ v − γδ − η.

    **The shift.** Take α = v − c, with c ≥ (γδ + η)/(1 − γ). Then α satisfies (1), converged or not:

        Bα = Bv − γc ≥ v − (γδ + η) − γc ≥ v − c = α.

    c has a second η, for rounding in this subtraction and in the sums that give the bound at the start.

    **The other nodes** get a constant m, which is at most min R/(1 − γ) and at most every other value. They satisfy (1)
    too, whatever their actions and links: Bα ≥ min R + γm ≥ m.
    """
    effective_horizon = 1 / (1 - view.discount)
    largest_allowance = view.allowance(view.reward * effective_horizon)  # η for the largest values that can occur.
    _, vectors, residual = _iterate(view, controller, guess, batch_size, batches, accuracy, largest_allowance)

    is_evaluated = (indices(guess.shape[1]) < batches * batch_size)[None, :, None]
    vectors = jnp.where(is_evaluated, vectors, 0)  # The other nodes' guesses must not inflate η.
    vectors = vectors - (residual + 2 * view.allowance(vectors)) * effective_horizon

    worst_value = view.reward.min() * effective_horizon - largest_allowance * effective_horizon
    vectors = jnp.where(is_evaluated, vectors, jnp.minimum(vectors.min(), worst_value))

    # From each root, start in the node whose vector is best there. `views.Start` carries those values back to b₀.
    return EvaluatedController(controller, vectors, view.start.value(view.start.root_values(vectors)))
