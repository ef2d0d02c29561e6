"""`advise`: from a stock's history to its next quota, with the evidence for it."""

import dataclasses
import importlib.resources
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpomdp.advice.biomass_advice import advise_from_biomass
from jaxpomdp.advice.precaution.advise import advise_with_precaution
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.diagnostics.review import PEELS
from jaxpomdp.assessment.priors import GivenPriors
from jaxpomdp.assessment.reading import check_names, read_series
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings, GrowthModel, Timing
from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.planning.surveyed import check_discount
from jaxpomdp.management.rules.ices import advise_from_indices
from jaxpomdp.numerics import retracing

_SIMULATED = "No file was given, so this advice is for a simulated stock that comes with jaxpomdp."


class _Stock(NamedTuple):
    name: str
    series: Series
    notes: list[str]  # On how it was read.
    is_simulated: bool


def read_one_stock(data: Source | None, stock: str | None, settings: FitSettings) -> _Stock:
    """The table's only stock, or the named one. With no table, the simulated stock."""
    with importlib.resources.as_file(importlib.resources.files("jaxpomdp") / "simulated-stock.csv") as bundled:
        stocks = read_series(bundled if data is None else data, stock)
    name = next(iter(stocks))
    if len(stocks) > 1:
        raise InputError(f"the table has {len(stocks)} stocks; choose one with --stock, such as {name!r}")
    series, notes = stocks[name]
    assert not isinstance(series, str)  # `read_series` raises for a bad stock that is alone.
    check_names(stocks, settings)
    sigma_m = settings.sigma_m
    if not np.isnan(series.cv).all() and not series.indices:
        notes.append(
            f"Past surveys have the errors of the cv column; future ones, and any without a cv, have {sigma_m:g}."
        )
    return _Stock(name, series, notes, is_simulated=data is None)


def advise_on(
    stock: _Stock,
    settings: FitSettings,
    discount: float,
    precaution: Precaution,
    evidence: bool,
    compare: bool,
    begin_stage: Callable[[str], object],
) -> Advice:
    """The kind of advice that suits a stock that has been read."""
    name, series, notes, is_simulated = stock
    advice: Advice
    if precaution.applies_to(series):
        advice = advise_with_precaution(
            name, series, notes, settings, discount, precaution, evidence, compare, begin_stage
        )
    elif series.indices:
        advice = advise_from_indices(name, series, notes, settings, compare, begin_stage, PEELS if evidence else 0)
    else:
        advice = advise_from_biomass(name, series, notes, settings, discount, evidence, compare, begin_stage)
    return dataclasses.replace(advice, warnings=[_SIMULATED, *advice.warnings]) if is_simulated else advice


def advise(
    data: Source | None = None,
    *,
    stock: str | None = None,
    growth: GrowthModel = "beverton-holt",
    sigma_m: float = 0.1,
    discount: float = 0.95,
    priors: GivenPriors | None = None,
    timing: Timing | None = None,
    precautionary: bool | None = None,
    risk: float | None = None,
    limit: float | None = None,
    max_decrease: float | None = None,
    max_increase: float | None = None,
    last_quota: float | None = None,
    interval: int | None = None,
    evidence: bool = True,
    compare: bool = False,
    seed: int = 0,
    progress: Callable[[str], object] | None = None,
) -> Advice:
    """Fit a growth model to one stock, and give its next quota with a proof of how near to optimal that is.

    If the last row's catch is blank, the quota is for that year; otherwise it is for the next,
    from the predicted stock. `write_report` turns the result into a page and CSV files.

    *Precautionary* advice keeps to limits on risk and on change, allows for lasting doubt about the parameters and for
    a late survey, and comes from a harvest control rule. It is the default for a stock with a relative index.

    Otherwise a survey of biomass gives the quota of a POMDP that maximises discounted catch. Its policy is compared
    with three harvest control rules. "CE", constant escapement, leaves the
    escapement that is best after discounting. "MSY" takes the harvest rate of the classical maximum sustainable
    yield of the mean growth curve, whatever the discount; `Advice.msy` is that yield. "TAC", total allowable
    catch, takes 80% of that rate. The "MSY" of `standard_rules` differs: it takes the discounted optimum's rate.

    Args:
        data: Anything that `read_stocks` takes. By default, a simulated stock.
        stock: Which stock, if the table has several.
        growth: The growth model, as for `fit`.
        sigma_m: The survey's lognormal error; 0.1 is about 10%.
        discount: The weight of next year's catch, above 0 and below 1.
        priors: Replacements for the default priors, as for `fit`.
        timing: When in the year the indices are observed, as for `fit`.
        precautionary: By default True for a stock with an index, or if any of the next six is given. With False, such a
            stock gets the ICES hockey stick's quota, which has no bounds.
        risk: The most that the discounted share of years below the limit may be; by default 0.05.
        limit: That limit, as a share of Bmsy; by default 0.3.
        max_decrease: The largest cut, as a share of the last quota, unless the stock is low; by default 0.3.
        max_increase: The largest rise; by default 0.2. `math.inf` is no limit.
        last_quota: By default the last catch.
        interval: The years that each quota holds; by default 1.
        evidence: With False, give only the quota, its bounds and the warnings. That is quicker, but has no report.
        compare: Also fit rival growth models, and evaluate each one's policy under all of them. With an index or with
            precaution, give the quota under each curve.
        seed: The seed of the sampler and the projections.
        progress: Called with a few words as each stage begins.

    Returns:
        `Advice`, whose quota is None if the model predicts no surplus at any stock size; or `PrecautionaryAdvice`.

    Raises:
        InputError: If the table or an option is not valid, no one stock is chosen, the series is too short
            to fit, or nothing is known of the stock in its last year. Precautionary advice also needs a growth curve,
            and some draws with both a surplus and a stock.

    Examples:
        >>> import jaxpomdp as jp
        >>> advice = jp.advise()  # The simulated stock.
        >>> advice.year
        2025
        >>> advice.lower > 0.98 * advice.upper  # The policy is proven to be within 2% of the best.
        True
        >>> advice.tables["policies"]["policy"].tolist()
        ['POMDP', 'CE', 'MSY', 'TAC']
    """
    settings = FitSettings(growth, sigma_m, priors=priors, seed=seed, timing=timing)
    check_discount(discount)
    limits = {"risk": risk, "limit": limit, "max_decrease": max_decrease, "max_increase": max_increase}
    precaution = Precaution.of(precautionary, **limits, last_quota=last_quota, interval=interval)
    read = read_one_stock(data, stock, settings)
    with retracing.unchanging(settings):  # A user's own curve is traced once, not for each refit.
        return advise_on(read, settings, discount, precaution, evidence, compare, progress or (lambda _: None))
