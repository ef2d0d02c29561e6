"""The lower bound: the method of `general.lower`, for a single block on the host.

Point-based backups propose a controller, which is heuristic. Its value is then solved for, and lowered by the residual,
so that its vectors satisfy α ≤ Bα. `post_decision.controller` proves that step.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import linalg

from jaxpomdp.numerics.linear import host_allowance
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.sparse import as_scipy
from jaxpomdp.solvers.general.policy import GeneralPolicy

_CONTROLLERS, _BACKUPS = 3, 3  # In a round, and for each controller.
_ACCURACY = 1e-3  # Of an evaluation, as a share of the gap.
_MOST_RESTARTS = 30  # Of GMRES.
_SCORES_AT_ONCE = 2**18
_FEWEST_NODES = 64  # In a policy.
_TRACE = 1e-12  # Every state gets this much probability, so that observations which cannot follow get a link too.


class Controller(NamedTuple):
    """What each node does, and where each observation leads from it."""

    action: Int[np.ndarray, " node"]
    link: Int[np.ndarray, "node observation"]


class ControllerSearch:
    """The search between rounds. `policy` is the best so far, and earns at least `bound` from the start belief."""

    def __init__(self, problem: POMDP) -> None:
        actions, states, observations = problem.observation.shape
        self.transition = as_scipy(problem.transition).toarray().reshape(states, actions, states).swapaxes(0, 1).copy()
        by_action = np.broadcast_to(problem.observation._by_action(), (actions, states, observations))
        self.likelihood = by_action.swapaxes(1, 2).astype(float)
        self.reward, self.start = np.asarray(problem.reward, float).T, np.asarray(problem.start, float)
        self.discount, self.dtype = float(problem.discount), problem.reward.dtype

        self.bound = -np.inf
        blind = Controller(np.arange(actions), np.arange(actions)[:, None].repeat(observations, 1))
        self.vectors = self._evaluate(blind, self.reward, accuracy=0)  # They only guide the search.

    def improve(self, beliefs: Float[np.ndarray, "belief state"], gap: float) -> None:
        """One round, with a node for the start belief and for each of these."""
        points = np.vstack([self.start, beliefs]) + _TRACE
        self.vectors = self.vectors[_best_vector(points, self.vectors)[0]]
        for _ in range(_CONTROLLERS):
            for _ in range(_BACKUPS):
                controller = self._back_up(points)
                backed_up = self.reward[controller.action] + self._continuation(controller, self.vectors)
                self._keep_better(points, backed_up)
            evaluated = self._evaluate(controller, backed_up, _ACCURACY * gap)
            self._keep_better(points, evaluated[_best_vector(points, evaluated)[0]])

    def _keep_better(self, points: np.ndarray, vectors: np.ndarray) -> None:
        self.vectors = np.where(((vectors - self.vectors) * points).sum(1, keepdims=True) >= 0, vectors, self.vectors)

    def _back_up(self, points: Float[np.ndarray, "node state"]) -> Controller:
        """Heuristic: the best action and links for each point. Of nodes with equal vectors, links go to the first."""
        _, distinct = np.unique(self.vectors, axis=0, return_index=True)
        posteriors = (points @ self.transition)[:, :, None, :] * self.likelihood[:, None]
        best, scores = _best_vector(posteriors.reshape(-1, points.shape[1]), self.vectors[distinct])
        q_values = self.reward @ points.T + self.discount * scores.reshape(posteriors.shape[:3]).sum(2)
        action = q_values.argmax(0)
        return Controller(action, distinct[best].reshape(posteriors.shape[:3])[action, np.arange(len(points))])

    def _continuation(self, controller: Controller, vectors: Float[np.ndarray, "node state"]) -> np.ndarray:
        """γ Σ_s' T(a, s, s') Σ_z O(a, s', z)·vectors[link[k, z]](s'), for each node k and its action a."""
        next_values = np.einsum("kzs,kzs->ks", self.likelihood[controller.action], vectors[controller.link])
        return self.discount * (next_values @ self.transition.mT)[controller.action, np.arange(len(next_values))]

    def _evaluate(self, controller: Controller, guess: np.ndarray, accuracy: float) -> Float[np.ndarray, "node state"]:
        """The controller's certified vectors. It becomes the policy if it is the best so far."""

        def operator(flat: np.ndarray) -> np.ndarray:
            return flat - self._continuation(controller, flat.reshape(guess.shape)).ravel()

        reward, effective_horizon = self.reward[controller.action].ravel(), 1 / (1 - self.discount)
        system = linalg.LinearOperator((guess.size, guess.size), operator, dtype=float)
        values, _ = linalg.gmres(
            system, reward, guess.ravel(), rtol=1e-14, atol=accuracy / effective_horizon, maxiter=_MOST_RESTARTS
        )
        # The allowance is for the problem's own precision, in which the policy is kept, and for the sum at the start.
        scale = np.abs(values).max() + np.abs(reward).max()
        allowance = 2 * host_allowance(scale, sum(self.likelihood.shape[1:]), self.dtype)
        margin = (max((operator(values) - reward).max(), 0) + allowance) * effective_horizon
        vectors = values.reshape(guess.shape) - margin

        if (bound := float((vectors @ self.start).max())) > self.bound:
            tables = vectors.astype(self.dtype), controller.action.astype(np.int32), controller.link.astype(np.int32)
            self.bound, self.policy = bound, _policy(*tables)
        return vectors


def _policy(vectors: np.ndarray, action: np.ndarray, link: np.ndarray) -> GeneralPolicy:
    """With copies of nodes up to a power of two, so that what is compiled for one policy suits others."""
    node = np.arange(max(2 ** int(np.ceil(np.log2(len(action)))), _FEWEST_NODES)) % len(action)
    tables = jax.device_put((vectors[None, None, node], action[None, None, node], link[None, node]))
    return GeneralPolicy(tables[0], tables[1], link=tables[2])


def _best_vector(beliefs: np.ndarray, vectors: np.ndarray) -> tuple[Int[np.ndarray, " belief"], np.ndarray]:
    """The highest vector at each belief, and its value there."""
    chunks = np.array_split(beliefs, 1 + len(beliefs) * len(vectors) // _SCORES_AT_ONCE)
    best = np.concatenate([(chunk @ vectors.T).argmax(1) for chunk in chunks])
    return best, np.einsum("bs,bs->b", beliefs, vectors[best])
