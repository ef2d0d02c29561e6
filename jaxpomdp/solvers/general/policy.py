"""The policy that the general solver returns: at each belief, take the action of the highest alpha vector.

This is not the controller that was evaluated, since it picks a node afresh each year, but it earns the same bound. Let
V(b) = max_k b·α_k, and let k be the best node at b. The vectors satisfy α ≤ Bα (see `evaluation`), so

    V(b) ≤ b·R(·, a_k) + γ Σ_e τ(b, a_k, e)·α_link(k, e) ≤ b·R(·, a_k) + γ Σ_e V(τ(b, a_k, e)).

Applying this again at each posterior, year after year, shows that the policy earns at least V(b). With a horizon, the
same holds with each year's own vectors.

With blocks, a vector is extended to the states outside its block by a constant, which is no higher than any vector's
value or any policy's. So the extended vector is still a lower bound, and within a block it beats none of that block's.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import argmax, contract, dot, indices
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.convergent import adjoint
from jaxpomdp.numerics.linear import fixed_point, rounding_allowance
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.policies import ControllerTables
from jaxpomdp.solvers.general.views import continuation
from jaxpomdp.solvers.policy import AlphaVectors, Record, SolvedPolicy


class FirstStep(NamedTuple):
    """One more alpha vector, over all of the problem's states, for a start belief that need not lie in one block."""

    vector: Float[Array, " problem_state"]
    action: Int[Array, ""]


class GeneralPolicy(SolvedPolicy):
    """Alpha vectors with their actions. Where a node is a single index, it counts through the blocks in turn."""

    vectors: Float[Array, "year block node state"]
    action: Int[Array, "year block node"]
    finite: bool = eqx.field(static=True, default=False)  # If not, there is one year, which repeats.

    # Only with a single block. It makes the nodes a controller, which is what gradients differentiate.
    link: Int[Array, "year node observation"] | None = None
    first_node: Int[Array, " group"] | None = None  # For each root. By default, the node that is best there.

    # Only with blocks.
    states: Int[Array, "block state"] | None = None  # As in `Blocks`.
    outside_value: Float[Array, " year"] | None = None  # Of every vector, in the states outside its block.
    first_step: FirstStep | None = None  # Only if the block is not known before the first action.

    def full_vectors(
        self, node: Int[Array, " vector"], problem_states: int, year: Array | int = 0
    ) -> Float[Array, "vector problem_state"]:
        """These nodes' vectors, over all of the problem's states."""
        block, node_in_block = jnp.divmod(node, self.action.shape[2])
        vectors = self.vectors[year, block, node_in_block]
        if self.states is None or self.outside_value is None:
            return vectors
        outside = jnp.full((node.size, problem_states), self.outside_value[year])
        return outside.at[indices(node.size)[:, None], self.states[block]].set(vectors, mode="drop")  # Drops padding.

    def best_node(self, beliefs: Float[Array, "belief problem_state"], year: Array | int = 0) -> Int[Array, " belief"]:
        """The node whose vector is highest at each belief, searched in the beliefs' precision."""
        vectors = self.vectors[year]
        # The shortfalls from a block's envelope rank as its vectors do, and lose less in a lower precision.
        envelope = vectors.max(1, keepdims=True)
        shortfall = vectors - envelope
        if self.states is None or self.outside_value is None:
            return argmax(dot(beliefs, shortfall[0].T.astype(beliefs.dtype)))

        # With b' for the part of b in α's block: b·α = b'·shortfall + b'·(envelope − outside_value) + outside_value.
        # The letters are n: belief, b: block, k: node, s: state.
        beliefs_by_block = jnp.pad(beliefs, ((0, 0), (0, 1)))[:, self.states]  # Padding reads the extra zero.
        node_scores = contract("nbs,bks->nbk", beliefs_by_block, shortfall.astype(beliefs.dtype))
        above_outside = (envelope[:, 0] - self.outside_value[year]).astype(beliefs.dtype)
        block = argmax(node_scores.max(2) + contract("nbs,bs->nb", beliefs_by_block, above_outside))
        return block * vectors.shape[1] + argmax(node_scores[indices(block.size), block])

    @property
    def horizon(self) -> float:
        return len(self.action) if self.finite else float("inf")

    def act(self, problem: POMDP, beliefs: Array, year: Array | int, allowed: ActionRange | None) -> Array:
        year = jnp.minimum(year, len(self.action) - 1)
        node = self.best_node(beliefs, year)
        action = self.action[year].ravel()[node]
        if self.first_step is None:
            return action
        # The first step competes like any other vector, in any year.
        advantage = self.first_step.vector[None, :] - self.full_vectors(node, beliefs.shape[1])
        first_step_is_better = (beliefs * advantage.astype(beliefs.dtype)).sum(1) > 0
        return jnp.where(first_step_is_better, self.first_step.action, action)

    def _controller(self) -> tuple[Int[Array, " node"], Int[Array, "node observation"]]:
        """The actions and the links of a policy that has a single block and no horizon."""
        assert self.link is not None
        return self.action[0, 0], self.link[0]

    def first_nodes(self, problem: POMDP) -> Int[Array, " group"]:
        """The node that the controller starts in, for each root."""
        if self.first_node is not None:
            return self.first_node
        return argmax(dot(problem.observation.split_start(problem.start), self.vectors[0, 0].T))

    def _start_vector(self, problem: POMDP, values: Float[Array, "node state"]) -> Float[Array, " state"]:
        """Each state's value in the node that its root starts in."""
        in_group = problem.observation.split_start(jnp.ones_like(problem.start))
        return (in_group * values[self.first_nodes(problem)]).sum(0)

    def start_vector(self, problem: POMDP) -> Array:
        return self._start_vector(problem, self.vectors[0, 0])

    def tables(self, problem: POMDP) -> ControllerTables:
        action, link = self._controller()
        first_nodes = self.first_nodes(problem)
        next_node = jnp.vstack([link, first_nodes.repeat(link.shape[1] // first_nodes.size)])
        return ControllerTables(action[next_node], next_node)

    def revalued(self, problem: POMDP, guess: Array, accuracy: Array) -> Self:
        action, link = self._controller()
        effective_horizon = 1 / (1 - problem.discount)
        vectors, residual = fixed_point(
            lambda values: continuation(problem, action, link, values),
            problem.reward.T[action],
            guess[0, 0],
            accuracy / effective_horizon,
        )
        # If Bv ≥ v − ρ, then α = v − ρ/(1 − γ) has α ≤ Bα, as `evaluation` requires.
        _, states, observations = problem.observation.shape
        rounding = rounding_allowance(jnp.abs(vectors).max() + jnp.abs(problem.reward).max(), states + observations)
        margin = (jnp.maximum(-residual.min(), 0) + rounding) * effective_horizon
        return dataclasses.replace(self, vectors=(vectors - margin)[None, None], first_node=self.first_nodes(problem))

    def occupancy(self, problem: POMDP) -> Array:
        vectors = self.vectors[0, 0]
        action = self.action[0, 0]
        link = self.link
        if self.finite or link is None:  # `evaluate` has no use for it.
            return jnp.zeros((), vectors.dtype)
        return adjoint(
            lambda values: dot(problem.start, self._start_vector(problem, values)),
            lambda values: continuation(problem, action, link[0], values),
            vectors,
        )

    def evaluate(self, problem: POMDP, occupancy: Array) -> Array:
        if self.link is None:
            raise NotImplementedError('this policy is no controller; solve with method="general" to differentiate it')
        vectors = self.vectors[0, 0]
        action = self.action[:, 0]
        if not self.finite:
            # V = start·v + μ·(Bv − v), as in `SolvedPolicy.evaluate`.
            backed_up = _backup(problem, action[0], self.link[0], vectors)
            return dot(problem.start, self.start_vector(problem)) + (occupancy * (backed_up - vectors)).sum()

        # With a horizon, backward induction evaluates the controller exactly.
        def year_before(next_values: Array, nodes: tuple[Array, Array]) -> tuple[Array, None]:
            year_action, year_link = nodes
            return _backup(problem, year_action, year_link, next_values), None

        values, _ = jax.lax.scan(year_before, 0 * vectors, (action, self.link), reverse=True)
        return dot(problem.start, self._start_vector(problem, values))

    def alpha_vectors(self, problem: POMDP, observed_values: int) -> AlphaVectors:
        by_block = AlphaVectors(np.asarray(self.vectors[0]), np.asarray(self.action[0]))
        if observed_values > 1 and self.states is not None:  # The blocks are the fully observed variables' values.
            return by_block
        node = by_block.distinct()
        problem_states = len(problem.start)
        checks.check_memory("the policy's vectors", node.size * problem_states, 6, "use jp.save")
        vectors = np.asarray(_full_vectors(self, jnp.asarray(node), problem_states=problem_states))
        action = by_block.action.ravel()[node]
        if self.first_step is not None:
            vectors = np.concatenate([np.asarray(self.first_step.vector)[None], vectors])
            action = np.append(self.first_step.action, action)
        return AlphaVectors.from_all_states(vectors, action, observed_values)

    def record(self) -> Record:
        arrays = {
            "node_action": self.action,
            "node_link": self.link,
            "node_vectors": self.vectors,
            "first_nodes": self.first_node,
            "block_states": self.states,
            "outside": self.outside_value,
        }
        if self.first_step is not None:
            arrays["opening_vector"] = self.first_step.vector
            arrays["opening_action"] = self.first_step.action
        return Record({"finite": self.finite}, {name: array for name, array in arrays.items() if array is not None})

    @classmethod
    def restore(cls, record: Record) -> Self | None:
        if "finite" not in record.header:
            return None

        def required(name: str) -> Array:
            return jnp.asarray(record.arrays[name])

        def optional(name: str) -> Array | None:
            return required(name) if name in record.arrays else None

        has_first_step = "opening_vector" in record.arrays
        return cls(
            vectors=required("node_vectors"),
            action=required("node_action"),
            finite=record.header["finite"],
            link=optional("node_link"),
            first_node=optional("first_nodes"),
            states=optional("block_states"),
            outside_value=optional("outside"),
            first_step=FirstStep(required("opening_vector"), required("opening_action")) if has_first_step else None,
        )


_full_vectors = jit("problem_states", work="brief")(GeneralPolicy.full_vectors)


def first_step_for(problem: POMDP, policy: GeneralPolicy, action: Int[Array, ""]) -> FirstStep:
    """The point-based backup of the start belief b₀ for this action a, over all of the problem's states:

        α(s) = R(s, a) + γ Σ_s' T(a, s, s') Σ_z O(a, s', z)·α_k(z)(s'),

    where k(z) is the policy's best node at the posterior of b₀ after z. Those posteriors are the roots of a, so b₀·α is
    the value that `views.Start` gives to a. As a backup of the other vectors, α satisfies α ≤ Bα as they do.
    """
    predicted = problem.transition.predict(problem.start[None], action[None])

    def add_observation(total: Array, observation: Array) -> tuple[Array, None]:
        likelihood = problem.observation.likelihood(action[None], observation[None])
        node = policy.best_node(predicted * likelihood)
        return total + likelihood * policy.full_vectors(node, predicted.size), None

    next_values, _ = jax.lax.scan(add_observation, jnp.zeros_like(predicted), indices(problem.observation.shape[2]))
    vector = problem.reward[:, action] + problem.discount * problem.transition.expect_each(next_values, action[None])[0]
    return FirstStep(vector, action)


def _backup(
    problem: POMDP,
    action: Int[Array, " node"],
    link: Int[Array, "node observation"],
    vectors: Float[Array, "node state"],
) -> Float[Array, "node state"]:
    """The controller's backup Bv, through the problem's own operators, so that it can be differentiated."""
    return problem.reward.T[action] + continuation(problem, action, link, vectors)
