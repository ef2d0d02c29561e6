"""The solvers that compile nothing: that for small models, and the search for large ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxpomdp as jp
from experiments.models import gouldian_finch
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.solvers.general.structure import blocks_of_at_most
from jaxpomdp.solvers.search import solver as search
from jaxpomdp.solvers.small.hull import HullBound
from tests.helpers import as_dense, brute_force, by_precision, random_arrays


def sparse_arrays(seed):
    """Some transitions and observations are impossible, so there may be blocks, and states that are never reached."""
    rng = np.random.default_rng(seed)
    *tables, reward = random_arrays(seed, states=int(rng.integers(2, 8)))
    tables = [table * ((table > 0.3) | (table == table.max(2, keepdims=True))) for table in tables]
    return *(table / table.sum(2, keepdims=True) for table in tables), reward


@given(seed=st.integers(0, 10**6))
def test_a_small_models_bounds_close_on_brute_force(seed):
    problem = jp.POMDP(*sparse_arrays(seed), 0.25)
    least, most = brute_force(problem, 9)
    solution = jp.solve(problem, tolerance=by_precision(1e-5, 2e-4))
    assert solution.converged
    assert least <= solution.upper
    assert solution.lower <= most


@given(seed=st.integers(0, 10**6), discount=st.sampled_from([0, 0.9, 0.999]))
def test_a_small_models_controller_earns_its_bound(seed, discount):
    transition, observation, reward = sparse_arrays(seed)
    solution = jp.solve(jp.POMDP(transition, observation, reward, discount), max_iterations=2)
    action, link = np.asarray(solution._policy.action[0, 0]), np.asarray(solution._policy.link[0])
    moves = np.einsum("kst,ktz,kzn->ksnt", transition[action], observation[action], np.eye(len(action))[link])
    size = moves[..., 0, 0].size
    values = np.linalg.solve(np.eye(size) - discount * moves.reshape(size, size), reward.T[action].ravel())
    assert solution.lower <= values.reshape(len(action), -1).mean(1).max() <= solution.upper


def test_a_small_model_compiles_no_solver_and_is_true_in_float32(monkeypatch):
    monkeypatch.delattr("jaxpomdp.solvers.general.solver.initialise")
    with jax.enable_x64(True):
        wide = jp.solve(jp.POMDP(*random_arrays(2, 5, 3, 3), 0.8), tolerance=1e-4)
    with jax.enable_x64(False):
        narrow = jp.solve(jp.POMDP(*random_arrays(2, 5, 3, 3), 0.8), tolerance=1e-2)
    assert (wide.status, narrow.status, narrow.lower.dtype) == ("converged", "converged", jnp.float32)
    assert float(narrow.lower) <= float(wide.upper)
    assert float(wide.lower) <= float(narrow.upper)


@pytest.mark.slow
def test_the_finch_is_bounded_more_tightly_than_by_a_fine_grid(data):
    """A grid of step 1/80 gives 85.168, and the best first action is FG."""
    problem = gouldian_finch(data / "conservation" / "gouldian_finch.csv")
    solution = jp.solve(problem, tolerance=0.045, memory=2e9)
    assert 85.108 < solution.lower <= solution.upper < by_precision(85.168, 85.168 + 0.15)
    assert solution.action(problem.start) == 1


def prospecting(seed, discount, places=4, sites=2):
    """The place is seen. Each of a few sites is rich or poor, and may be tested from anywhere, the nearer the better.

    The actions are to move on, to dig, and to test each site. Digging leaves a site poor.
    """
    rng = np.random.default_rng(seed)
    place, hidden = np.divmod(np.arange(places * 2**sites), 2**sites)
    is_rich = (hidden[:, None] >> np.arange(sites)) & 1
    here = np.where(place < sites, 1 << np.minimum(place, sites - 1), 0)
    next_states = [(place + 1) % places * 2**sites + hidden, place * 2**sites + (hidden & ~here)]
    next_states += [np.arange(place.size)] * sites
    transition = [sparse.csr_array(np.eye(place.size)[next_state]) for next_state in next_states]
    accuracy = rng.uniform(0.6, 0.95, (sites, places))[:, place]
    says_rich = np.vstack([np.full((2, place.size), 0.5), np.where(is_rich.T, accuracy, 1 - accuracy)])
    observation = MixedObservability(jnp.stack([says_rich, 1 - says_rich], -1), 2 + sites, places)
    reward = np.zeros((place.size, 2 + sites))
    reward[:, 1] = np.where(hidden & here, rng.uniform(5, 10), -10)
    return jp.POMDP(transition, observation, reward, discount, (place == seed % places) / 2**sites)


@pytest.fixture
def always_search(monkeypatch):
    monkeypatch.setattr(search, "_FEWEST_STATES", 1)
    monkeypatch.setattr(search, "_FEWEST_HIDDEN_STATES", 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("always_search")
def test_the_search_agrees_with_the_small_solver_and_its_policy_earns_its_bound(seed, tmp_path):
    problem = prospecting(seed, 0.9)
    best = jp.solve(as_dense(problem), tolerance=1e-3, max_iterations=8)
    solution = jp.solve(problem, max_iterations=8)
    assert solution._policy.states.shape == (4, 4)
    assert 0.95 * best.lower <= solution.lower <= best.upper
    told_the_state = jp.solve(jp.MDP(problem.transition, problem.reward, 0.9)).values @ problem.start
    assert best.lower <= solution.upper < told_the_state

    # Every vector is at most its own backup, so acting greedily earns the bound. It is checked at random beliefs.
    read = jp.read_policy(jp.write_policy(solution, tmp_path / "out.policyx"), problem)
    transition, observation = np.asarray(problem.transition), np.asarray(problem.observation)
    for place, within in enumerate(np.random.default_rng(0).dirichlet(np.ones(4), 4)):
        belief = np.kron(np.eye(4)[place], within)
        action = int(solution.action(belief))
        posteriors = (belief @ transition[action]) * observation[action].T
        later = sum(p.sum() * read.value(p / p.sum()) for p in posteriors if p.any())
        assert read.value(belief) <= belief @ problem.reward[:, action] + 0.9 * later + 1e-9


@pytest.mark.usefixtures("always_search")
def test_the_search_and_the_hull_weigh_each_starting_place():
    problem = prospecting(0, 0.9)
    starts = np.kron(np.eye(4), np.full(4, 0.25))[:2]
    each = [jp.solve(eqx.tree_at(lambda p: p.start, as_dense(problem), start), tolerance=1e-3) for start in starts]
    least, most = (0.3 * getattr(each[0], bound) + 0.7 * getattr(each[1], bound) for bound in ("lower", "upper"))
    mixed = eqx.tree_at(lambda p: p.start, problem, jnp.asarray([0.3, 0.7] @ starts))
    solution = jp.solve(mixed, max_iterations=8)
    assert 0.95 * least <= solution.lower <= most
    assert least <= solution.upper

    graph = HullBound(blocks_of_at_most(mixed, 4))
    for _ in range(6):
        graph.improve(np.asarray(solution._policy.vectors[0]), gap=0.01)
    assert least <= graph.bound <= most + 0.05


@pytest.mark.slow
def test_rock_sample_is_bounded_more_tightly_than_by_appl_and_simulates_to_its_bound(data):
    problem = jp.read_problem(data / "models" / "RockSample_7_8.pomdpx")
    solution = jp.solve(problem, max_iterations=35)
    assert by_precision(21.06, 20.5) < solution.lower <= solution.upper < 24.7
    runs = jp.simulate(problem, solution, years=80, replicates=256).summary().iloc[0]
    assert solution.lower - 3 * runs["value_se"] <= runs["value"] <= solution.upper
