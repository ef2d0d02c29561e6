"""Small problems, simulated stocks, and independent answers in plain NumPy."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxpomdp as jp
from jaxpomdp.assessment.models.stock_model import stock_model
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.samplers.estimate import first_proposal
from jaxpomdp.assessment.settings import FitSettings


def by_precision(float64, float32):
    """What a test asks in each precision. In float32 no gap can be below a few millionths of max|V|/(1 − γ)."""
    return float64 if jax.config.values["jax_enable_x64"] else float32


def random_arrays(seed, states=3, actions=2, outcomes=2):
    rng = np.random.default_rng(seed)
    transition = rng.dirichlet(np.full(states, 0.5), (actions, states))
    observation = rng.dirichlet(np.full(outcomes, 0.7), (actions, states))
    return transition, observation, rng.normal(size=(states, actions))


def small_harvest(r=0.8, sigma_g=0.15, sigma_m=0.2, discount=0.9, **options):
    noise = jp.Normal(sigma_g), jp.Normal(sigma_m)
    return jp.harvest_pomdp(jp.Logistic(r, 1.0), np.linspace(0, 1.5, 16), *noise, discount=discount, **options)


def as_dense(problem):
    arrays = np.asarray(problem.transition), np.asarray(problem.observation), problem.reward
    return jp.POMDP(*arrays, problem.discount, problem.start)


def brute_force(problem, depth, tail=True):
    """Bounds on the optimal value from the whole tree of actions and observations."""
    transition, observation = np.asarray(problem.transition, float), np.asarray(problem.observation, float)
    reward, discount = np.asarray(problem.reward, float), float(problem.discount)
    layers = [np.asarray(problem.start)[None]]
    for _ in range(depth - 1):
        layers.append(np.einsum("ns,ast,atz->nazt", layers[-1], transition, observation).reshape(-1, len(reward)))
    value = (layers.pop() @ reward).max(1)
    for beliefs in reversed(layers):
        value = (beliefs @ reward + discount * value.reshape(len(beliefs), reward.shape[1], -1).sum(2)).max(1)
    tail = discount**depth / (1 - discount) if tail else 0
    return value[0] + tail * reward.min(), value[0] + tail * reward.max()


def simulated_stock(seed=0, years=40, r=0.6, K=1000.0, sigma_g=0.1, sigma_m=0.1, hardest=0.4, name="simulated"):
    """Beverton-Holt growth, fished down and then rested."""
    rng, stock, rows = np.random.default_rng(seed), K, []
    for year, share in enumerate(np.interp(np.linspace(0, 1, years), [0, 0.5, 0.7, 1], [0.03, hardest, 0.1, 0.15])):
        rows.append((name, 1980 + year, stock * rng.lognormal(-(sigma_m**2) / 2, sigma_m), share * stock))
        left = stock * (1 - share)
        stock = (1 + r) * left / (1 + r * left / K) * rng.lognormal(-(sigma_g**2) / 2, sigma_g)
    return pd.DataFrame(rows, columns=["stock", "year", "biomass", "catch"])


def run_python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=500)


def start_python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, **pipes, text=True, env=os.environ | environment)


def outputs_of_two(start):
    """Standard output and error of two processes, each begun by `start(loopback_address, process_id)`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start(address, process_id) for process_id in (0, 1)]
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    return outputs


def rivals(count=3):
    return [jp.MDP(*random_arrays(seed, 6, 3)[::2], 0.9) for seed in range(count)]


def with_surveys(cost=0.03, stocks=16, **options):
    offered = {
        "none": jp.Survey(None),
        "rough": jp.Survey(jp.Normal(0.4), cost / 4),
        "fine": jp.Survey(jp.Normal(0.1), cost),
    }
    grid = np.linspace(0, 1.5, stocks)
    return jp.harvest_pomdp(jp.Logistic(0.8, 1.0), grid, jp.Normal(0.15), offered, **{"discount": 0.9} | options)


def node_values(problem, actions, links):
    """A controller's value in each node and state, from one sparse linear solve over all the pairs."""
    transition, observation = np.asarray(problem.transition, float), np.asarray(problem.observation, float)
    states = len(problem.start)
    blocks = [[None] * len(actions) for _ in actions]
    for node, (action, row) in enumerate(zip(actions, np.asarray(links), strict=True)):
        for target in {node, *row.tolist()}:
            chance = observation[action][:, row == target].sum(1)
            step = transition[action] * (chance[:, None] if problem.observation_lag else chance[None, :])
            blocks[node][target] = sparse.csr_array((node == target) * np.eye(states) - float(problem.discount) * step)
    rewards = np.asarray(problem.reward, float).T[np.asarray(actions)]
    return spsolve(sparse.block_array(blocks, format="csc"), rewards.ravel()).reshape(rewards.shape)


def graph_value(graph):
    roots = np.asarray(graph.problem.observation.split_start(graph.problem.start), float)
    values = node_values(graph.problem, np.asarray(graph.actions), graph.links)
    return (roots * values[np.asarray(graph.start)]).sum()


def surveyed_model(table):
    """The default model of a stock with a survey of biomass, and the fast sampler's first proposal for it."""
    ((series, _),) = read_series(table).values()
    stock = stock_model(series, FitSettings())
    return stock.model, first_proposal(np.asarray(stock.model.unconstrained(stock.prior_draws)))
