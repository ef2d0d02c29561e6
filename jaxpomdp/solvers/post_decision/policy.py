"""The policy of a post-decision POMDP: greedy on the certified vectors of a finite-state controller.

Each action a and node k give an alpha vector, α[a, k](s) = R(s, a) + γ·β⁻[k](e(s, a)). Let L(b) be
the largest b·α[a, k]; the lower bound is at most L(b₀). The policy tracks the belief and takes the
action of the best alpha vector, rather than follow the controller's own moves.

It earns at least L. Let (a, k) be best at b, and b_z the posteriors of shift_a(b). `controller`
shows that β⁻ ≤ Bβ⁻, and B continues with the pair (a_z, k_z) that node k chooses on z, so

    L(b) ≤ b·R(·, a) + γ·Σ_z b_z·α[a_z, k_z] ≤ b·R(·, a) + γ·Σ_z L(b_z).

The right side is one year of the greedy policy, followed by L. Repeating the step replaces L by
the greedy policy's own value. This needs only the pairs that the controller uses, and that nodes
in use move only to nodes in use, which `lower` ensures.

A lag or limits change only the set of vectors. Under limits, L takes those of this year's phase
whose action is allowed. With a lag, node k has one vector, Σ_z O(s, z)·α[a, k_z](s), and the start
has another. With a choice of surveys, a must pay for the survey of k. In each case the pair that the
controller continues with is among next year's.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.numerics.convergent import adjoint
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import POMDP, is_restricted
from jaxpomdp.problems.policies import ControllerTables
from jaxpomdp.solvers.policy import AlphaVectors, Record, SolvedPolicy
from jaxpomdp.solvers.post_decision import regimes, search
from jaxpomdp.solvers.post_decision.controller import Controller, back_up, before_survey, evaluate
from jaxpomdp.solvers.post_decision.model import first_likelihoods, quota_of, survey_count, transition_of


class _Options(NamedTuple):
    """The alpha vectors of a problem with a lag or limits, where each has its own action."""

    vectors: Float[Array, "option state"]
    action: Int[Array, " option"]
    phase: Int[Array, " option"]  # Of the years in which it may be taken.
    in_use: Bool[Array, " option"]


class PostDecisionPolicy(SolvedPolicy):
    """A controller, its certified vectors, and how it starts."""

    controller: Controller
    vectors: Float[Array, "node state"]  # β⁻, over post-decision states.
    node_count: Int[Array, ""]  # Nodes in use; the rest are padding.
    first_action: Int[Array, ""]
    first_node: Int[Array, " first_observation"]  # Entered after the first action. Without a lag there is one.
    bound: Float[Array, ""]  # On the value of the start belief, from below.

    def act(
        self, problem: POMDP, beliefs: Float[Array, "belief state"], year: Array | int, allowed: ActionRange | None
    ) -> Int[Array, " belief"]:
        if survey_count(problem) > 1:
            return self._act_with_choice(problem, beliefs)
        if not is_restricted(problem):
            return search.greedy_actions(problem, self.vectors, self.node_count, beliefs)
        options = self._options(problem)
        phases, _, _ = regimes.shape(problem)
        is_option = (options.in_use & (options.phase == year % phases))[None, :]
        if allowed is not None:
            is_option &= allowed.holds(options.action)
        # Shortfalls from the envelope rank as the vectors do, and lose less in a lower precision.
        shortfall = (options.vectors - options.vectors.max(0, keepdims=True)).astype(beliefs.dtype)
        return options.action[argmax(jnp.where(is_option, dot(beliefs, shortfall.T), -jnp.inf))]

    def _act_with_choice(self, problem: POMDP, beliefs: Float[Array, "belief state"]) -> Int[Array, " belief"]:
        """The best quota before each survey, and then the best of those."""
        transition, in_use = transition_of(problem), indices(len(self.vectors)) < self.node_count
        quotas = transition.shape[0]

        def best_with(survey: Int[Array, ""], reward: Float[Array, "quota state"]) -> tuple[Array, Array]:
            is_own = in_use & (self.controller.regime == survey)
            vectors = jnp.where(is_own[:, None], self.vectors, self.vectors[argmax(is_own)][None, :])
            always = eqx.tree_at(lambda pomdp: (pomdp.transition, pomdp.reward), problem, (transition, reward.T))
            quota = search.greedy_actions(always, vectors, self.node_count, beliefs)
            future = dot(transition.to_post_states(beliefs, quota), vectors.T).max(1)
            value = (beliefs * reward[quota]).sum(1) + problem.discount * future
            return survey * quotas + quota, jnp.where(is_own.any(), value, -jnp.inf)

        rewards = problem.reward.T.reshape(survey_count(problem), quotas, -1)
        actions, values = for_each(best_with, indices(len(rewards)), rewards)
        return actions[argmax(values.T), indices(len(beliefs))]

    def _options(self, problem: POMDP) -> _Options:
        in_use = indices(len(self.vectors)) < self.node_count
        phase, _, last_action = regimes.parts(problem, self.controller.regime)
        if not problem.observation_lag:
            phases, _, _ = regimes.shape(problem)
            return _Options(_alpha(problem, last_action, self.vectors), last_action, (phase - 1) % phases, in_use)
        return _Options(
            jnp.vstack([before_survey(problem, self.controller, self.vectors), self.start_vector(problem)]),
            jnp.append(self.controller.action[:, 0], self.first_action),
            jnp.append(phase, 0),
            jnp.append(in_use, True),
        )

    def _start_vector(self, problem: POMDP, vectors: Float[Array, "node state"]) -> Float[Array, " state"]:
        """The value in each state of the first action, followed by the first node."""
        action = jnp.broadcast_to(self.first_action, self.first_node.shape)
        return (first_likelihoods(problem) * _alpha(problem, action, vectors[self.first_node])).sum(0)

    def start_vector(self, problem: POMDP) -> Float[Array, " state"]:
        return self._start_vector(problem, self.vectors)

    def tables(self, problem: POMDP) -> ControllerTables:
        action, next_node, _ = self.controller
        start_row = jnp.zeros_like(action[:1])
        if not problem.observation_lag:
            first_nodes = start_row + self.first_node[None, :]
            return ControllerTables(
                jnp.vstack([action, start_row + self.first_action]), jnp.vstack([next_node, first_nodes])
            )
        # A survey comes a year late, so the node that it leads to acts at once. One more node waits for the first.
        next_node = jnp.vstack([next_node, self.first_node, start_row + len(action)])
        return ControllerTables(jnp.append(action[:, 0], self.first_action)[next_node], next_node)

    def revalued(self, problem: POMDP, guess: Array, accuracy: Float[Array, ""]) -> Self:
        vectors, margin = evaluate(problem, self.controller, guess, accuracy)
        bound = dot(problem.start, self._start_vector(problem, vectors)) - margin
        return eqx.tree_at(lambda policy: (policy.vectors, policy.bound), self, (vectors - margin, bound))

    def occupancy(self, problem: POMDP) -> Float[Array, "node state"]:
        unrewarded = eqx.tree_at(lambda pomdp: pomdp.reward, problem, jnp.zeros_like(problem.reward))
        return adjoint(
            lambda vectors: dot(problem.start, self._start_vector(problem, vectors)),
            lambda vectors: back_up(unrewarded, self.controller, vectors),
            self.vectors,
        )

    def evaluate(self, problem: POMDP, occupancy: Float[Array, "node state"]) -> Float[Array, ""]:
        residual = back_up(problem, self.controller, self.vectors) - self.vectors
        return dot(problem.start, self.start_vector(problem)) + (occupancy * residual).sum()

    def alpha_vectors(self, problem: POMDP, observed_values: int) -> AlphaVectors:
        # The bound rests only on the pairs of an action and a node that the controller uses, so the rest are left out.
        count = int(self.node_count)
        actions = np.append(self.controller.action[:count], self.first_action)
        nodes = np.append(self.controller.next_node[:count], self.first_node)
        action, node = np.unique(np.stack([actions, nodes], 1), axis=0).T
        vectors = np.asarray(_alpha(problem, jnp.asarray(action), self.vectors[node]))
        return AlphaVectors.from_all_states(vectors, action, observed_values)

    def record(self) -> Record:
        by_node = {
            "node_action": self.controller.action,
            "node_link": self.controller.next_node,
            "node_vectors": self.vectors,
            "node_regime": self.controller.regime,
        }
        return Record(
            {"first_node": np.squeeze(self.first_node).tolist(), "first_action": int(self.first_action)},
            {name: np.asarray(array)[: int(self.node_count)] for name, array in by_node.items()},
        )

    @classmethod
    def restore(cls, record: Record) -> Self | None:
        header, arrays = record
        if "first_action" not in header:
            return None
        node_count = len(arrays["node_vectors"])
        arrays = {"node_regime": np.zeros(node_count, np.int32)} | arrays  # Earlier files may have none.

        def padded(name: str) -> Array:
            """The search takes whole blocks of nodes, so copies of node 0 fill the last."""
            padding = np.repeat(arrays[name][:1], -node_count % search.BLOCK, 0)
            return jnp.asarray(np.concatenate([arrays[name], padding]))

        return cls(
            controller=Controller(padded("node_action"), padded("node_link"), padded("node_regime")),
            vectors=padded("node_vectors"),
            node_count=jnp.int32(node_count),
            first_action=jnp.int32(header["first_action"]),
            first_node=jnp.asarray(np.array(header["first_node"], np.int32, ndmin=1)),
            bound=jnp.asarray(arrays["lower"]),
        )


def _alpha(problem: POMDP, action: Int[Array, " row"], vectors: Float[Array, "row state"]) -> Float[Array, "row state"]:
    """α(s) = R(s, a) + γ·β(e(s, a)), for each row's action and vector."""
    future = transition_of(problem).after_actions(vectors, quota_of(problem, action))
    return problem.reward.T[action] + problem.discount * future
