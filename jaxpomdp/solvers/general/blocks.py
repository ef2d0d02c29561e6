"""The view of a POMDP whose manager always knows which of many small blocks the state is in.

`structure` builds it, and `views.View` says what each method computes.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import draw, indices, take
from jaxpomdp.numerics.loops import sum_over
from jaxpomdp.solvers.general.views import View

_MOST_UNROLLED = 4  # Terms that are written out fuse into one pass over memory, but each must be compiled.


def _sum_over_entries(term: Callable[..., Array], *tables: Array) -> Array:
    """Σ_i term(tables[0][i], tables[1][i], ...), without ever holding all the terms at once."""
    entries = len(tables[0])

    def entry(index: int) -> list[Array]:
        return [table[index] for table in tables]

    if entries <= _MOST_UNROLLED:
        return functools.reduce(jnp.add, (term(*entry(index)) for index in range(entries)))
    return sum_over(term, *tables)


class Blocks(View):
    """Sparse tables of the probabilities T(a, s, s')·O(a, s', z) that are not zero.

    Each is listed twice, so that values can be gathered backwards and beliefs forwards: once among the *outgoing*
    entries of its (s, a), and once among the *incoming* entries of its (a, edge, s'). Lists are padded with entries
    of probability zero. The last edge of each action has no entries, and pads `out_edges`.
    """

    states: Int[Array, "block state"]  # Each state's index in the problem; for padding, the number of states there.

    out_probability: Float[Array, "outgoing block action state"]
    out_slot: Int[Array, "outgoing block action state"]
    out_next_state: Int[Array, "outgoing block action state"]  # Within the edge's target.

    in_probability: Float[Array, "action incoming edge next_state"]
    in_state: Int[Array, "action incoming edge next_state"]  # Within the edge's source.

    def expect(self, values: Array) -> Array:
        block = indices(self.sizes.blocks)[:, None, None]
        action = indices(self.sizes.actions)[None, :, None]

        def term(probability: Array, slot: Array, next_state: Array) -> Array:
            next_block = self.target[action, self.out_edges[block, action, slot]]
            return probability * values[next_block, next_state]

        return _sum_over_entries(term, self.out_probability, self.out_slot, self.out_next_state).mT

    def posteriors(self, beliefs: Array, action: Array) -> Array:
        by_state = beliefs.mT
        source = self.source[action][:, None]

        def term(probability: Array, state: Array) -> Array:
            return probability[..., None] * by_state[source, state]

        return _sum_over_entries(term, self.in_probability[action], self.in_state[action]).mT

    def expect_by_edge(self, values: Array, action: Array) -> Array:
        blocks, states, _, edges = self.sizes
        edge = self.out_edges[indices(blocks)[None, :, None], action, self.out_slot[:, :, action]]
        probability = self.out_probability[:, :, action, :, None]
        terms = probability * values[self.target[action, edge], self.out_next_state[:, :, action]]
        zeros = jnp.zeros((edges, *values.shape[1:]), values.dtype)
        return zeros.at[edge, indices(states)[None, None, :]].add(terms)

    def posterior_along(self, beliefs: Array, action: Array, edge: Array) -> Array:
        prior = beliefs[indices(len(beliefs))[:, None, None], self.in_state[action, :, edge]]
        return (self.in_probability[action, :, edge] * prior).sum(1)

    def sample(self, block: Array, state: Array, action: Array, uniforms: Array) -> tuple[Array, Array]:
        entry = draw(self.out_probability[:, block, action, state].T.cumsum(1), uniforms[0])
        edge = self.out_edges[block, action, self.out_slot[entry, block, action, state]]
        return edge, self.out_next_state[entry, block, action, state]

    def continuation(self, action: Array, link: Array, vectors: Array) -> Array:
        blocks, nodes = action.shape
        block = indices(blocks)[:, None]
        target = self.target[action[..., None], self.out_edges[block, action]]

        # Each term reads vectors[target[block, node, slot], link[block, node, slot], next_state], by flat indices.
        first_slot = (block * nodes + indices(nodes)[None, :])[..., None] * self.slots
        vector_offsets = ((target * vectors.shape[1] + link) * self.sizes.states).ravel()
        flat_vectors = vectors.ravel()

        def term(probability: Array, slot: Array, next_state: Array) -> Array:
            node_probability = probability[block, action]
            offset = take(vector_offsets, first_slot + slot[block, action])
            return node_probability * take(flat_vectors, offset + next_state[block, action])

        return self.discount * _sum_over_entries(term, self.out_probability, self.out_slot, self.out_next_state)
