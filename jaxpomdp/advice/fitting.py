"""`fit`: posteriors for the stocks of a table."""

import warnings
from collections.abc import Callable
from typing import Any

import numpyro.distributions as dist

from jaxpomdp.advice.cautions import PROCESS_ONLY
from jaxpomdp.advice.fit import Fit
from jaxpomdp.assessment.api import fit_stocks
from jaxpomdp.assessment.diagnostics.adequacy import scale_check
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.priors import GivenPriors
from jaxpomdp.assessment.reading import check_names, distinct_notes, read_series
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings, GrowthModel, Timing
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.runs.settings import RunRecord, python_only


def record_of_fit(data: Source | None, stock: str | None, settings: FitSettings, has_indices: bool) -> RunRecord:
    """A settings file has its priors as text in the data's units. Any other is described, but cannot be read back."""

    def recorded(name: str, prior: Any) -> Any:
        if isinstance(prior, dist.Distribution):
            arguments = ", ".join(f"{key}={getattr(prior, key)}" for key in prior.arg_constraints)
            return python_only(f"{type(prior).__name__}({arguments})")
        is_relative = not has_indices and not isinstance(prior, str) and name in settings.amounts
        return python_only(f"{prior} times the largest biomass") if is_relative else prior

    priors = {name: recorded(name, prior) for name, prior in (settings.priors or {}).items()}
    return RunRecord.of("fit", file=data, stock=stock, **vars(settings) | {"priors": priors or None})


def fit(
    data: Source,
    growth: GrowthModel = "beverton-holt",
    *,
    stock: str | None = None,
    sigma_m: float | None = None,
    noise: str = "lognormal",
    order: str = "harvest-first",
    priors: GivenPriors | None = None,
    timing: Timing | None = None,
    method: str = "nuts",
    chains: int = 4,
    warmup: int = 400,
    draws: int = 500,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
) -> Fit:
    """Sample the posterior of a growth model for every stock of a table, or find its best single fit.

    A stock may have a survey of absolute biomass, relative indices, or both. With an index, the fit also estimates
    the starting `depletion`, and each index's catchability `q` and extra error `tau`; it warns if the data do not
    inform the stock's scale.

    All stocks share their compiled programs and the same seed, so none depends on the others.
    Chains that fail are run again, twice at most, with more effort. Sampling runs on the host's CPU, except that an
    accelerator takes hundreds of surveyed stocks in lockstep, which changes their draws but not their distribution.

    While it runs, BLAS is held to one thread for the whole process, so linear algebra in your other
    threads is affected too. The earlier limit is restored afterwards.

    Args:
        data: Anything that `read_stocks` takes. A `cv` column gives each survey its own error.
        growth: "beverton-holt", "logistic", "fox", "pella-tomlinson", "ricker", "allen", "myers", "gp", "gp-bold" or
            "gp-curve"; a `GaussianProcess`; or a function that takes parameters by name and returns a growth
            function, with `priors` for them. With an index, the curve must have a carrying capacity `K`.
        stock: Fit only this stock.
        sigma_m: The error of any survey without a `cv`, on the scale of `noise`; by default 0.1. With 0 those
            surveys are exact. A Gaussian process always has process error only.
        noise: Of growth and survey: "lognormal" (mean one), "lognormal-median" (median one), or
            "normal" (additive, with `sigma_m` a share of the largest biomass). A Gaussian process's is additive.
        order: "harvest-first" or "growth-first", as in `harvest_mdp`.
        priors: Replacements for the defaults, by name ("r", "K", "sigma_g", "depletion", "tau", "q_NAME"). Each is
            a numpyro distribution, a number that fixes its parameter, or text such as "lognormal(300, 0.5)". They
            are in the data's units, except that a stock with no index takes all but text in units of its largest
            biomass.
        timing: The share of the year gone when an index is observed, from 0 to 1: one for all, or a dictionary by
            the indices' names. It replaces the table's `timing` columns. The default is 0, the start of the year.
        method: "nuts" samples: by the No-U-Turn Sampler or, with an index, by Metropolis-Hastings. "map" gives the
            posterior's mode, and "mle" the maximum of the likelihood within the priors' supports; each as one draw,
            with no sd, R-hat or `ess`.
        chains: The number of chains.
        warmup: The iterations of each chain that adapt the sampler, and are discarded.
        draws: The draws that are kept from each chain.
        seed: The seed of the sampler.
        progress: Called with the number of stocks done, and their total.

    Returns:
        The posteriors. Among several stocks, one that cannot be fitted is marked as failed.

    Raises:
        InputError: If the table or an option is not valid, or the only stock cannot be fitted.

    Examples:
        >>> import pandas as pd
        >>> import jaxpomdp as jp
        >>> biomass = [1000, 850, 690, 560, 470, 530, 650, 740, 850, 880]
        >>> catch = [200, 250, 250, 200, 50, 20, 20, 20, 50, 50]
        >>> table = pd.DataFrame({"year": range(2010, 2020), "biomass": biomass, "catch": catch})
        >>> fit = jp.fit(table)
        >>> fit.draws["r"].shape  # Chain, draw.
        (4, 500)
        >>> medians = fit.to_frame().set_index("parameter")["median"]
        >>> print(f"K is about {round(medians['K'], -3):.0f}")
        K is about 1000
    """
    sampling = {"method": method, "chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    model = {"growth": growth, "sigma_m": sigma_m, "noise": noise, "order": order, "priors": priors, "timing": timing}
    settings = FitSettings.of(**model, **sampling)
    if settings.is_gp and sigma_m:
        warnings.warn(f"sigma_m is not used. {PROCESS_ONLY}", stacklevel=2)
    stocks = read_series(data, stock)
    check_names(stocks, settings)
    for note in distinct_notes(stocks):
        warnings.warn(note, stacklevel=2)

    all_series = {name: stock.series for name, stock in stocks.items()}
    have_indices = all(series.indices for series in all_series.values() if isinstance(series, Series))
    record = record_of_fit(data, stock, settings, have_indices)
    results = fit_stocks(all_series, settings, progress or (lambda *_: None))
    for name, result in results.items():
        if isinstance(result, Posterior) and result.series.indices and (check := scale_check(result)).result == "fail":
            warnings.warn(f"{name}: {check.finding}", stacklevel=2)
    fitted = Fit(results, {name: stock.notes for name, stock in stocks.items()}, record)
    if len(results) == 1:
        _ = fitted._posterior  # Raises if there is none.
    return fitted
