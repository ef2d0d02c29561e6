"""How often the 90% intervals of default fits to an index hold the truth, on simulated stocks."""

import argparse
import warnings

import pandas as pd

import jaxpomdp as jp
from experiments import common
from experiments.simulated_stocks import simulated_stock

_CHUNK = 20  # Stocks between saves, so that a stopped run can resume.
_QUANTITIES = ("msy", "b_ratio")


def coverage(seeds: range, growth: str, order: str) -> pd.DataFrame:
    """A row for each stock: its history, whether its chains converged, and whether each interval holds the truth."""
    stocks = {str(seed): simulated_stock(seed) for seed in seeds}
    with warnings.catch_warnings(action="ignore"):  # About the scale or the chains of single stocks.
        fit = jp.fit(pd.concat(stock.table.assign(stock=name) for name, stock in stocks.items()), growth, order=order)
        points = fit.reference_points()
    rows = []
    for name, stock in stocks.items():
        row = {"seed": int(name), "history": stock.history, "converged": fit[name].converged}
        for quantity in _QUANTITIES:
            interval = points[(points["stock"] == name) & (points["quantity"] == quantity)].iloc[0]
            row[quantity] = interval["q05"] <= getattr(stock, quantity) <= interval["q95"]
        rows.append(row)
    return pd.DataFrame(rows)


def study(arguments: argparse.Namespace) -> None:
    name = f"{arguments.growth}-{arguments.order}"
    parts = []
    for first in range(0, arguments.stocks, _CHUNK):
        seeds = range(first, min(first + _CHUNK, arguments.stocks))
        path = arguments.out / f"{name}-{seeds.start}-{seeds.stop}.csv"
        if not path.exists():
            common.save_table(coverage(seeds, arguments.growth, arguments.order), path, show=False)
        parts.append(pd.read_csv(path))
    stocks = pd.concat(parts).drop(columns="seed")
    shares = pd.concat([stocks, stocks.assign(history="all")]).groupby("history", sort=False, as_index=False).mean()
    common.save_table(shares, arguments.out / f"{name}.csv")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.coverage", description=__doc__)
    parser.add_argument("--stocks", type=int, default=200)
    parser.add_argument("--growth", default="beverton-holt")
    parser.add_argument("--order", default="harvest-first")
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
