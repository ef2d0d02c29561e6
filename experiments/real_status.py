"""Choose the default priors of a fit to indices on real stocks, and test that choice by cross-validation.

Each of some priors has two candidates. The stocks are fitted under 16 combinations, in which any two priors meet in all
four ways equally often. Each prior then takes the candidate with the better mean interval score.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from experiments import common, reference_data
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.priors import ADDITIONS, LogNormalPrior, WeibullPrior
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.numerics.threads import in_threads

Choice = Mapping[str, LogNormalPrior | WeibullPrior | float | str]

# `index_power` is not among them, since most of the indices are simulated as proportional to the stock.
CANDIDATES: dict[str, tuple[Any, Any]] = {
    "K": (LogNormalPrior(1.5, 1.3), LogNormalPrior(2.5, 2.0)),  # In units of the rough capacity.
    "depletion": (WeibullPrior(0.55, 1.0), WeibullPrior(0.5, 1.25)),
    "mean_u_ratio": (LogNormalPrior(1.0, 0.6), LogNormalPrior(1.25, 1.0)),
    "density_power": (LogNormalPrior(1.0, 0.5), LogNormalPrior(0.5, 0.7)),
    "sigma_p": (LogNormalPrior(0.3, 0.7), LogNormalPrior(0.8, 0.6)),
    "persistence": (0.9, 0.97),
    "sigma_c": (0.1, 0.2),
    "sigma_u": (LogNormalPrior(0.15, 0.5), LogNormalPrior(0.4, 0.5)),
}
_DESIGN = hadamard(16)[:, 8:] > 0  # Whether each combination has each prior's second candidate.
_FOLDS = 5
_SCREENING_DRAWS = 100  # In each chain.
_ASSESSED = {"ram": "assessed_b_ratio", "ices": "ices_b_ratio"}


class RealStock(NamedTuple):
    """With the agency's B/Bmsy in the last year that has both that and a catch."""

    source: str
    name: str
    series: Series
    year: int
    assessed: float


def real_stocks(data: Path) -> list[RealStock]:
    """From the folder of reference data."""
    stocks = []
    for source, column in _ASSESSED.items():
        table = data / "status" / f"{source}.csv"
        assessed = pd.read_csv(data / "status" / f"{source}-assessed.csv").merge(pd.read_csv(table))
        last = assessed.dropna(subset=["catch", column]).groupby("stock").last()
        for name, (series, _) in read_series(table).items():
            assert isinstance(series, Series)
            stocks.append(RealStock(source, name, series, int(last["year"][name]), float(last[column][name])))
    return stocks


def scored(stocks: list[RealStock], choice: Choice | None = None, **options: Any) -> pd.DataFrame:
    """A row for each stock, with its 90% interval for B/Bmsy and that interval's score, on the log scale."""

    def row(stock: RealStock) -> dict[str, Any]:
        priors: dict[str, Any] = dict(choice or {})
        if "K" in priors:
            priors["K"] = priors["K"]._replace(median=priors["K"].median * stock.series.rough_capacity)
        priors = {name: one.distribution() if hasattr(one, "log_sd") else one for name, one in priors.items()}
        posterior = fit_stock(stock.series, FitSettings(priors=priors, **options))
        b_ratio = posterior.history.b_ratio[:, stock.year - posterior.history.year[0]]
        low, median, high = np.nanquantile(b_ratio, [0.05, 0.5, 0.95])
        miss = np.log(max(low / stock.assessed, stock.assessed / high, 1))
        figures = {"q05": low, "median": median, "q95": high, "below_half": np.mean(b_ratio < 0.5)}
        figures |= {"converged": posterior.converged, "covered": miss == 0, "score": np.log(high / low) + 20 * miss}
        return {"source": stock.source, "stock": stock.name, "assessed": stock.assessed, **figures}

    return pd.DataFrame(in_threads(row, stocks))


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """By source. `width` is the median of the upper limit over the lower, and `error` that of the log error."""
    rows = rows.assign(width=rows["q95"] / rows["q05"], error=np.abs(np.log(rows["median"] / rows["assessed"])))
    statistics = {"converged": "mean", "covered": "mean", "score": "mean", "width": "median", "error": "median"}
    return rows.groupby("source", sort=False, as_index=False).agg(statistics)


def _choice(is_second: np.ndarray) -> Choice:
    return {name: pair[int(second)] for (name, pair), second in zip(CANDIDATES.items(), is_second, strict=True)}


def _gains(scores: np.ndarray) -> np.ndarray:
    """From scores by combination and stock, how much better each prior's second candidate is than its first."""
    return -2 * (np.where(_DESIGN, 1, -1) * scores.mean(1, keepdims=True)).mean(0)


def study(arguments: argparse.Namespace) -> None:
    stocks, out = real_stocks(arguments.data), arguments.out

    def kept(name: str, some: list[RealStock], choice: Choice | None = None, **options: Any) -> pd.DataFrame:
        path = common.case_path(out, name, [stock.name for stock in some], choice, options)
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            common.save_table(scored(some, choice, **options), path, show=False)
        return pd.read_csv(path)

    scores = np.array([kept("design", stocks, _choice(row), draws=_SCREENING_DRAWS)["score"] for row in _DESIGN])
    chosen = pd.DataFrame({"prior": list(CANDIDATES), "gain": _gains(scores)})
    chosen["chosen"] = list(map(repr, _choice(_gains(scores) > 0).values()))
    folds, held_out = np.random.default_rng(0).permutation(len(stocks)) % _FOLDS, []
    for fold in range(_FOLDS):
        is_second = _gains(scores[:, folds != fold]) > 0
        chosen[f"fold_{fold}_agrees"] = is_second == (chosen["gain"] > 0)
        held_out.append(kept("fold", [stocks[i] for i in np.flatnonzero(folds == fold)], _choice(is_second)))
    common.save_table(chosen, out / "priors.csv")
    common.save_table(summary(pd.concat(held_out)), out / "cross-validated.csv")

    by_default = kept("defaults", stocks)
    common.save_table(by_default, out / "stocks.csv", show=False)
    models = {"default": by_default}
    if arguments.additions:
        ram = [stock for stock in stocks if stock.source == "ram"]
        models["plain"] = kept("plain", ram, plain=True, draws=_SCREENING_DRAWS)
        for name in sorted(ADDITIONS.keys() - {"persistence"}):
            models[f"without {name}"] = kept("without", ram, {name: "off"}, draws=_SCREENING_DRAWS)
    tables = [summary(rows).assign(model=name) for name, rows in models.items()]
    common.save_table(pd.concat(tables).set_index("model").reset_index(), out / "models.csv")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.real_status", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--additions", action="store_true", help="also leave out each addition to the plain model")
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
