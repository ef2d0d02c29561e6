"""A POMDP as the general solver sees it, in terms of the blocks, edges and roots that the package's docstring defines.

`View` is the interface. `SingleBlock` implements it for any problem, and `blocks.Blocks` for one with many blocks.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxpomdp.numerics.arrays import dot, indices, normalise
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.numerics.loops import sum_over
from jaxpomdp.problems.models import POMDP


class Start(eqx.Module):
    """The start belief b₀, in terms of roots: beliefs that each lie in one block. With f for a first action,

        V*(b₀) = max_f [first_reward(f) + Σ_{roots r of f} weight(r)·V*(r)].

    This is exact, in either of two ways:

    - The block is known before the first action. The roots are b₀ given each value of the fully observed variables
      (b₀ itself, if there are none), and the weights are those values' probabilities. Nothing is decided before the
      roots, so f has a single dummy value, with no reward.
    - The block is known only after the first observation. Then this is the Bellman equation at b₀: the roots of f are
      its normalised posteriors, one for each observation z, weight = γ·P(z | b₀, f), and first_reward = b₀·R(·, f).

    No weight is negative, so the right side increases with each root's value. Upper bounds at the roots thus give an
    upper bound at b₀. Values that a policy earns from the roots give one that is earned from b₀, by taking the best f
    and then following that policy.
    """

    roots: Float[Array, "block root state"]  # Each sums to 1. Those that only pad the array have no weight.
    weight: Float[Array, "block root"]
    first_action: Int[Array, "block root"]  # The one that leads to each root.
    first_reward: Float[Array, " first_action"]

    @property
    def roots_per_block(self) -> int:
        return self.weight.shape[1]

    def root_values(self, vectors: Float[Array, "block node state"]) -> Float[Array, "block root"]:
        """The value of the best alpha vector at each root."""
        return dot(self.roots, vectors.mT).max(2)

    def q_values(self, root_values: Float[Array, "block root"]) -> Float[Array, " first_action"]:
        """The bracket above, for each first action."""
        return self.first_reward.at[self.first_action].add(self.weight * root_values)

    def value(self, root_values: Float[Array, "block root"]) -> Float[Array, ""]:
        """The value at b₀, without an allowance for rounding."""
        return self.q_values(root_values).max()

    def greedy_weights(self, root_values: Float[Array, "block root"]) -> Float[Array, "block root"]:
        """The weights of the roots that the best first action leads to, and zero for the others."""
        return jnp.where(self.first_action == self.q_values(root_values).argmax(), self.weight, 0)


class Sizes(NamedTuple):
    """The lengths of a view's axes, padding included."""

    blocks: int
    states: int  # In one block.
    actions: int
    edges: int  # Of one action, over all blocks.


class View(eqx.Module):
    """The rewards, the graph of blocks and edges, and the linear maps that move beliefs and values along it.

    Blocks are padded to one size, with states that have no reward and are never entered or left. Edges are padded
    with ones of probability zero. So padding adds nothing to any expectation.
    """

    reward: Float[Array, "block state action"]
    valid: Bool[Array, "block state"]  # False for padding.
    discount: Float[Array, ""]
    source: Int[Array, "action edge"]  # The block that each edge leaves.
    target: Int[Array, "action edge"]  # The block that it enters.
    out_edges: Int[Array, "block action slot"]  # The edges that leave each block.
    start: Start
    scale: int = eqx.field(static=True, default=1, kw_only=True)  # Multiplies the nodes that both bounds have room for.

    @property
    def sizes(self) -> Sizes:
        blocks, states, actions = self.reward.shape
        return Sizes(blocks, states, actions, self.source.shape[1])

    @property
    def slots(self) -> int:
        """The most edges that leave one block under one action."""
        return self.out_edges.shape[2]

    def allowance(self, values: Float[Array, "..."]) -> Float[Array, ""]:
        """η, the allowance for rounding in one backup of these values.

        A backup adds a reward to an average, which is summed over a block's states and then over its edges. The
        allowance is for the usual growth of error in such a sum, with a wide margin, and not for its worst case.
        """
        scale = jnp.abs(values).max() + jnp.abs(self.reward).max()
        return rounding_allowance(scale, self.sizes.states + self.slots)

    def at_target(self, by_block: Shaped[Array, "block ..."], action: Array) -> Shaped[Array, "#edge ..."]:
        """The entry of each edge's target. That of a single block is not copied, but left to broadcast."""
        return by_block if len(by_block) == 1 else by_block[self.target[action]]

    def sum_over_edges(self, by_edge: Float[Array, "edge ..."], action: Array) -> Float[Array, "block ..."]:
        """Σ_e, over the edges that leave each block."""
        blocks = self.sizes.blocks
        return by_edge.sum(0)[None] if blocks == 1 else jax.ops.segment_sum(by_edge, self.source[action], blocks)

    def by_slot(self, by_edge: Shaped[Array, "edge ..."], action: Array) -> Shaped[Array, "block slot ..."]:
        """The entries of the edges that leave each block."""
        return by_edge[self.out_edges[:, action]]

    @abc.abstractmethod
    def expect(self, values: Float[Array, "block state"]) -> Float[Array, "block state action"]:
        """Σ_s' T(a, s, s')·values(s')."""

    @abc.abstractmethod
    def posteriors(
        self, beliefs: Float[Array, "block belief state"], action: Array
    ) -> Float[Array, "edge belief state"]:
        """τ(b, a, e) for every edge e of one action, and every belief b of that edge's source."""

    @abc.abstractmethod
    def expect_by_edge(
        self, values: Float[Array, "block state column"], action: Int[Array, ""]
    ) -> Float[Array, "edge state column"]:
        """τ(δ_s, a, e)·values for each column: the part of its expectation from s that lies along each edge."""

    @abc.abstractmethod
    def posterior_along(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, " belief"], edge: Int[Array, " belief"]
    ) -> Float[Array, "belief state"]:
        """τ(b, a, e), where each belief has its own action and edge, and lies in that edge's source."""

    @abc.abstractmethod
    def sample(
        self,
        block: Int[Array, " replicate"],
        state: Int[Array, " replicate"],
        action: Int[Array, " replicate"],
        uniforms: Float[Array, "2 replicate"],
    ) -> tuple[Int[Array, " replicate"], Int[Array, " replicate"]]:
        """Draw an edge, and the next state within its target."""

    @abc.abstractmethod
    def continuation(
        self,
        action: Int[Array, "block node"],
        link: Int[Array, "block node slot"],
        vectors: Float[Array, "block next_node state"],
    ) -> Float[Array, "block node state"]:
        """γ Σ_e τ(δ_s, action[k], e)·vectors[link[k, e]], for each of these controller nodes k and each state s."""


class SingleBlock(View):
    """One block with an edge for every observation, computed through the problem's own operators.

    Here `posteriors`, `at_target`, `sum_over_edges` and `by_slot` also accept a different action for each belief.
    """

    problem: POMDP

    @classmethod
    def of(cls, problem: POMDP) -> Self:
        """The view of any problem. This can be traced."""
        actions, states, observations = problem.observation.shape
        unnormalised_roots = problem.observation.split_start(problem.start)[None]
        only_block = jnp.zeros((actions, observations), jnp.int32)
        weight = unnormalised_roots.sum(2)
        roots = normalise(jnp.where(weight[..., None] > 0, unnormalised_roots, 1))
        return cls(
            reward=problem.reward[None],
            valid=jnp.ones((1, states), bool),
            discount=problem.discount,
            source=only_block,
            target=only_block,
            out_edges=jnp.broadcast_to(indices(observations), (1, actions, observations)),
            start=Start(roots, weight, jnp.zeros(weight.shape, jnp.int32), jnp.zeros(1, weight.dtype)),
            problem=problem,
        )

    def _likelihoods(self, action: Array) -> Float[Array, "edge belief next_state"]:
        return self.problem.observation.likelihood(action.reshape(1, -1), indices(self.sizes.edges)[:, None])

    def by_slot(self, by_edge: Array, action: Array) -> Array:
        return by_edge[None]

    def expect(self, values: Array) -> Array:
        return self.problem.transition.expect(values[0])[None]

    def posteriors(self, beliefs: Array, action: Array) -> Array:
        return self.problem.transition.predict(beliefs[0], action)[None] * self._likelihoods(action)

    def expect_by_edge(self, values: Array, action: Array) -> Array:
        weighted = self._likelihoods(action) * values.swapaxes(1, 2)  # Axes: edge, column, next_state.
        expected = self.problem.transition.expect_each(weighted.reshape(-1, weighted.shape[2]), action)
        return expected.reshape(weighted.shape).mT

    def posterior_along(self, beliefs: Array, action: Array, edge: Array) -> Array:
        return self.problem.transition.predict(beliefs, action) * self.problem.observation.likelihood(action, edge)

    def sample(self, block: Array, state: Array, action: Array, uniforms: Array) -> tuple[Array, Array]:
        next_state = self.problem.transition.sample(action, state, uniforms[0])
        return self.problem.observation.sample(action, next_state, uniforms[1]), next_state

    def continuation(self, action: Array, link: Array, vectors: Array) -> Array:
        return continuation(self.problem, action[0], link[0], vectors[0])[None]


def continuation(
    problem: POMDP,
    action: Int[Array, " node"],
    link: Int[Array, "node observation"],
    vectors: Float[Array, "next_node state"],
) -> Float[Array, "node state"]:
    """γ Σ_s' T(a, s, s') Σ_z O(a, s', z)·vectors[link[k, z]](s'), for each controller node k and its action a."""

    def for_observation(observation: Array) -> Array:
        return problem.observation.likelihood(action, observation) * vectors[link[:, observation]]

    next_values = sum_over(for_observation, indices(link.shape[1]))
    return problem.discount * problem.transition.expect_each(next_values, action)


def dot_by_edge(
    posteriors: Float[Array, "edge belief state"], values: Float[Array, "#edge state column"]
) -> Float[Array, "edge belief column"]:
    """A matrix product for each edge, done as a single large one if all edges share their values."""
    if len(values) > 1:
        return dot(posteriors, values)
    edges, beliefs, states = posteriors.shape
    return dot(posteriors.reshape(-1, states), values[0]).reshape(edges, beliefs, -1)
