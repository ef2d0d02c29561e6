"""Tiny planning problems, and independent answers for them in plain NumPy."""

import functools
import itertools

import numpy as np

import jaxpomdp as jp

STOCKS = np.linspace(0, 1.5, 6)
QUOTAS = np.array([0, 0.2, 0.28, 0.4])
LIMITS = {"max_decrease": 0.3, "max_increase": 0.45, "last_quota": 0.28, "reopening_quota": 0.2, "waive_below": 0.7}


def tiny(models=1, lag=0, limits=False, interval=1, seed=0, discount=0.5, r=1.0):
    """Under limits the quotas are off the grid, and each model has its own stocks and catchability."""
    rng = np.random.default_rng(seed)
    rivals = []
    for _ in range(models):
        scale, growth, process, survey = rng.uniform([0.7, 0.4, 0.1, 0.15], [1.3, 1.4, 0.3, 0.5])
        grids = {"stocks": STOCKS, "quota_stride": 1, "survey_stride": 2}
        if limits:
            grids = {
                "stocks": scale * STOCKS**1.3,
                "quotas": QUOTAS,
                "surveys": [0, 0.6, 1.2],
                "catchability": 1 / scale,
            }
        rivals.append(
            jp.harvest_pomdp(
                jp.BevertonHolt(r * growth, scale),
                process=jp.LogNormal(process),
                survey=jp.LogNormal(survey),
                discount=discount,
                start=rng.dirichlet([0.1, 2, 2, 2, 1, 1]),
                survey_lag=lag,
                interval=interval,
                **grids,
                **(LIMITS if limits else {}),
            )
        )
    return rivals[0] if models == 1 else jp.hidden_model(rivals, rng.dirichlet(np.full(models, 4)))


def is_lawful(quota, last, year, survey, interval=1, limits=LIMITS):
    """The rules in their own terms. `survey` is the latest in hand, and NaN if there is none."""
    if year % interval:
        return quota == last
    if not limits:
        return np.ones_like(quota, bool)
    least = np.where(survey < limits["waive_below"], 0, (1 - limits["max_decrease"]) * last)
    most = np.where(last > 0, (1 + limits["max_increase"]) * last, limits["reopening_quota"])
    return (quota >= least - 1e-12) & (quota <= most + 1e-12)


def _arrays(problem):
    grids = np.asarray(problem.grids.actions), np.asarray(problem.grids.observations)
    return np.asarray(problem.transition), np.asarray(problem.observation[0]), *grids


def tree_search(problem, lag, limits, interval, depth, reward=None):
    """Bounds on the optimum from every lawful history. Beyond them, each state lies between its worst and best."""
    transition, observation, quotas, surveys = _arrays(problem)
    reward, discount = np.asarray(problem.reward if reward is None else reward), float(problem.discount)
    worst = best = np.zeros(len(reward))
    for _ in range(60):
        worst = (reward + discount * (transition @ worst).T).min(1)
        best = (reward + discount * (transition @ best).T).max(1)

    def search(beliefs, last, survey, year):
        if year == depth:
            return beliefs @ np.stack([worst, best], 1)
        lawful = is_lawful(quotas[None, :], last[:, None], year, survey[:, None], interval, limits and LIMITS)
        row, action = np.nonzero(np.broadcast_to(lawful, (len(last), len(quotas))))
        order = "ns,sz,nst->nzt" if lag else "ns,tz,nst->nzt"
        following = np.einsum(order, beliefs[row], observation, transition[action], optimize=True)
        later = search(
            following.reshape(-1, len(reward)),
            quotas[action].repeat(len(surveys)),
            np.tile(surveys, len(row)),
            year + 1,
        )
        q_values = np.full((len(last), len(quotas), 2), -np.inf)
        now = (beliefs @ reward)[row, action, None]
        q_values[row, action] = now + discount * later.reshape(len(row), -1, 2).sum(1)
        return q_values.max(1)

    return search(np.asarray(problem.start)[None], np.array([LIMITS["last_quota"]]), np.array([np.nan]), 0)[0]


def explicit_product(problem, lag, limits, interval):
    """An ordinary POMDP whose state adds the phase, the last quota and the latest survey. A breach is fined."""
    transition, observation, quotas, surveys = _arrays(problem)
    reward = np.asarray(problem.reward)
    lasts = quotas if limits or interval > 1 else [np.nan]
    memories = [(0, LIMITS["last_quota"], np.nan), *itertools.product(range(interval), lasts, surveys)]
    states, fine = len(reward), 2 * np.ptp(reward) / (1 - float(problem.discount))
    joint = np.zeros((len(quotas), len(memories), states, len(memories), states))
    rewards = np.zeros((len(memories), states, len(quotas)))
    for (row, (phase, last, survey)), action in itertools.product(enumerate(memories), range(len(quotas))):
        lawful = is_lawful(quotas[action], last, phase, survey, interval, limits and LIMITS)
        rewards[row, :, action] = reward[:, action] - fine * (not lawful)
        for seen in range(len(surveys)):
            column = 1 + (((phase + 1) % interval) * len(lasts) + action % len(lasts)) * len(surveys) + seen
            likelihood = observation[:, seen, None] if lag else observation[None, :, seen]
            joint[action, row, :, column] = transition[action] * likelihood
    seen = np.eye(len(surveys))[(np.arange(len(memories)) - 1) % len(surveys)].repeat(states, 0)
    size = len(memories) * states
    start = np.pad(problem.start, (0, size - states))
    return jp.POMDP(joint.reshape(-1, size, size), seen, rewards.reshape(size, -1), problem.discount, start)


def followed_exactly(problem, solution, lag, table, depth):
    """The discounted sum of `table[s, a]` over the first years, along every history of `next_action`."""
    transition, observation, _, surveys = _arrays(problem)
    choose = functools.cache(solution.next_action)

    def total(belief, history):
        if len(history) == depth:
            return 0.0
        action = choose(history)
        later = 0.0
        for seen in range(len(surveys)):
            likelihood = observation[:, seen]
            following = (belief * likelihood) @ transition[action] if lag else belief @ transition[action] * likelihood
            later += total(following, (*history, seen))
        return belief @ table[:, action] + float(problem.discount) * later

    return total(np.asarray(problem.start), ())


def keeps_the_rules(runs, lag, limits, interval):
    quota, survey = np.asarray(runs.quota), np.asarray(runs.survey)
    last = np.concatenate([np.full_like(quota[..., :1], LIMITS["last_quota"]), quota[..., :-1]], -1)
    latest = np.roll(survey, lag, -1)
    latest[..., 0] = np.nan
    by_year = [(quota[..., year], last[..., year], year, latest[..., year]) for year in range(quota.shape[-1])]
    return all(is_lawful(*year, interval, limits and LIMITS).all() for year in by_year)
