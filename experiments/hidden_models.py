"""Five rival tipping points: planning with the model hidden, beside three simpler ways to manage under that doubt."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from defusedxml import ElementTree

import jaxpomdp as jp
from experiments import common
from experiments.common import COLOURS, panels, save_figure, save_table
from experiments.models import rival_tipping_points

YEARS = 150  # Discounting leaves 0.05% of the value beyond them.
_BLOCK = 250  # Runs in lockstep, to limit memory.


def _shown_vectors(solution: Any, folder: Any) -> tuple[np.ndarray, np.ndarray]:
    """A solution's alpha vectors and their actions, as another solver would read them."""
    path = jp.write_policy(solution, folder / "model.policyx")
    vectors: list[Any] = list(ElementTree.parse(path).iter("Vector"))
    path.unlink()
    return np.array([vector.text.split() for vector in vectors], float), np.array(
        [int(v.get("action")) for v in vectors]
    )


def passive_rule(solutions: list[Any], folder: Any) -> Any:
    """PLUS (Memarzadeh and Boettiger, 2018), as pomdpplus has it.

    An action's score is the sum, over the models, of its best alpha vector at that model's part of the belief. An
    action with no vector in a model scores zero there.
    """
    tables = [_shown_vectors(solution, folder) for solution in solutions]
    actions = solutions[0].problem.reward.shape[1]

    @jax.jit
    def choose(beliefs: Any) -> Any:
        parts = beliefs.reshape(len(beliefs), len(tables), -1)
        scores = [
            jnp.maximum(jax.ops.segment_max(vectors @ parts[:, model].T, action, actions), 0)
            for model, (vectors, action) in enumerate(tables)
        ]
        return jnp.stack(scores).sum(0).argmax(0)

    return choose


def manage(truth: jp.POMDP, model: jp.POMDP, choose: Any, replicates: int) -> pd.DataFrame:
    """Each run's true model and value, for a manager who filters with `model`. Every call meets the same chance.

    A run's value is the informed manager's, less the discounted loss from each action in its true state. That has the
    same mean as the sum of rewards, and a smaller standard error.
    """
    informed = jp.solve(jp.MDP(truth.transition, truth.reward, truth.discount)).values
    loss = np.asarray(informed[:, None] - truth.reward - truth.discount * truth.transition.expect(informed))
    start, models = np.asarray(truth.start), truth.grids.models
    mean_by_model = (start * np.asarray(informed)).reshape(models, -1).sum(1) / start.reshape(models, -1).sum(1)

    @jax.jit
    def run_year(state: Any, beliefs: Any, action: Any, uniforms: Any) -> tuple[Any, Any]:
        state = truth.transition.sample(action, state, uniforms[0])
        survey = truth.observation.sample(action, state, uniforms[1])
        beliefs = model.transition.predict(beliefs, action) * model.observation.likelihood(action, survey) + 1e-300
        return state, beliefs / beliefs.sum(1, keepdims=True)

    generator = np.random.default_rng(0)
    first_states = np.searchsorted(start.cumsum(), (np.arange(replicates) + 0.5) / replicates).astype(np.int32)
    true_model = first_states * models // start.size
    lost = np.zeros(replicates)
    for block in np.split(np.arange(replicates), range(_BLOCK, replicates, _BLOCK)):
        state, beliefs = first_states[block], jnp.tile(model.start, (block.size, 1))
        for year in range(YEARS):
            action = choose(beliefs)
            lost[block] += float(truth.discount) ** year * loss[np.asarray(state), np.asarray(action)]
            state, beliefs = run_year(state, beliefs, action, generator.random((2, block.size)))
    return pd.DataFrame(
        {"model": np.array(truth.grids.names.models)[true_model], "value": mean_by_model[true_model] - lost}
    )


def compare(replicates: int, folder: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each policy's value on the real mixture, beside what its own solver claims; and its value under each model."""
    rivals = rival_tipping_points()
    truth = jp.hidden_model(rivals)
    solutions = {"Hidden model": jp.solve(truth), "Averaged model": jp.solve(jp.mix(rivals))}
    singles = {f"Only C = {name}": jp.solve(problem) for name, problem in rivals.items()}
    managers = {
        name: (solution.problem, lambda beliefs, solution=solution: solution.act(beliefs.astype(jnp.float32)))
        for name, solution in (solutions | singles).items()
    }
    managers["Passive (pomdpplus)"] = truth, passive_rule(list(singles.values()), folder)
    runs = {name: manage(truth, *manager, replicates) for name, manager in managers.items()}

    def standard_error(values: pd.Series) -> float:
        return float(np.sqrt(values.groupby(runs["Hidden model"]["model"]).var().mean() / replicates))

    rows = []
    for name, run in runs.items():
        behind = runs["Hidden model"]["value"] - run["value"]
        claims = (solutions | singles).get(name)
        rows.append(
            {
                "policy": name,
                "value": run["value"].mean(),
                "value_se": standard_error(run["value"]),
                "behind": behind.mean(),
                "behind_se": standard_error(behind),
                "claimed_lower": float(claims.lower) if claims else np.nan,
                "claimed_upper": float(claims.upper) if claims else np.nan,
            }
        )
    by_model = pd.DataFrame({name: run.groupby("model")["value"].mean() for name, run in runs.items()})
    known = [float(solution.lower) for solution in singles.values()]
    return pd.DataFrame(rows), by_model.assign(known=known).reset_index()


def study(arguments: argparse.Namespace) -> None:
    values, by_model = compare(arguments.replicates, arguments.out)
    save_table(values, arguments.out / "values.csv")
    save_table(by_model, arguments.out / "by_model.csv")
    singles = values[values["policy"].str.startswith("Only")]
    shown = [
        "Hidden model",
        "Passive (pomdpplus)",
        "Averaged model",
        str(singles.sort_values("value")["policy"].iloc[-1]),
    ]
    figure, axes = panels(1, 1, "What each policy earns, if one model is true")
    for name, colour, marker in zip(shown, COLOURS, "osD^", strict=False):
        axes[0, 0].plot(by_model["model"], by_model[name] / by_model["known"], marker=marker, color=colour, label=name)
    axes[0, 0].set(xlabel="True tipping point C", ylabel="Share of the value with C known")
    save_figure(figure, arguments.out / "by_model.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.hidden_models", description=__doc__)
    parser.add_argument("--replicates", type=int, default=3050, help="best a multiple of the 305 first states")
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
