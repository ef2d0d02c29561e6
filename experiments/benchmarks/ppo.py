"""`optimise_policy` beside Stable-Baselines3's PPO, on the same walleye through `to_gymnasium`.

PPO runs in another Python, which must have that library, jaxpomdp and Gymnasium.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process
from experiments.simulators import scores

_CASE = "walleye-yield"
_TIME_RATIO = 10
_PARALLEL, _JUDGED = 8, 200  # Runs that PPO learns from at once, and that it is scored on.


def ours() -> dict[str, Any]:
    best, seconds = scores.train(_CASE, seed=1)
    return {"value": float(best.value), "error": float(best.standard_error), "seconds": seconds}


def theirs(seconds: float) -> dict[str, Any]:
    """With PPO's default settings, and the scaling of actions, observations and rewards that its manual advises."""
    import torch
    from gymnasium.wrappers import RescaleAction
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecNormalize

    case = scores.CASES[_CASE]
    torch.set_num_threads(1)  # Its networks are too small to gain from more.
    runs = make_vec_env(
        lambda: RescaleAction(jp.to_gymnasium(case.environment(), years=case.years), np.float32(-1), np.float32(1)),
        _PARALLEL,
        1,
    )
    scaled = VecNormalize(runs)
    agent, deadline = PPO("MlpPolicy", scaled, seed=1), time.monotonic() + seconds
    agent.learn(10**12, callback=lambda *_: time.monotonic() < deadline)
    scaled.training = False
    totals, _ = evaluate_policy(agent, scaled, _JUDGED, return_episode_rewards=True)
    return {"value": np.mean(totals), "error": np.std(totals) / (_JUDGED - 1) ** 0.5, "steps": agent.num_timesteps}


def rows(python: str | None) -> Iterator[Row]:
    own = in_fresh_process(ours)
    yield against("Walleye: the yield of a trained network", own["value"], "at least", 258, "", f"± {own['error']:.1f}")
    yield against("Walleye: its training, with compilation", own["seconds"], "at most", 120, " s")
    if python is None:
        yield Row("Walleye: PPO", "not run; see --ppo-python")
        return
    peer = in_fresh_process(theirs, _TIME_RATIO * own["seconds"], python=python)
    result = f"{peer['value']:.1f} ± {peer['error']:.1f} after {peer['steps']:,} steps"
    yield Row(
        f"Walleye: PPO's yield in {_TIME_RATIO} times as long",
        result,
        f"below {own['value']:.1f}",
        peer["value"] < own["value"],
    )
