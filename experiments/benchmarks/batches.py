"""Sweeps against a loop of single solves, and replicates against a NumPy loop."""

import time
from typing import Any

import numpy as np

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, compiled_time, in_fresh_process, timed
from experiments.models import paradox


def sweep_grid(members: int) -> dict[str, np.ndarray]:
    return {"sigma_g": np.linspace(0.08, 0.2, members // 8), "sigma_m": np.linspace(0, 0.14, 8)}


def sweep(members: int) -> dict[str, Any]:
    marks = []
    seconds, table = timed(
        lambda: jp.sweep(
            paradox, sweep_grid(members), progress=lambda *_: marks.append((time.perf_counter(), time.process_time()))
        ).to_frame()
    )
    wall, processor = np.subtract(marks[-1], marks[0])
    # The first member's time is counted with compilation.
    return {
        "total": seconds,
        "each": wall / (members - 1),
        "cores": processor / wall,
        "bounds": table[["lower", "upper"]].to_numpy().tolist(),
    }


def brief_sweep(members: int) -> dict[str, Any]:
    """A solver's memory is fixed before its first round, so one round shows it."""
    jp.sweep(paradox, sweep_grid(members), max_iterations=1)
    return {}


def loop(members: int) -> dict[str, Any]:
    grid = sweep_grid(members)
    jp.solve(paradox())

    def solve_all() -> list[list[float]]:
        solutions = (jp.solve(paradox(g, m)) for g in grid["sigma_g"] for m in grid["sigma_m"])
        return [[float(solution.lower), float(solution.upper)] for solution in solutions]

    seconds, bounds = timed(solve_all)
    return {"each": seconds / members, "bounds": bounds}


def _numpy_replicates(solution: Any, replicates: int, years: int) -> None:
    """The same policy and filter, one replicate at a time."""
    problem, plan = solution.problem, solution._policy
    transition, survey, reward = (
        np.asarray(problem.transition),
        np.asarray(problem.observation[0]),
        np.asarray(problem.reward),
    )
    states, generator = np.arange(len(reward)), np.random.default_rng(0)
    vectors = np.asarray(plan.vectors)[: int(plan.node_count)]
    alphas = np.concatenate([reward[:, a] + 0.95 * vectors[:, np.maximum(states - a, 0)] for a in states])
    for _ in range(replicates):
        belief = np.full(states.size, 1 / states.size)
        state = generator.choice(states)
        for _ in range(years):
            action = (alphas @ belief).argmax() // len(vectors)
            state = generator.choice(states, p=transition[action, state])
            belief = belief @ transition[action] * survey[:, generator.choice(states, p=survey[state])]
            belief /= belief.sum()


def replicates() -> dict[str, Any]:
    solution = jp.solve(paradox(), tolerance=2e-3)

    def run() -> Any:
        return jp.simulate(solution.problem, solution, replicates=10_000, years=100)

    first = timed(run)[0]
    return {
        "first": first,
        "ours": compiled_time(run, 3),
        "theirs": 20 * timed(lambda: _numpy_replicates(solution, 500, 100))[0],
    }


def rows() -> list[Row]:
    batch, single, large = in_fresh_process(sweep, 64), in_fresh_process(loop, 64), in_fresh_process(brief_sweep, 640)
    runs, bounds = in_fresh_process(replicates), np.array([batch["bounds"], single["bounds"]])
    overlaps = int((bounds[:, :, 0].max(0) <= bounds[:, :, 1].min(0)).sum())
    return [
        against(
            "64-member sweep against a loop of compiled solves",
            single["each"] / batch["each"],
            "at least",
            1,
            "×",
            f"{batch['each']:.2f} s a member; {batch['total']:.0f} s in all with compilation",
        ),
        against("Brackets that overlap their single solve's", overlaps, "at least", 64, ""),
        against("Cores kept busy", batch["cores"], "at least", 1.8, ""),
        against("64-member sweep: memory", batch["gigabytes"], "at most", 2, " GB"),
        against(
            "640-member sweep of one round: memory against 64",
            large["gigabytes"] / batch["gigabytes"],
            "at most",
            1.5,
            "×",
        ),
        against(
            "10,000 replicates of 100 years against a NumPy loop",
            runs["theirs"] / runs["ours"],
            "at least",
            100,
            "×",
            f"{runs['ours']:.2f} s against {runs['theirs']:.0f} s, scaled from 500 replicates; "
            f"{runs['first']:.1f} s with compilation",
        ),
    ]
