"""Networks trained with the default settings, beside the best published scores."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

import jaxpomdp as jp
from experiments import common
from experiments.models import paradox
from experiments.simulators.models import ThreeSpecies, Walleye


class Case(NamedTuple):
    environment: Callable[[], Any]
    observations: int
    years: int
    published: float | None
    target: float  # For a problem, as a share of its proven upper bound.


CASES = {
    "walleye-yield": Case(lambda: Walleye("yield"), 2, 1000, 252.8, 258),
    "walleye-utility": Case(lambda: Walleye("utility"), 2, 1000, 402.4, 405),
    "walleye-trophies": Case(lambda: Walleye("trophies"), 2, 1000, 126.9, 134),
    "species": Case(ThreeSpecies, 3, 199, 68.8, 71),
    "species-drift": Case(lambda: ThreeSpecies(drift=True), 3, 199, 49.4, 53),
    "headline": Case(lambda: jp.environment(paradox()), 1, 100, None, 0.98),
}


def train(name: str, seed: int, memory: int = 16, **options: Any) -> tuple[jp.OptimisedPolicy, float]:
    """The result, and the seconds that it took."""
    case, began = CASES[name], time.perf_counter()
    environment = case.environment()
    network = jp.NeuralPolicy(case.observations, environment.low, environment.high, memory=memory, seed=seed)
    best = jp.optimise_policy(environment, network, years=case.years, seed=seed, **options)
    return best, time.perf_counter() - began


def study(arguments: argparse.Namespace, names: list[str]) -> None:
    """Each run is kept, so that a stopped study can resume."""
    parts = []
    for name in names:
        for seed in arguments.seeds:
            path = common.case_path(arguments.out, name, seed, arguments.steps, arguments.memory)
            if not path.exists():
                best, seconds = train(name, seed, arguments.memory, steps=arguments.steps)
                print(f"{name}, seed {seed}, {seconds:.0f} s: {best}", flush=True)
                jp.save(best.policy, arguments.out / f"{name}-{seed}.jaxpomdp")
                common.save_figure(jp.plot_policy(best), arguments.out / f"{name}-{seed}.png")
                figures = {
                    "value": float(best.value),
                    "standard_error": float(best.standard_error),
                    "share": best.share,
                }
                common.save_table(
                    pd.DataFrame([{"case": name, "seed": seed, **figures, "seconds": seconds}]), path, show=False
                )
            parts.append(pd.read_csv(path).assign(published=CASES[name].published, target=CASES[name].target))
    common.save_table(pd.concat(parts), arguments.out / "scores.csv")
