"""Three conservation problems as policy graphs: the Sumatran tiger, the Gouldian finch and a pest."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments import common, reference_data
from experiments.common import COLOURS, panels, save_figure, save_table
from experiments.models import gouldian_finch, monitored_pest, sumatran_tiger

_TOLERANCE = 1e-4  # The tiger's two best rules differ by 0.05 in 1,405.
_SIZES = {"tiger": (1, 3, 5, 8, 12, 13), "finch": (1, 2, 3, 4, 6, 8, 12), "pest": (1, 2, 3, 4, 6, 8, 12)}
_DRAWN = {"tiger": 13, "finch": 6, "pest": 6}
_TIGER_CASES: dict[str, dict[str, float]] = {  # Those of the smsPOMDP app.
    "default": {},
    "detection 0.5 under management": {"seen_if_managed": 0.5},
    "worth 200, costs 50 and 25": {"worth": 200, "managing": 50, "surveying": 25},
}
_MONITORING_COSTS = (0, 1, 2, 4, 8, 16)


def graphs_by_size(name: str, problem: jp.POMDP, folder: Path) -> pd.DataFrame:
    """The best graph found at each size, and last the solution's own. One of them is drawn."""
    solution = jp.solve(problem, tolerance=_TOLERANCE)
    graphs = {limit: jp.policy_graph(solution, limit) for limit in (*_SIZES[name], None)}
    for suffix in ("svg", "dot"):
        jp.draw_graph(graphs[_DRAWN[name]], folder / f"{name}.{suffix}")
    return pd.DataFrame(
        {
            "problem": name,
            "max_nodes": limit,
            "nodes": len(graph.actions),
            "value": float(graph.value),
            "upper": float(solution.upper),
            "loss": graph.loss,
            "share": graph.share,
        }
        for limit, graph in graphs.items()
    )


def tiger_rules() -> pd.DataFrame:
    """For how many years without a sighting to manage, and then to survey, before surrendering."""
    rows = []
    for case, figures in _TIGER_CASES.items():
        graph = jp.policy_graph(jp.solve(sumatran_tiger(**figures), tolerance=_TOLERANCE))
        # Each year without a sighting leads on to another node, until the last leads to itself.
        nodes, not_seen = [int(graph.start)], 1
        while (following := int(graph.links[nodes[-1], not_seen])) not in nodes:
            nodes.append(following)
        managing, surveying, _ = np.bincount(np.asarray(graph.actions)[nodes], minlength=3)
        rows.append({"case": case, "manage": managing, "survey": surveying, "value": float(graph.value)})
    return pd.DataFrame(rows)


def pest_monitoring() -> pd.DataFrame:
    """At each cost of monitoring: the discounted share of years with it, and bounds on what the option saves."""
    full = monitored_pest()
    unmonitored = np.array([0, 2])  # Waiting and treating.
    arrays = np.asarray(full.transition)[unmonitored], np.asarray(full.observation)[unmonitored]
    never = jp.solve(jp.POMDP(*arrays, full.reward[:, unmonitored], full.discount, full.start), tolerance=_TOLERANCE)
    rows = []
    for cost in _MONITORING_COSTS:
        graph = jp.policy_graph(solution := jp.solve(monitored_pest(cost), tolerance=_TOLERANCE))
        is_monitoring = ~np.isin(graph.actions, unmonitored)
        rows.append(
            {
                "monitoring_cost": cost,
                "total_cost": -float(graph.value),
                "share_monitored": float(np.asarray(graph.time_shares)[is_monitoring].sum()),
                "saving_lower": max(float(graph.value - never.upper), 0),
                "saving_upper": float(solution.upper - never.lower),
            }
        )
    return pd.DataFrame(rows)


def study(arguments: argparse.Namespace) -> None:
    problems = {"tiger": sumatran_tiger(), "pest": monitored_pest()}
    if (experts := arguments.data / "conservation" / "gouldian_finch.csv").exists():
        problems["finch"] = gouldian_finch(experts)
    else:
        print(f"The finch is left out, since {experts} is absent; see --data.")
    sizes = pd.concat(graphs_by_size(name, problem, arguments.out) for name, problem in problems.items())
    save_table(sizes, arguments.out / "sizes.csv")
    save_table(tiger_rules(), arguments.out / "tiger.csv")
    save_table(pest_monitoring(), arguments.out / "monitoring.csv")

    figure, axes = panels(1, 1, "What a small graph earns")
    by_problem = sizes.dropna(subset="max_nodes").groupby("problem", sort=False)
    for (name, rows), colour, marker in zip(by_problem, COLOURS, "osD", strict=False):
        axes[0, 0].plot(rows["max_nodes"], rows["share"], marker=marker, color=colour, label=name)
    axes[0, 0].set(xlabel="Most nodes allowed", ylabel="Share of the upper bound")
    save_figure(figure, arguments.out / "sizes.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.conservation", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
