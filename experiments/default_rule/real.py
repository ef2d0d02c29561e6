"""The default advice on real histories; and how like those the simulated families are."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments.real_status import RealStock
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.closed_loop.world import Scenario, open_world
from jaxpomdp.management.decision import Decision, decide
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.numerics.threads import in_threads

_SEEDS = 5
_FAMILY_STOCKS = 1000


def _decided(series: Series, seed: int = 0) -> Decision:
    return decide(fit_stock(series, FitSettings(seed=seed)), Mandate())


def first_quotas(stocks: list[RealStock]) -> pd.DataFrame:
    """A row for each stock."""

    def row(stock: RealStock) -> dict[str, Any]:
        decision = _decided(stock.series)
        figures = {"last_catch": decision.brief.last_quota, "quota": decision.quota, "set_by": str(decision.set_by)}
        return {"source": stock.source, "stock": stock.name, "assessed": stock.assessed, **figures}

    return pd.DataFrame(in_threads(row, stocks))


def by_status(quotas: pd.DataFrame) -> pd.DataFrame:
    """For the RAM stocks. A quota under 1% of the last catch counts as a closure, unless there was none."""
    ram = quotas[quotas["source"] == "ram"]
    groups = {"above 1.5": ram[ram["assessed"] > 1.5], "below 0.3": ram[ram["assessed"] < 0.3], "all": ram}
    return pd.DataFrame(
        {
            "assessed": name,
            "stocks": len(own),
            "median_over_last_catch": (own["quota"] / own["last_catch"])[own["last_catch"] > 0].median(),
            "raised": (own["quota"] > own["last_catch"]).sum(),
            "closed": (own["quota"] < 0.01 * own["last_catch"]).sum(),
        }
        for name, own in groups.items()
    )


def _with_last_index(series: Series, factor: float) -> Series:
    def changed(values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(values.size) == np.flatnonzero(values > 0)[-1], factor * values, values)

    return dataclasses.replace(series, indices=tuple(one._replace(value=changed(one.value)) for one in series.indices))


def steadiness(stocks: list[RealStock]) -> pd.DataFrame:
    """The quota's range over some seeds, as a share of it; and its change with the last index, of the last catch."""

    def row(stock: RealStock) -> dict[str, Any]:
        decisions = [_decided(stock.series, seed) for seed in range(_SEEDS)]
        quotas, last_catch = np.array([one.quota for one in decisions], float), decisions[0].brief.last_quota
        lower = _decided(_with_last_index(stock.series, 0.9)).quota
        changes = {"seeds": np.ptp(quotas) / quotas.mean(), "lower_index": (lower - quotas[0]) / last_catch}
        return {"stock": stock.name, "over_last_catch": quotas[0] / last_catch, **changes}

    return pd.DataFrame(in_threads(row, stocks))


def _looks(b_ratio: float, catch: np.ndarray, index: np.ndarray) -> dict[str, float]:
    catch, index = catch[~np.isnan(catch)], index[index > 0]
    return {
        "B/Bmsy": b_ratio,
        "last catch over the largest": catch[-1] / catch.max(),
        "last index over the largest": index[-1] / index.max(),
        "yearly change of log catch": float(np.median(np.abs(np.diff(np.log(catch + catch.max() / 1000))))),
        "index values": index.size,
    }


def likeness(stocks: list[RealStock]) -> pd.DataFrame:
    """Quantiles of a few summaries, for the RAM stocks and for each family."""
    ram = [stock for stock in stocks if stock.source == "ram"]
    rows = {"real": [_looks(stock.assessed, stock.series.catch, stock.series.indices[0].value) for stock in ram]}
    for name, family in {"wide": jp.StockFamily("wide"), "default": jp.StockFamily()}.items():
        _, past, _, reference = jax.device_get(open_world(family, Scenario.of(), np.arange(_FAMILY_STOCKS)))
        rows[name] = list(map(_looks, past.stock[-1] / reference["b_msy"], past.observed["catch"].T, past.index.T))
    quantiles = {name: pd.DataFrame(own).quantile([0.1, 0.5, 0.9]).T for name, own in rows.items()}
    return pd.concat(quantiles, names=["stocks", "summary"]).reset_index()
