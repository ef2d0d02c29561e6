"""`read_policy`: acting on the alpha vectors of another solver's policy file.

A state is a pair (x, y) of the fully observed variables and the hidden ones. The file gives a set Γₓ of alpha vectors
over y for each x. If nothing is fully observed, there is a single x. A file may leave Γₓ empty for an x that its policy
never reaches. The policy then has no action and no value there.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.formats.models import pomdp_solve
from jaxpomdp.formats.models.policyx import AlphaList, is_appl_policy, read_alphas
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import argmax, contract, is_traced
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.problems.policies import BeliefPolicy
from jaxpomdp.solvers.graphs.graph import PolicyGraph


class FilePolicy(BeliefPolicy):
    """What `read_policy` returns: alpha vectors from a file. Their values are the file's claim, which is not checked.

    Attributes:
        problem: The problem that `read_policy` was given, or None. A simulation filters the policy's beliefs with it.
    """

    _vectors: Float[Array, "observed vector hidden"]  # Sets are padded to one size with copies of their last vector.
    _action: Int[Array, "observed vector"]  # −1 where Γₓ is empty.

    def _gaps_in(self, weights: Any) -> Bool[Array, "*belief observed"]:
        """The x with no vector to which a belief gives weight."""
        has_weight = (weights > 0).reshape(*weights.shape[:-1], len(self._vectors), -1).any(-1)
        return has_weight & jnp.broadcast_to(self._action[:, 0] < 0, has_weight.shape)

    def _refuse_gaps(self, weights: Any, why: str) -> None:
        gaps = self._gaps_in(weights)
        if not is_traced(gaps) and gaps.any():
            raise InputError(
                f"the policy has no vector with obsValue {np.argwhere(gaps)[0, -1]}, {why}; it needs one for every "
                "value of the fully observed variables that can occur"
            )

    def _checked(self, belief: Any) -> Float[Array, "*batch state"]:
        beliefs = super()._checked(belief)
        self._refuse_gaps(beliefs, "to which the belief gives weight")
        return beliefs

    def _check_runs_from(self, truth: Problem, start: Float[Array, " state"]) -> None:
        """Follow every action that the file has for each x. A truth with other states cannot be followed."""
        is_comparable = not is_traced((self, truth, start)) and truth.reward.shape == self.problem.reward.shape
        if not is_comparable or np.asarray(self._action).min() >= 0:
            return
        is_used = np.zeros((len(self._action), truth.reward.shape[1]), bool)
        np.put_along_axis(is_used, np.asarray(self._action), True, axis=1)
        is_used = is_used.repeat(self._vectors.shape[2], axis=0)
        reached, newest = np.zeros(start.size, bool), np.asarray(start) > 0
        while newest.any():
            self._refuse_gaps(newest, "which its actions can lead to from the start")
            reached |= newest
            following = truth.transition.propagate(jnp.asarray(newest[:, None] & is_used, start.dtype))
            newest = (np.asarray(following) > 0) & ~reached

    @property
    def _states(self) -> int:
        observed_values, _, hidden_values = self._vectors.shape
        return observed_values * hidden_values

    def _vector_values(self, beliefs: Float[Array, "*belief state"]) -> Float[Array, "*belief observed vector"]:
        """Σ_y b(x, y)·α(y), for each x and each α in Γₓ."""
        by_observed = beliefs.reshape(*beliefs.shape[:-1], len(self._vectors), -1)
        return contract("...xy,xky->...xk", by_observed.astype(self._vectors.dtype), self._vectors)

    def value(self, belief: ArrayLike | Sequence[Any]) -> Float[Array, "..."]:
        """The value that the file claims for a belief.

        Args:
            belief: A probability for each state, or an array of beliefs with the states on its last axis.

        Returns:
            The value of each belief, if any fully observed variables are seen before the first action.
        """
        # V(b) = Σₓ max_{α ∈ Γₓ} Σ_y b(x, y)·α(y).
        beliefs = self._checked(belief)  # Inside `jit` it cannot refuse a belief for which there is no vector.
        return jnp.where(self._gaps_in(beliefs), jnp.nan, self._vector_values(beliefs).max(-1)).sum(-1)

    def act(self, beliefs: Float[Array, "belief state"], year: Array | int = 0) -> Int[Array, " belief"]:
        """The action of the best alpha vector at each belief. Unlike `action`, this does not check its input.

        Args:
            beliefs: One belief in each row. Each uses the vectors for its likeliest fully observed value.
            year: Ignored, since a file's policy is the same every year.

        Returns:
            The index of an action for each belief; −1 if the file has no vector for that value.
        """
        observed = argmax(beliefs.reshape(len(beliefs), len(self._vectors), -1).sum(2))
        best_vector = argmax(self._vector_values(beliefs)[jnp.arange(observed.size), observed])
        return self._action[observed, best_vector]


def _check_fits(path: str | os.PathLike[str], alphas: AlphaList, problem: POMDP) -> None:
    if not isinstance(problem, POMDP):
        raise InputError(f"read_policy takes a path, and then a POMDP; it was given a {type(problem).__name__}")
    actions, states, _ = problem.transition.shape
    file_states = alphas.observed_values * alphas.vectors.shape[1]
    file_actions = alphas.action.max() + 1
    if file_states != states or file_actions > actions:
        raise InputError(
            f"{path} is for {file_states} states and at least {file_actions} actions, "
            f"but the problem has {states} and {actions}"
        )


def _padded_sets(
    observed: Int[np.ndarray, " listed"], set_sizes: Int[np.ndarray, " observed"]
) -> Int[np.ndarray, "observed vector"]:
    """Where the vectors of each Γₓ stand in the file. A short set repeats its last, and an empty one is filler."""
    by_set = np.argsort(observed, kind="stable")
    set_starts = set_sizes.cumsum() - set_sizes
    last_in_set = np.maximum(set_sizes - 1, 0)
    within_set = np.minimum(np.arange(set_sizes.max()), last_in_set[:, None])
    return by_set[np.minimum(set_starts[:, None] + within_set, observed.size - 1)]


def read_policy(path: str | os.PathLike[str], problem: POMDP | None = None) -> FilePolicy | PolicyGraph:
    """Read another solver's policy file.

    Args:
        path: pomdp-solve's `.alpha` or `.pg`; with any other suffix, APPL's `.policyx` or its older format of planes.
        problem: The POMDP that the policy was made for. If it is given, the file's numbers of states and actions are
            checked against it, and the policy can be simulated. A `.pg` file needs it.

    Returns:
        A policy with `action(belief)` and `value(belief)`. For a `.pg` file, a `PolicyGraph` with its exact value,
            which keeps the file's numbers for the nodes, and starts in the one that is best at the start belief.

    Raises:
        InputError: If the file is malformed or too large, or does not fit the problem, or has no vector for a value of
            the fully observed variables that its actions can lead to.
    """
    suffix = Path(path).suffix.lower()
    if suffix in pomdp_solve.SUFFIXES and is_appl_policy(Path(path)):  # APPL writes its format under any name.
        suffix = ".policyx"
    if suffix == ".pg":
        return pomdp_solve.read_pg(Path(path), problem)
    alphas = pomdp_solve.read_alpha(Path(path)) if suffix == ".alpha" else read_alphas(Path(path))
    if problem is not None:
        _check_fits(path, alphas, problem)
    set_sizes = np.bincount(alphas.observed, minlength=alphas.observed_values)
    padded_size = alphas.observed_values * set_sizes.max() * alphas.vectors.shape[1]
    checks.check_memory(str(path), padded_size, 2, "use a smaller policy")
    positions = _padded_sets(alphas.observed, set_sizes)
    policy = FilePolicy(
        problem=cast(POMDP, problem),  # `action` and `value` work without one.
        _vectors=checks.finite("vectors", alphas.vectors[positions]),
        _action=jnp.asarray(np.where(set_sizes[:, None] > 0, alphas.action[positions], -1), jnp.int32),
    )
    if problem is not None:
        try:
            policy._check_runs_from(problem, problem.start)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return policy
