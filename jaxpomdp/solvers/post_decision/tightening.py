"""The upper bound that goes on tightening for as long as there is time, for one model whose quotas shift its grid.

It is the relaxed MDP of `relaxation`, certified as in `upper`, and both proofs hold as they stand. But it has no fixed
capacity: nodes and profiles (see `profiles`) are added as they are needed, so its tables are sparse and on the host.

Nodes are the point masses, then the *starts*, then the bumps that have been refined. Each is known by its *prior*, the
belief about next year's state that it leads to. The starts are the roots. With a lag there is one start, whose prior is
b₀ itself, so that its backup is V(b₀). No successor is a start.

Any posterior may have weights on bumps, and has none at first. All that is heuristic is which posteriors are
decomposed, which bumps become nodes, and which profiles there are. Each is chosen by the variance that the relaxed
manager is told of, weighted by how often that happens.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, ndimage, sparse

from jaxpomdp.numerics.arrays import largest, with_zero_rows
from jaxpomdp.numerics.linear import host_allowance
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision.choice import charges_of
from jaxpomdp.solvers.post_decision.model import shifts_of
from jaxpomdp.solvers.post_decision.profiles import COMPONENTS, Profiles, variances

_POSTERIORS_PER_CHUNK = 3200  # That are backed up together.
_MOST_SWEEPS = 6  # Of policy iteration in a round.
_RESIDUAL_SHARE = 0.02  # Of the gap, that the margin may take.
_CONTENDING_STARTS = 3
_FEWEST_POSTERIORS, _POSTERIORS_PER_NODE = 2000, 6  # That a round decomposes.
_FEWEST_NODES, _NODE_GROWTH = 128, 0.3  # That a round may add; the second is a share of those there are.
_NODE_SHARE_SKIPPED = 1e-4  # Of the variance that is told. A bump that would save less does not become a node.
_DRIFT = 2.0  # In positions: how far a change of action might move the mass that flows to a bump.
_PENDING_SHARE = 0.2  # Of the variance told. Profiles are added once less is in posteriors yet to be decomposed.
_OTHER_SURVEYS = 0.05  # How much the posteriors of a survey count, in a node that does not choose it.
_NODES_PER_PROFILE = 2  # With fewer, the profiles that there are have gone unused, so more would too.


def elements_for(problem: POMDP, nodes: int, profiles: int = 0) -> int:
    """About how many numbers a round would hold at once, if it began with this many nodes and profiles."""
    actions, states, observations = problem.observation.shape
    nodes += max(_FEWEST_NODES, int(_NODE_GROWTH * nodes))
    by_node = 4 * nodes + 6 * COMPONENTS * observations + 4 * states
    by_profile = (
        8 * actions * (states + actions)
    )  # Each has about one bump for each action, and their number may double.
    return nodes * by_node + profiles * by_profile + states * observations * actions


class _Backup(NamedTuple):
    """Tv, and the greedy actions' rewards and successors, as in `relaxation.Backup`."""

    values: Float[np.ndarray, " node"]
    reward: Float[np.ndarray, " node"]
    next_belief: Float[np.ndarray, "node state"]
    action: Int[np.ndarray, "node observation"]
    is_made: Bool[np.ndarray, "node observation"]  # Whether the observation is one of the node's best survey.
    next_weights: sparse.csr_array  # By node and bump.


class TighteningBound:
    """The relaxed MDP between rounds. `bound` is the least upper bound on V(b₀) so far."""

    def __init__(self, problem: POMDP, guess: Float[np.ndarray, " state"], bound: float) -> None:
        """`guess` is for the point masses' values, and need not be a bound. `bound` is one that is known."""
        self.problem, transition = problem, shifts_of(problem)
        self.growth, self.reward, self.start = (
            np.asarray(array, float) for array in (transition.kernel, problem.reward, problem.start)
        )
        self.likelihoods = np.asarray(problem.observation.table, float)[0].T
        self.discount, self.is_late, self.dtype = float(problem.discount), problem.observation_lag, problem.reward.dtype
        self.charges = np.asarray(charges_of(problem), float)
        states, actions = self.reward.shape
        self.post_state = np.maximum(np.arange(states)[:, None] - transition.stride * np.arange(actions), 0)
        roots = np.stack([np.bincount(post_state, self.start, states) for post_state in self.post_state.T])
        starts = self.start[None] if self.is_late else roots @ self.growth
        self.first_bump_node = states + len(starts)

        self.priors = np.zeros((0, states))
        self.values = np.zeros(0)
        self.visits = np.zeros(0)  # Roughly, each node's occupancy in recent rounds.
        self.bump = np.zeros((0, len(self.likelihoods), COMPONENTS), np.int32)  # With `weight`, each posterior's w.
        self.weight = np.zeros(self.bump.shape)
        self.told = np.zeros(self.bump.shape[:2])  # Each posterior's variance, less what stays within its bumps.
        self.profiles_tried = np.zeros(self.bump.shape[:2], np.int32)  # How many there were at its last decomposition.
        self.posterior_visits = np.zeros(self.bump.shape[:2])  # `visits`, weighted by the choice of survey.
        self.action = np.zeros(self.bump.shape[:2], int)  # Greedy, at the last backup.
        self._add_nodes(np.concatenate([self.growth, starts]), np.append(guess, np.zeros(len(starts))), 0)

        is_likely = self.priors @ self.likelihoods.T > 0.5 / len(self.likelihoods)
        widths = self.told[is_likely] / (self.priors @ self.likelihoods.T)[is_likely]
        self.profiles = Profiles.bell_shaped(float(np.quantile(widths, 0.95)), states, transition.stride)
        self.refined = np.zeros(0, int)  # The bump of each node after the starts.
        self.bound = bound
        self.is_exhausted = False  # Whether the last round found nothing to do, as with an exact survey.
        self._evaluate(self._back_up())

    @property
    def elements(self) -> int:
        """About how many numbers the next round would hold at once."""
        return elements_for(self.problem, len(self.values), len(self.profiles.shapes))

    def improve(self, gap: float) -> None:
        """One round, whose margin should be small beside `gap`."""
        nodes, decompositions = len(self.values), self.profiles_tried.sum()
        self._add_profiles()
        self._decompose()
        self._refine_bumps()
        self.is_exhausted = nodes == len(self.values) and decompositions == self.profiles_tried.sum()
        for _ in range(_MOST_SWEEPS):
            backup = self._back_up()
            margin = self._certify(backup)
            self._evaluate(backup)
            # Further sweeps only raise the values, so cannot help if those are above the bound already.
            if margin < _RESIDUAL_SHARE * gap or self._start_values(self.values).max() > self.bound:
                break

    def _start_values(self, values: Float[np.ndarray, " node"]) -> Float[np.ndarray, " start"]:
        """V(b₀), if the first action leads to each start."""
        starts = values[len(self.start) : self.first_bump_node]
        return starts if self.is_late else self.start @ self.reward + self.discount * starts

    def _certify(self, backup: _Backup) -> float:
        """Lower `bound` if this backup allows, and return the margin ρ/(1 − γ).

        As in `upper`, the starts are given their backed-up values, so have no residual. The allowance is for the
        problem's own precision, in which its rows sum to one.
        """
        states = len(self.start)
        residual = np.delete(backup.values - self.values, np.s_[states : self.first_bump_node])
        scale = np.abs(self.values).max() + np.abs(self.reward).max()
        rounding = host_allowance(scale, states + len(self.likelihoods) + COMPONENTS, self.dtype)
        margin = (max(residual.max(), 0) + rounding) / (1 - self.discount)
        self.bound = min(self.bound, self._start_values(backup.values).max() + margin)
        return margin

    def _back_up(self) -> _Backup:
        """T at every node, as in step 5 of `relaxation`."""
        states, actions = self.reward.shape
        observations, positions = len(self.likelihoods), self.profiles.positions
        point_masses, bumps = self.values[:states], self.profiles.bumps(self.refined)
        # g_j = |φ_j|·v(j) − Σ_e φ_j(e)·v(δ_e) if the bump j is refined, and otherwise zero.
        corrections = np.zeros(len(self.profiles.shapes) * positions)
        corrections[self.refined] = bumps.sum(1) * self.values[self.first_bump_node :] - bumps @ point_masses
        every_bump, every_action = np.arange(corrections.size)[:, None], np.arange(actions)
        stays_on_grid = every_bump % positions >= every_action
        by_bump = self.discount * corrections[(every_bump - every_action) * stays_on_grid] * stays_on_grid
        by_state = self.reward + self.discount * point_masses[self.post_state]

        by_observation = (self.likelihoods.T[:, :, None] * by_state[:, None, :]).reshape(states, -1)
        post_state = self.post_state.T.copy()

        def back_up_chunk(nodes: np.ndarray) -> _Backup:
            bump, weight, priors = self.bump[nodes], self.weight[nodes], self.priors[nodes]
            q_values = (priors @ by_observation).reshape(-1, actions)
            q_values += _by_bump(bump, weight, len(q_values), corrections.size) @ by_bump
            q_values = q_values.reshape(nodes.size, observations, actions)
            action = (q_values.sum(1, keepdims=True) if self.is_late else q_values).argmax(2)
            action = np.broadcast_to(action, q_values.shape[:2])
            terms = np.take_along_axis(q_values, action[..., None], 2)
            by_survey = terms.reshape(nodes.size, self.charges.size, -1).sum(2) - self.charges
            values = by_survey.max(1)
            is_made = by_survey.argmax(1)[:, None] == np.arange(observations) // (observations // self.charges.size)

            next_belief = np.stack(
                [
                    np.bincount(post_state[own_action[made]].ravel(), (prior * self.likelihoods[made]).ravel(), states)
                    for prior, own_action, made in zip(priors, action, is_made, strict=True)
                ]
            )
            stays = (bump % positions >= action[..., None]) & is_made[..., None]
            next_weights = _by_bump((bump - action[..., None]) * stays, weight * stays, nodes.size, corrections.size)
            # What is not the discounted future is the reward.
            reward = values - self.discount * (next_belief @ point_masses + next_weights @ corrections)
            return _Backup(values, reward, next_belief, action, is_made, next_weights)

        chunk_count = 1 + self.told.size // max(_POSTERIORS_PER_CHUNK, 2 * observations)
        chunks = np.array_split(np.arange(len(self.values)), chunk_count)
        *dense, next_weights = zip(*in_threads(back_up_chunk, chunks), strict=True)
        values, reward, next_belief, action, is_made = map(np.concatenate, dense)
        return _Backup(values, reward, next_belief, action, is_made, sparse.vstack(next_weights, format="csr"))

    def _evaluate(self, backup: _Backup) -> None:
        """Heuristic: take the values of the backup's actions for v, and note how often they visit each node."""
        states, nodes = len(self.start), len(self.values)
        bumps = self.profiles.bumps(self.refined)
        to_refined = backup.next_weights[:, self.refined].toarray()
        to_point_masses = backup.next_belief - to_refined @ bumps
        chain = np.hstack(
            [to_point_masses, np.zeros((nodes, self.first_bump_node - states)), to_refined * bumps.sum(1)]
        )
        factors = linalg.lu_factor(np.eye(nodes) - self.discount * chain)
        self.values = linalg.lu_solve(factors, backup.reward)

        contenders = states + np.argsort(-self._start_values(self.values))[:_CONTENDING_STARTS]
        occupancy = linalg.lu_solve(factors, np.bincount(contenders, minlength=nodes) / contenders.size, trans=1)
        # A node that is never reached may be left with rounding for its occupancy, which is no reason to refine it.
        occupancy[occupancy < nodes * np.finfo(float).eps * occupancy.max()] = 0
        self.action = backup.action
        self.visits = np.maximum(occupancy, 0.8 * self.visits)
        self.posterior_visits = self.visits[:, None] * np.where(backup.is_made, 1, _OTHER_SURVEYS)

    def _refine_bumps(self) -> None:
        """Heuristic: make nodes of the bumps that the last actions lead to, or that similar actions would."""
        positions = self.profiles.positions
        flow = self.posterior_visits[..., None] * self.weight * (self.bump % positions >= self.action[..., None])
        arrival = np.maximum(self.bump - self.action[..., None], 0)
        inflow = np.bincount(arrival.ravel(), flow.ravel(), len(self.profiles.shapes) * positions)
        nearby = ndimage.gaussian_filter1d(inflow.reshape(-1, positions), _DRIFT, mode="constant")
        inflow = np.maximum(inflow, nearby.ravel())
        saving = inflow * self.profiles.variance.repeat(positions)
        saving[self.refined] = 0

        most = max(_FEWEST_NODES, int(_NODE_GROWTH * len(self.values)))
        chosen = largest(saving, most, _NODE_SHARE_SKIPPED * (self.posterior_visits * self.told).sum())
        bumps = self.profiles.bumps(chosen)
        chosen, bumps = chosen[bumps.any(1)], bumps[bumps.any(1)]
        beliefs = bumps / bumps.sum(1, keepdims=True)
        self._add_nodes(beliefs @ self.growth, beliefs @ self.values[: len(self.start)], inflow[chosen])
        self.refined = np.append(self.refined, chosen)

    def _add_nodes(self, priors: np.ndarray, values: np.ndarray, visits: np.ndarray | float) -> None:
        self.bump, self.weight, self.profiles_tried = (
            with_zero_rows(array, len(priors)) for array in (self.bump, self.weight, self.profiles_tried)
        )
        self.told = np.vstack([self.told, *(variances(prior * self.likelihoods) for prior in priors)])
        self.priors = np.concatenate([self.priors, priors])
        self.values = np.append(self.values, values)
        self.visits = np.append(self.visits, np.broadcast_to(visits, len(priors)))

    def _add_profiles(self) -> None:
        """Heuristic: double the profiles once there is little left to do with the present ones.

        The new ones are the shapes of posteriors, drawn in proportion to the variance told.
        """
        count = len(self.profiles.shapes)
        told = self.posterior_visits * self.told
        is_pending = self.profiles_tried < count
        is_first_round = not self.profiles_tried.any()
        is_due = is_first_round or told[is_pending].sum() < _PENDING_SHARE * told.sum()
        if not is_due or count * _NODES_PER_PROFILE > len(self.values):
            return
        cumulative = told.ravel().cumsum()
        drawn = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        node, observation = np.unravel_index(drawn, told.shape)
        self.profiles = self.profiles.with_shapes_of(self.priors[node] * self.likelihoods[observation])

    def _decompose(self) -> None:
        """Heuristic: decompose the posteriors that tell most, and keep any weights that tell less than the last."""
        profile_count = len(self.profiles.shapes)
        priority = self.posterior_visits * self.told * (self.profiles_tried < profile_count)
        chosen = largest(priority.ravel(), max(_FEWEST_POSTERIORS, _POSTERIORS_PER_NODE * len(self.values)), 0)
        if chosen.size == 0:
            return
        node, observation = np.unravel_index(chosen, priority.shape)
        posteriors = self.priors[node] * self.likelihoods[observation]
        bump, weight = self.profiles.decompose(posteriors)
        within_bump = variances(self.profiles.bumps(np.arange(profile_count * self.profiles.positions)))
        told = np.maximum(variances(posteriors) - (weight * within_bump[bump]).sum(1), 0)

        self.profiles_tried[node, observation] = profile_count
        is_better = told < self.told[node, observation]
        better = node[is_better], observation[is_better]
        self.bump[better], self.weight[better], self.told[better] = bump[is_better], weight[is_better], told[is_better]


def _by_bump(bump: np.ndarray, weight: np.ndarray, rows: int, bumps: int) -> sparse.csr_array:
    """The weights as a matrix, each of whose rows sums an equal run of them."""
    is_used = weight.reshape(rows, -1) > 0
    first_entries = np.append(0, is_used.sum(1).cumsum())
    return sparse.csr_array(
        (weight.ravel()[is_used.ravel()], bump.ravel()[is_used.ravel()], first_entries), (rows, bumps)
    )
