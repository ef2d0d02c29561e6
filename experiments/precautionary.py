"""Precautionary advice on the stocks of Fischer and others (2021), beside the percentile rule."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments import common, reference_data, wklife

ADVICE = "advice"
PROCEDURES = {ADVICE: jp.AdviceProcedure(interval=2), "percentile rule": jp.percentile_rule()}


def run_case(truth: jp.AgeStructured, procedure: Any, replicates: int, years: int, seed: int) -> pd.DataFrame:
    """A row for each replicate. The median catch is of them all."""
    runs = jp.closed_loop(truth, {"": procedure}, years=years, replicates=replicates, seed=seed)
    summary, catch = runs.summary().iloc[0], np.asarray(runs.catch[0]) / float(truth.msy)
    return pd.DataFrame(
        {
            "replicate": range(replicates),
            "prob1": (np.asarray(runs.stock[0]) < float(truth.b_lim)).mean(1),
            "mean_catch_over_msy": catch.mean(1),
            "closures": (catch < 0.01).mean(1),
            "catch_over_msy": summary["catch_over_msy"],
            "unconverged": summary["unconverged"],
        }
    )


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """Each procedure's means over the cases; and how it differs from the advice, replicate by replicate."""
    paired = ["prob1", "mean_catch_over_msy"]
    keys = ["stock", "history", "replicate"]
    advice = results.loc[results["procedure"] == ADVICE, keys + paired]
    both = results.merge(advice, how="left", on=keys, suffixes=("", "_of_advice"))
    for name in paired:
        both[f"{name}_less_advice"] = both[name] - both[f"{name}_of_advice"]
    estimates = [*paired, *(f"{name}_less_advice" for name in paired)]
    by_case = both.groupby(["procedure", "stock", "history"], sort=False)
    means = by_case[[*estimates, "catch_over_msy", "closures", "unconverged"]].mean().groupby(level=0, sort=False)
    variances = (by_case[estimates].sem() ** 2).groupby(level=0, sort=False)
    errors = (variances.mean() / variances.count()) ** 0.5
    return means.mean().join(errors.add_suffix("_se")).assign(cases=means.size()).reset_index()


def _plot(results: pd.DataFrame, path: Path) -> None:
    figure, axes = common.panels(1, 2, "Catch against risk, with a dot for each simulated stock")
    cases = results.groupby(["history", "procedure", "stock"])[["prob1", "mean_catch_over_msy"]].mean().reset_index()
    for panel, history in zip(axes[0], wklife.HISTORIES, strict=True):
        panel.axvline(0.05, color="#999999", linewidth=1, linestyle="--")
        for colour, name in zip(common.COLOURS, PROCEDURES, strict=False):
            rows = cases[(cases["history"] == history) & (cases["procedure"] == name)]
            panel.plot(rows["prob1"], rows["mean_catch_over_msy"], "o", ms=5, color=colour, label=name)
        panel.set(title=f"After a {history} history", xlabel="Share of years below Blim")
    axes[0, 0].set_ylabel("Mean catch over MSY")
    figure.set_figwidth(9)
    common.save_figure(figure, path)


def study(arguments: argparse.Namespace) -> None:
    (arguments.out / "cases").mkdir(exist_ok=True)
    parts = []
    for seed, stock, history in wklife.chosen_cases(arguments):
        for name in arguments.procedures:
            path = common.case_path(
                arguments.out, f"{stock.stock}-{history}-{name}", stock, arguments.replicates, arguments.years, seed
            )
            if not path.exists():  # So that a stopped run can resume.
                print(f"{stock.common_name}, {history} history: {name}", flush=True)
                truth = wklife.operating_model(stock, history)
                common.save_table(
                    run_case(truth, PROCEDURES[name], arguments.replicates, arguments.years, seed), path, show=False
                )
            parts.append(pd.read_csv(path).assign(procedure=name, stock=stock.stock, history=history))
    results = pd.concat(parts)
    common.save_table(results, arguments.out / "replicates.csv", show=False)
    common.save_table(overview(results), arguments.out / "overview.csv")
    _plot(results, arguments.out / "trade-off.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.precautionary", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--stocks", nargs="+", help="by their codes, such as pol; by default all")
    parser.add_argument("--procedures", nargs="+", choices=PROCEDURES, default=list(PROCEDURES), metavar="NAME")
    parser.add_argument("--replicates", type=int, default=16)
    parser.add_argument("--years", type=int, default=50)
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
