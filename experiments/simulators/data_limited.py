"""A recurrent procedure, trained on a family of simulated stocks and tried on nine that it never met."""

import argparse
import time
from pathlib import Path

import pandas as pd

import jaxpomdp as jp
from experiments import common, wklife

YEARS, LIMIT = 50, 0.04
_STEADINESS = 0.3  # What a change of catch costs, against the catch itself.


def reward(year: jp.ManagedYear) -> object:
    """Catch, with diminishing returns and a charge for change, so that the procedure does not fish in pulses."""
    return 2 * (year.catch + 0.05) ** 0.5 - _STEADINESS * abs(year.catch - year.last_catch)


def train(steps: int, seed: int) -> jp.OptimisedPolicy:
    """Within the limit on risk, over the family as a whole."""
    family = jp.environment(jp.StockFamily(), reward=reward)
    return jp.optimise_policy(
        family, jp.NeuralProcedure(), years=YEARS, limit=LIMIT, steps=steps, seed=seed, progress=True
    )


def on_nine_stocks(procedure: jp.NeuralProcedure, folder: Path, replicates: int) -> pd.DataFrame:
    """A row for each stock and history, beside the published chr with all its constants tuned to that case."""
    rows = []
    for seed, stock, history in wklife.all_cases(folder):
        runs = jp.closed_loop(
            wklife.operating_model(stock, history), {"network": procedure}, replicates=replicates, seed=seed
        )
        figures = runs.summary().iloc[0][["prob1", "prob1_se", "catch_over_msy", "median_change"]]
        rows.append({"stock": stock.stock, "history": history, **figures})
    chr_rule = pd.read_csv(folder / "chr.csv").query("tuning == 'all'").drop(columns="tuning")
    theirs = chr_rule.rename(columns={"risk": "chr_prob1", "catch_over_msy": "chr_catch_over_msy"})
    return pd.DataFrame(rows).merge(theirs, how="left")


def _plot(cases: pd.DataFrame, path: Path) -> None:
    figure, axes = common.panels(1, 2, "Catch against risk, with a dot for each of nine simulated stocks")
    rules = {"": "One network for all, trained on other stocks", "chr_": "The published chr, tuned to each"}
    for panel, (history, own) in zip(axes[0], cases.groupby("history"), strict=True):
        panel.axvline(0.05, color="#999999", linewidth=1, linestyle="--")
        for colour, (prefix, label) in zip(common.COLOURS, rules.items(), strict=False):
            panel.plot(own[f"{prefix}prob1"], own[f"{prefix}catch_over_msy"], "o", ms=5, color=colour, label=label)
        panel.set(title=f"After a {history} history", xlabel="Share of years below Blim")
    axes[0, 0].set_ylabel("Median catch over MSY")
    common.save_figure(figure, path)


def study(arguments: argparse.Namespace) -> None:
    """The trained procedure is kept, so that a stopped study can resume."""
    path = common.case_path(arguments.out, "procedure", arguments.procedure_steps).with_suffix(".jaxpomdp")
    if not path.exists():
        began = time.perf_counter()
        best = train(arguments.procedure_steps, seed=0)
        print(f"Trained in {time.perf_counter() - began:.0f} s: {best}")
        jp.save(best.policy, path)
    procedure = jp.load(path)
    jp.save(procedure, arguments.out / "procedure.jaxpomdp")
    rivals = {"network": procedure, "rb": jp.RbRule(), "no fishing": jp.ConstantCatch(0)}
    unseen = jp.closed_loop(jp.StockFamily(), rivals, replicates=arguments.replicates, seed=1).summary()
    figures = ["prob1", "prob1_se", "mean_catch_over_msy", "catch_over_msy", "median_change", "closures"]
    common.save_table(unseen[["procedure", *figures]], arguments.out / "family.csv")
    if not (arguments.data / "wklife" / "chr.csv").exists():
        print(f"\n{arguments.data / 'wklife'} has no chr.csv, so the nine stocks are left out; give --data")
        return
    cases = on_nine_stocks(procedure, arguments.data / "wklife", arguments.replicates)
    common.save_table(cases, arguments.out / "nine_stocks.csv")
    overview = cases.drop(columns=["stock", "history", "prob1_se"]).agg(["mean", "median", "max"])
    common.save_table(overview.rename_axis("over_cases").reset_index(), arguments.out / "overview.csv")
    _plot(cases, arguments.out / "nine_stocks.png")
