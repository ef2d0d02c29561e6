"""A POMDP with fully observed variables, as sparse operators for each block.

The edge e of the action a has the operator M_e(s', s) = T(a, s, s')·O(a, s', z), so that τ(b, a, e) = M_e·b.

**Relaxed observations.** Take the edges of one action that share a target. Let N be the sum of their operators, and f_e
the largest share with f_e·N ≤ M_e. Then M_e = f_e·N + E_e, where the *excess* E_e is not negative. By subadditivity,

    Σ_e V*(M_e·b) ≤ V*((Σ_e f_e)·N·b) + Σ_e V*(E_e·b).

The right side is the value to a manager who is told whether a signal is mere noise. A check that is right nine times in
ten becomes one that tells the truth eight times in ten, and otherwise nothing. That manager's beliefs recur, where the
true ones are all different, so a graph of them goes far deeper.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpomdp.numerics.linear import host_allowance
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.sparse import as_scipy

_ROUNDING = 4 * np.finfo(float).eps  # An excess below this share of N is zero but for rounding, which η covers.


class Branches(NamedTuple):
    """All the ways to leave one block, in the order of their actions."""

    action: Int[np.ndarray, " branch"]
    target: Int[np.ndarray, " branch"]
    operators: list[sparse.csr_array]
    stacked: sparse.csr_array  # The operators, one above another.

    def successors(self, beliefs: Float[np.ndarray, "state ..."]) -> Float[np.ndarray, "branch state ..."]:
        """The unnormalised beliefs that follow."""
        return (self.stacked @ beliefs).reshape(len(self.action), *beliefs.shape)


class _Outcomes(NamedTuple):
    """The entries of T that one action takes from a block to one target, and the signals that may follow each."""

    action: int
    target: int
    transition: sparse.coo_array  # By next state and state.
    signals: Float[np.ndarray, "entry signal"]


class BlockModel:
    """The problem's tables, by block. A block's operators are made when they are first needed."""

    def __init__(self, problem: POMDP) -> None:
        observation = problem.observation
        assert isinstance(observation, MixedObservability)
        self.blocks, self.actions = observation.groups, observation.actions
        self.discount = float(problem.discount)
        self.reward = self.by_block(problem.reward)
        self.states = self.reward.shape[1]
        start = self.by_block(problem.start)
        self.root_blocks = np.flatnonzero(start.any(1))
        self.root_weights = start.sum(1)[self.root_blocks]
        self.roots = start[self.root_blocks] / self.root_weights[:, None]

        self._transitions = as_scipy(problem.transition)
        self._signals = np.asarray(observation.table, float)
        self.largest_value = np.abs(self.reward).max() / (1 - self.discount)
        scale = 2 * self.largest_value
        self.allowance = host_allowance(scale, self.states + observation.shape[2], problem.reward.dtype)  # η.
        self.edges = functools.cache(functools.partial(self._branches, relaxed=False))
        self.relaxed_edges = functools.cache(functools.partial(self._branches, relaxed=True))

    def by_block(self, by_state: object) -> Float[np.ndarray, "block state ..."]:
        """An array whose first axis is the problem's states."""
        array = np.asarray(by_state, float)
        return array.reshape(self.blocks, -1, *array.shape[1:])

    def _outcomes(self, block: int) -> list[_Outcomes]:
        rows = self.states * self.actions
        entries = self._transitions[block * rows : (block + 1) * rows].tocoo()
        state, action = np.divmod(entries.row, self.actions)
        target, next_state = np.divmod(entries.col, self.states)
        outcomes = []
        for key in np.unique(keys := action * self.blocks + target).tolist():
            own = np.flatnonzero(keys == key)
            transition = sparse.coo_array((entries.data[own], (next_state[own], state[own])), (self.states,) * 2)
            signals = self._signals[key // self.blocks % len(self._signals), entries.col[own]]
            outcomes.append(_Outcomes(key // self.blocks, key % self.blocks, transition, signals))
        return outcomes

    def _branches(self, block: int, relaxed: bool) -> Branches:
        action, target, operators = [], [], []
        for outcomes in self._outcomes(block):
            signals, transition = outcomes.signals, outcomes.transition
            if relaxed:  # One more signal, for noise, takes the least probability that each has in any state.
                excess = signals - signals.min(0)
                signals = np.column_stack([excess * (excess > _ROUNDING), np.full(len(excess), signals.min(0).sum())])
            for likelihood in signals.T[signals.any(0)]:
                operator = sparse.csr_array((transition.data * likelihood, transition.coords), transition.shape)
                operator.eliminate_zeros()
                action.append(outcomes.action)
                target.append(outcomes.target)
                operators.append(operator)
        return Branches(np.array(action), np.array(target), operators, sparse.vstack(operators, format="csr"))


def draw(weights: np.ndarray, generator: np.random.Generator) -> int:
    """An index, in proportion to its weight."""
    cumulative = weights.cumsum()
    return int(np.searchsorted(cumulative, generator.random() * cumulative[-1], "right"))
