"""The lower bound: point-based backups along simulated runs, last year first.

A *plan* is an action a and, for each of its edges, the plan to follow next. Its vector is made from theirs,

    α = R(·, a) + γ Σ_e M_eᵀ·α_e − η,

and never changes. The first plans are the blind policies. So any set of plans that holds the successors of all its
members satisfies α ≤ Bα, as `general.evaluation` requires. Which plans are made, and kept for searching, is heuristic.
"""

import dataclasses
import weakref

import numpy as np
from jaxtyping import Float

from jaxpomdp.solvers.search.model import BlockModel, draw
from jaxpomdp.solvers.search.upper import BeliefGraph

_LEAST_GAIN = 1e-3  # As a share of the gap at the start. A plan is kept if it gains this much at its belief.
_LEAST_GAP = 0.01  # Likewise: a run ends once what it could still gain is less than this.
_MOST_YEARS = 200
_TRACE = 1e-12  # Every state gets this much probability, so that edges which cannot follow get a sensible plan too.
_DEVIATION_RATE = 0.08  # Each year's chance that a run leaves the best plan.
_SPELL_SHARE = 0.5  # Of those deviations, which are spells of acting as if the state were seen, not one random action.
_RETURN_RATE = 0.15  # Each year's chance that such a spell ends.
_GUIDED_SHARE = 0.5  # Of the runs, which follow the upper bound's policy for as far as its graph goes.
_FORGOTTEN_SHARE = 0.6  # A plan is no longer searched if it was last of use in this first share of the backups.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A blind policy has no successors listed: it goes on with the same action in any block."""

    block: int
    action: int
    vector: Float[np.ndarray, " state"]
    successors: tuple["Plan", ...] = ()


class _Library:
    """The plans of one block that are searched, with a copy of their vectors in float32."""

    def __init__(self, blind: list[Plan]) -> None:
        self.plans = list(blind)
        self.rows = np.array([plan.vector for plan in blind], np.float32)  # It has room for more.
        self.last_used = [np.inf] * len(blind)

    def scores(self, beliefs: Float[np.ndarray, "*belief state"]) -> Float[np.ndarray, "*belief plan"]:
        return beliefs @ self.rows[: len(self.plans)].T

    def add(self, plan: Plan, now: int) -> None:
        if len(self.plans) == len(self.rows):
            self.rows = np.concatenate([self.rows, np.empty_like(self.rows)])
        self.rows[len(self.plans)] = plan.vector
        self.plans.append(plan)
        self.last_used.append(now)

    def use(self, index: int, now: int) -> Plan:
        self.last_used[index] = max(self.last_used[index], now)
        return self.plans[index]

    def prune(self, since: int) -> None:
        kept = [index for index, used in enumerate(self.last_used) if used >= since]
        self.rows[: len(kept)] = self.rows[kept]
        self.plans = [self.plans[index] for index in kept]
        self.last_used = [self.last_used[index] for index in kept]


class PlanSearch:
    """The plans so far. `best` has the best one for each root."""

    def __init__(
        self,
        model: BlockModel,
        blind: Float[np.ndarray, "block state action"],
        corner_bound: Float[np.ndarray, "block state action"],
    ) -> None:
        self.model, self.corner_bound = model, corner_bound
        self.blind = [
            [Plan(block, action, vector) for action, vector in enumerate(vectors.T.copy())]
            for block, vectors in enumerate(blind)
        ]
        self.libraries = [_Library(plans) for plans in self.blind]
        self.generator = np.random.default_rng(0)
        self.backups = 0
        self.plans: weakref.WeakSet[Plan] = weakref.WeakSet()  # All that are searched, or that follow one which is.
        self.best = [
            self.blind[block][int((root @ blind[block]).argmax())]
            for block, root in zip(model.root_blocks, model.roots, strict=True)
        ]

    @property
    def bound(self) -> float:
        """What the best plans earn from b₀."""
        values = [root @ plan.vector for root, plan in zip(self.model.roots, self.best, strict=True)]
        return float(self.model.root_weights @ values - self.model.allowance)

    @property
    def elements(self) -> int:
        """About how many numbers the plans hold."""
        return 2 * (len(self.plans) + self.model.blocks * self.model.actions) * self.model.states

    def improve(self, graph: BeliefGraph, gap: float, backups: int) -> None:
        """Make runs until there have been this many more backups."""
        model, last = self.model, self.backups + backups
        while self.backups < last:
            root = self.generator.choice(len(model.roots), p=model.root_weights / model.root_weights.sum())
            visited = [(int(model.root_blocks[root]), model.roots[root])]
            if self.generator.random() < _GUIDED_SHARE:
                visited = graph.walk(root, self.generator)
            visited += self._simulate(*visited.pop(), gap)
            for block, belief in reversed(visited):
                plan = self._back_up(block, belief, _LEAST_GAIN * gap)
            if model.roots[root] @ (plan.vector - self.best[root].vector) > 0:
                self.best[root] = plan
        for library in self.libraries:
            library.prune(since=int(_FORGOTTEN_SHARE * self.backups))

    def _simulate(self, block: int, belief: Float[np.ndarray, " state"], gap: float) -> list[tuple[int, np.ndarray]]:
        """Heuristic: the blocks and beliefs of one run, which follows the best plan but for some deviations.

        Acting as if the state were seen leads to the rewards, as in forward search value iteration.
        """
        model, generator = self.model, self.generator
        state = draw(belief, generator)
        visited, is_exploring = [], False
        for year in range(_MOST_YEARS):
            visited.append((block, belief))
            library = self.libraries[block]
            scores = library.scores(belief.astype(np.float32))
            if ((belief @ self.corner_bound[block]).max() - scores.max()) * model.discount**year < _LEAST_GAP * gap:
                break
            action = library.plans[scores.argmax()].action
            if is_exploring:
                is_exploring = generator.random() > _RETURN_RATE
            elif generator.random() < _DEVIATION_RATE:
                is_exploring = generator.random() < _SPELL_SHARE
                action = int(generator.integers(model.actions))
            if is_exploring:
                q_values = self.corner_bound[block, state]
                action = draw(q_values >= q_values.max() - 1e-6 * gap, generator)

            edges = model.edges(block)
            own = np.flatnonzero(edges.action == action)
            point_mass = np.arange(model.states) == state
            outcome = draw(np.concatenate([edges.operators[edge] @ point_mass for edge in own]), generator)
            edge, state = own[outcome // model.states], outcome % model.states
            posterior = edges.operators[edge] @ belief
            block, belief = int(edges.target[edge]), posterior / posterior.sum()
        return visited

    def _back_up(self, block: int, belief: Float[np.ndarray, " state"], least_gain: float) -> Plan:
        """The best plan at this belief: a new one if that gains enough, and otherwise the best there was."""
        model = self.model
        self.backups += 1
        edges = model.edges(block)
        posteriors = edges.successors(belief + _TRACE).astype(np.float32)
        next_plan, next_value = np.empty(len(posteriors), int), np.empty(len(posteriors))
        for target in set(edges.target.tolist()):
            own = edges.target == target
            scores = self.libraries[target].scores(posteriors[own])
            next_plan[own], next_value[own] = scores.argmax(1), scores.max(1)
        future_values = np.bincount(edges.action, next_value)
        q_values = belief @ model.reward[block] + model.discount * future_values - model.allowance

        library, action = self.libraries[block], int(q_values.argmax())
        scores = library.scores(belief.astype(np.float32))
        if q_values[action] <= scores.max() + least_gain:
            return library.use(int(scores.argmax()), self.backups)
        own = np.flatnonzero(edges.action == action)
        successors = tuple(self.libraries[edges.target[edge]].use(next_plan[edge], self.backups) for edge in own)
        future = sum(plan.vector @ edges.operators[edge] for plan, edge in zip(successors, own, strict=True))
        plan = Plan(
            block, action, model.reward[block, :, action] + model.discount * future - model.allowance, successors
        )
        library.add(plan, self.backups)
        self.plans.add(plan)
        return plan
