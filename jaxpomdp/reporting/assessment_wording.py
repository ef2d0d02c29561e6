"""An assessment in words and short tables, shared by the terminal and the report. The template calls these by name."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.assessment.diagnostics.adequacy import convergence_check
from jaxpomdp.assessment.history import History, SeriesFit, summarised
from jaxpomdp.assessment.models.record import SURVEY
from jaxpomdp.assessment.prior_text import parse_prior
from jaxpomdp.formats.text import amount, exact
from jaxpomdp.reporting.wording import Table

Tables = Mapping[str, pd.DataFrame]

_QUANTITIES = {
    "msy": "MSY",
    "b_msy": "Bmsy",
    "u_msy": "u_msy",
    "b_ratio": "B/Bmsy in {year}",
    "u_ratio": "u/u_msy in {year}",
}
_ADDITIONS = {
    "sigma_p": "lasting changes in productivity (sigma_p, as a multiple of u_msy)",
    "density_power": "a curve of another shape (density_power, which is 1 for the curve as named)",
    "index_power": "indices that follow a power of the stock (index_power)",
    "sigma_c": "errors in the catch",
    "sigma_u": "a harvest rate that changes by steps (sigma_u), so that catches tell of the stock too",
    "wild_share": "wild values",
}
_ORDERS = {
    "harvest-first": "the catch is taken, and the survivors grow",
    "growth-first": "the whole stock grows, and then the catch is taken",
}


def chance(share: float) -> str:
    """A share of the draws, which cannot show that anything is certain."""
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def kobe_shares(history: History) -> dict[str, float]:
    """The probability of each quadrant of the Kobe plot in the status year."""
    draws = history.reference_draws()
    large, light = draws["b_ratio"] >= 1, draws["u_ratio"] <= 1
    quadrants = {"green": large & light, "orange": large & ~light, "yellow": ~large & light, "red": ~large & ~light}
    return {colour: float(inside.mean()) for colour, inside in quadrants.items()}


def status(stock: Assessment, rate: str = "u_msy") -> str:
    """Whether the stock is overfished, and whether it is being overfished. `rate` names that of the MSY."""
    if not stock.posterior.converged:
        return convergence_check(stock.posterior).finding
    history = stock.history
    year = history.year[history.status_year]
    b_ratio, u_ratio = (summarised(history.reference_draws()[name])["median"] for name in ("b_ratio", "u_ratio"))
    if np.isnan(b_ratio):
        return "The fitted model has no surplus at any stock size, so there are no reference points."
    shares = kobe_shares(history)
    position = f"In {year} the stock was at {b_ratio:.2f} of Bmsy, and was fished at {u_ratio:.2f} times {rate}."
    if len(history.biomass) == 1:  # A single best fit has no probabilities.
        return position
    return (
        f"{position} "
        f"The probability that it was below Bmsy is {chance(shares['red'] + shares['yellow'])}, and that it was "
        f"fished above that rate, {chance(shares['red'] + shares['orange'])}."
    )


def reference_points(tables: Tables) -> Table:
    """Each with its interval."""
    year = tables["trajectories"].query("quantity == 'harvest_rate'")["year"].max()
    rows = [
        [_QUANTITIES[quantity].format(year=year), amount(median), f"{amount(low)} to {amount(high)}"]
        for _, quantity, low, median, high in tables["reference_points"].dropna().to_numpy()
    ]
    return Table(["Quantity", "Median", "90% interval"], rows)


def curves(tables: Tables) -> Table:
    """The advice under each growth curve."""
    columns = ["curve", "converged", "quota", "msy", "b_ratio", "u_ratio"]
    rows = [
        [curve, *([exact(quota), *map(amount, figures)] if converged else ["unconverged", "", "", ""])]
        for curve, converged, quota, *figures in tables["curves"][columns].to_numpy()
    ]
    return Table(["Curve", "Quota", "MSY", "B/Bmsy", "u/u_msy"], rows)


def sensitivity(tables: Tables) -> Table:
    """The status under each alternative."""

    def cells(run: Any) -> list[str]:
        if run.status != "converged":
            return [f"{run.status}: {run.reason}" if run.status == "failed" else run.status, "", "", "", ""]
        medians = map(amount, (run.u_ratio_median, run.msy_median))
        interval = f"{amount(run.b_ratio_q05, 2)} to {amount(run.b_ratio_q95, 2)}"
        return [amount(run.b_ratio_median), interval, chance(run.below_b_msy), *medians]

    rows = [[str(run.run), *cells(run)] for run in tables["sensitivity"].itertuples()]
    return Table(["Run", "B/Bmsy", "90% interval", "Below Bmsy", "u/u_msy", "MSY"], rows)


def series_name(label: str) -> str:
    """An index by the user's name for it. A number alone would not be read as a name."""
    if label == SURVEY:
        return "Survey of biomass"
    name = label.removeprefix("index_")
    return "Index" if label == "index" else f"Index {name}" if name.isdigit() else name


def _timing(series: SeriesFit) -> str:
    shares = np.unique(series.timing[~np.isnan(series.observed)].round(2))
    if shares.size > 1:
        return f"{shares[0]:g} to {shares[-1]:g} of the year"
    return {0: "start of the year", 0.5: "mid-year", 1: "end of the year"}.get(shares[0], f"{shares[0]:g} of the year")


def series(stock: Assessment) -> Table:
    """What each series holds, when it is observed, and how closely the fit follows it."""
    rows = []
    for one in stock.history.series:
        seen = np.isfinite(one.residual)
        if seen.any():
            years = stock.history.year[seen]
            error, rmse = np.median(one.error[seen]), np.sqrt(np.mean(one.residual[seen] ** 2))
            span = f"{years[0]}–{years[-1]}"
            rows.append([series_name(one.label), span, str(years.size), _timing(one), f"{error:.2f}", f"{rmse:.2f}"])
    return Table(["Series", "Years", "Values", "Timing", "Log error", "RMSE"], rows)


def priors(stock: Assessment) -> Table:
    """Each prior, and the share of its variance that the posterior keeps (PPVR), on the log scale."""
    posterior = stock.posterior.draws
    rows = []
    for name, draws in stock.posterior.prior_draws.items():
        low, median, high = map(float, summarised(draws).values())
        with np.errstate(divide="ignore", invalid="ignore"):
            kept = np.log(posterior[name]).var() / np.log(draws).var()
        is_told = np.isfinite(kept) and posterior[name].size > 1
        is_vague = not np.isfinite([low, median, high]).all()
        summary = ["vague", ""] if is_vague else [amount(median, 2), f"{amount(low, 2)} to {amount(high, 2)}"]
        rows.append([name, *summary, f"{kept:.0%}" if is_told else ""])
    return Table(["Prior", "Median", "90% interval", "Variance kept"], rows)


def model(stock: Assessment) -> str:
    """What was fitted."""
    settings = stock.posterior.settings
    noise = "additive" if settings.is_additive else settings.noise
    words = f"Growth: {settings.name}, with {noise} noise. Each year {_ORDERS[settings.order]}. Seed: {settings.seed}."
    fixed = [
        f"{name} is fixed at {prior}."
        for name, prior in (settings.priors or {}).items()
        if isinstance(parse_prior(name, prior) if isinstance(prior, str) else prior, numbers.Real)
    ]
    added = [text for name, text in _ADDITIONS.items() if name in stock.posterior.parameters]
    return " ".join([words, *[f"The model allows for {'; '.join(added)}."] * bool(added), *fixed])
