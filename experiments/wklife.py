"""The ICES rules for data-limited stocks and the percentile rule, on the stocks of Fischer and others (2021)."""

import argparse
from pathlib import Path
from typing import Any, ClassVar

import jax.numpy as jnp
import pandas as pd

import jaxpomdp as jp
from experiments import common, reference_data
from jaxpomdp.management.indicators import trend
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, latest

HISTORIES = ("one-way", "random")
REFERENCE_POINTS = {"msy": "msy", "f_msy": "fmsy", "b_msy": "ssbmsy", "f_crash": "fcrash"}  # Our names, and theirs.
_ICES_RECORD = 51  # Years, from which their rfb rule takes the lowest index. The percentile rule is given 40.
_TITLES = {
    "2over3": "Fischer's 2 over 3",
    "rfb": "Fischer's rfb",
    "percentile": "Percentile rule",
    "none": "No fishing",
}
_FIGURES = ["prob1", "prob1_se", "catch_over_msy", "catch_over_msy_se", "median_change", "unconverged"]


def operating_model(stock: Any, history: str = "one-way", record: int = 40) -> jp.AgeStructured:
    """From a row of stocks.csv."""
    return jp.AgeStructured.from_life_history(
        linf=stock.linf,
        k=stock.k,
        t0=stock.t0,
        a50=stock.a50,
        length_weight=(stock.a, stock.b),
        f_ages=(int(stock.fbar_min), int(stock.fbar_max)),
        history=history,
        record=record,
    )


class FischerTwoOverThree(BuiltIn):
    """Unlike ICES's, it multiplies the catch of the last index's year, and cuts for precaution before the cap."""

    interval: ClassVar[int] = 2
    observes: ClassVar[tuple[str]] = ("poor_status",)

    def __call__(self, catch: Record, index: Record, memory: Any, poor_status: Record) -> tuple[Quota, Any]:
        """The memory is the last quota, and whether that had the cut, which rules one out now."""
        last, was_cut = (latest(catch), jnp.zeros(len(catch), bool)) if memory is None else memory
        is_cut = (latest(poor_status, otherwise=1.0) > 0) & ~was_cut
        wanted = latest(catch, otherwise=last, known_in=index) * trend(index) * jnp.where(is_cut, 0.8, 1)
        quota = jnp.clip(wanted, 0.8 * last, 1.2 * last)
        return quota, (quota, is_cut)


def ices_rules() -> dict[str, Any]:
    """As Fischer and others simulated them, which is not quite as ICES applies them."""
    rfb = jp.RbRule(1.0, lengths=True, max_decrease=None, max_increase=None, base="catch")
    return {"2over3": FischerTwoOverThree(), "rfb": rfb}


def reference_points(stocks: pd.DataFrame) -> pd.DataFrame:
    """Ours beside the stored ones."""
    rows = []
    for stock in stocks.itertuples():
        truth = operating_model(stock)
        for ours, theirs in REFERENCE_POINTS.items():
            rows.append((stock.stock, ours, float(getattr(truth, ours)), getattr(stock, f"stored_{theirs}")))
    table = pd.DataFrame(rows, columns=["stock", "quantity", "ours", "published"])
    return table.assign(relative_difference=table["ours"] / table["published"] - 1)


def run_case(stock: Any, history: str, replicates: int, refits: int, seed: int) -> pd.DataFrame:
    """A row for each rule. The percentile rule has `refits` replicates."""
    groups: list[tuple[int, dict[str, Any], int]] = [
        (_ICES_RECORD, ices_rules() | {"none": jp.ConstantCatch(0)}, replicates),
        (40, {"percentile": jp.percentile_rule()}, refits),
    ]
    tables = []
    for record, rules, count in groups:
        runs = jp.closed_loop(operating_model(stock, history, record), rules, replicates=count, seed=seed)
        tables.append(runs.summary().assign(stock=stock.stock, history=history, replicates=count))
    return pd.concat(tables).rename(columns={"procedure": "rule"})[
        ["stock", "history", "rule", "replicates", *_FIGURES]
    ]


def their_figures(folder: Path) -> pd.DataFrame:
    """The published figures of the ICES rules; and the reference risks without fishing, where that file is at hand."""
    ices = pd.read_csv(folder / "rules.csv").rename(
        columns={"published_risk_Blim": "their_prob1", "published_Catch_rel": "their_catch_over_msy"}
    )
    tables = [ices.assign(source="published")]
    if (path := folder / "percentile_rule.csv").exists():
        rule = pd.read_csv(path).assign(source="reference")
        tables.append(rule.assign(rule="none", their_prob1=rule["risk_unfished"], their_catch_over_msy=0.0))
    return pd.concat(tables)[["stock", "history", "rule", "source", "their_prob1", "their_catch_over_msy"]]


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """Each rule's means over the cases, and how far its worst case is from theirs."""
    results = results.assign(largest_risk_difference=(results["prob1"] - results["their_prob1"]).abs())
    means = dict.fromkeys(["prob1", "their_prob1", "catch_over_msy", "their_catch_over_msy"], "mean")
    return results.groupby("rule", sort=False, as_index=False).agg(means | {"largest_risk_difference": "max"})


def _plot_agreement(results: pd.DataFrame, path: Path) -> None:
    compared = results.dropna(subset="their_prob1")
    figure, axes = common.panels(1, 2, "Simulated stocks: our figures against the published or reference ones", False)
    for panel, (name, label) in zip(
        axes[0], {"prob1": "Risk", "catch_over_msy": "Catch over MSY"}.items(), strict=True
    ):
        panel.axline((0, 0), slope=1, color="#999999", linewidth=1)
        for colour, (rule, rows) in zip(common.COLOURS, compared.groupby("rule", sort=False), strict=False):
            panel.errorbar(
                rows[f"their_{name}"],
                rows[name],
                2 * rows[f"{name}_se"],
                fmt="o",
                ms=4,
                color=colour,
                label=_TITLES[str(rule)],
            )
        panel.set(xlabel=f"{label}, theirs", ylabel=f"{label}, ours ± 2 errors")
    common.save_figure(figure, path)


def _plot_trade_off(results: pd.DataFrame, path: Path) -> None:
    figure, axes = common.panels(1, 2, "Catch against risk, with a dot for each simulated stock")
    for panel, history in zip(axes[0], HISTORIES, strict=True):
        panel.axvline(0.05, color="#999999", linewidth=1, linestyle="--")
        by_rule = results[results["history"] == history].groupby("rule", sort=False)
        for colour, (rule, rows) in zip(common.COLOURS, by_rule, strict=False):
            panel.plot(rows["prob1"], rows["catch_over_msy"], "o", ms=5, color=colour, label=_TITLES[str(rule)])
        panel.set(title=f"After a {history} history", xlabel="Share of years below Blim")
    axes[0, 0].set_ylabel("Median catch over MSY")
    common.save_figure(figure, path)


def all_cases(folder: Path) -> list[tuple[int, Any, str]]:
    """The seed, the row of stocks.csv and the history of each. With a seed of its own, each case errs independently."""
    if not (folder / "stocks.csv").exists():
        raise ValueError(f"{folder} has no stocks.csv; give --data, the folder that docs/studies.md describes")
    cases = [(stock, history) for stock in pd.read_csv(folder / "stocks.csv").itertuples() for history in HISTORIES]
    return [(seed, stock, history) for seed, (stock, history) in enumerate(cases)]


def chosen_cases(arguments: argparse.Namespace) -> list[tuple[int, Any, str]]:
    """Those of the stocks that were asked for."""
    cases = all_cases(arguments.data / "wklife")
    codes = list(dict.fromkeys(stock.stock for _, stock, _ in cases))
    if unknown := set(arguments.stocks or ()) - set(codes):
        raise ValueError(f"unknown stock {min(unknown)!r}; choose from {', '.join(codes)}")
    return [case for case in cases if case[1].stock in (arguments.stocks or codes)]


def study(arguments: argparse.Namespace) -> None:
    cases = chosen_cases(arguments)
    folder = arguments.data / "wklife"
    stocks = pd.read_csv(folder / "stocks.csv")
    (arguments.out / "cases").mkdir(exist_ok=True)
    parts = []
    for seed, stock, history in cases:
        path = common.case_path(
            arguments.out, f"{stock.stock}-{history}", stock, arguments.replicates, arguments.refits, seed
        )
        if not path.exists():  # So that a stopped run can resume.
            print(f"{stock.common_name}, {history} history", flush=True)
            common.save_table(run_case(stock, history, arguments.replicates, arguments.refits, seed), path, show=False)
        parts.append(pd.read_csv(path))
    results = pd.concat(parts).merge(their_figures(folder), how="left")
    common.save_table(
        reference_points(stocks[stocks["stock"].isin(results["stock"])]), arguments.out / "reference_points.csv"
    )
    common.save_table(results, arguments.out / "rules.csv")
    common.save_table(overview(results), arguments.out / "overview.csv")
    _plot_agreement(results, arguments.out / "agreement.png")
    _plot_trade_off(results, arguments.out / "trade-off.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.wklife", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--stocks", nargs="+", help="by their codes, such as pol; by default all")
    parser.add_argument("--replicates", type=int, default=5000, help="of each ICES rule")
    parser.add_argument("--refits", type=int, default=256, help="replicates of the percentile rule")
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
