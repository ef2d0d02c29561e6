"""`fit`, and `Fit`: the posteriors of a table's stocks, as users see them."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.advice.cautions import PROCESS_ONLY
from jaxpomdp.assessment import arviz_export
from jaxpomdp.assessment.alternatives import sensitivity_table
from jaxpomdp.assessment.api import fit_stocks
from jaxpomdp.assessment.diagnostics.adequacy import convergence_check, diagnose, scale_check
from jaxpomdp.assessment.diagnostics.retrospective import PEELS
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.priors import GivenPriors
from jaxpomdp.assessment.reading import check_names, distinct_notes, read_series
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings, GrowthModel, Timing
from jaxpomdp.ecology.noise import Noise
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.formats.tables import stacked
from jaxpomdp.management.closed_loop.conditioning import condition
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction
from jaxpomdp.management.closed_loop.operating.surplus_production import LIMIT
from jaxpomdp.management.planning.hidden_draws import FittedProblem, Resolution, fitted_problem
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.runs.settings import RunRecord

_COLUMNS = [
    *("stock", "status", "parameter"),
    *("mean", "sd", "q05", "median", "q95"),
    *("r_hat", "ess", "divergences", "reason"),
]


def _summary_rows(stock: str, posterior: Posterior) -> list[dict[str, Any]]:
    """A row for each parameter."""
    converged, r_hat, ess, divergences = posterior.diagnostics
    common = {"stock": stock, "status": "converged" if converged else "unconverged", "divergences": divergences}
    return [
        common
        | {"parameter": name, "mean": draws.mean(), "sd": draws.std(ddof=1) if draws.size > 1 else np.nan}
        | {quantile: value.item() for quantile, value in summarised(draws.ravel()).items()}
        | {"r_hat": r_hat[name], "ess": ess[name], "reason": ""}
        for name, draws in posterior.draws.items()
    ]


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Dynamics):
    """The posteriors of one or more stocks, as `fit` returns them. `fit[name]` picks one.

    `advise` takes a fit in place of a table. A fit of one stock with a survey of biomass can stand for `growth` in
    a harvest problem, in the data's units.

    Attributes:
        stocks: The stocks' names.
        converged: Whether every stock has a posterior whose diagnostics pass.
        draws: For a fit of one stock, each parameter's draws in the data's units, with axes `[chain, draw]`.
    """

    _results: Mapping[str, Posterior | Unfitted | str]  # A string says why a stock could not be read.
    _notes: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)  # On how each stock was read.
    _record: RunRecord = dataclasses.field(default_factory=lambda: RunRecord("fit"))

    @property
    def stocks(self) -> tuple[str, ...]:
        """The stocks' names."""
        return tuple(self._results)

    @property
    def converged(self) -> bool:
        """Whether every stock has a posterior with R-hat below 1.02, 200 effective draws and almost no divergences.

        A single best fit has converged if the gradient there is zero.
        """
        return all(isinstance(result, Posterior) and result.converged for result in self._results.values())

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """Each parameter's draws in the data's units, with axes `[chain, draw]`. The fit must be of one stock."""
        return dict(self._posterior.draws)

    def to_frame(self) -> pd.DataFrame:
        """Summarise every posterior, in the data's units.

        Returns:
            A row for each stock and parameter, with the columns `stock`, `status` ("converged", "unconverged" or
                "failed"), `parameter`, `mean`, `sd`, `q05`, `median`, `q95`, `r_hat`, `ess` (the effective sample
                size), `divergences` and `reason`. A failed stock has one row, which gives the reason.
        """
        rows: list[dict[str, Any]] = []
        for stock, result in self._results.items():
            if isinstance(result, Posterior):
                rows += _summary_rows(stock, result)
            else:
                rows.append({"stock": stock, "status": "failed", "reason": str(result)})
        return pd.DataFrame(rows, columns=_COLUMNS).astype({"divergences": "Int64"})

    def reference_points(self) -> pd.DataFrame:
        """Each stock's reference points, and its status in the last year with a catch.

        The quantities are `msy`, the maximum sustainable yield of the curve without noise; `b_msy`, the biomass at the
        start of the year that gives it; `u_msy`, their ratio; `b_ratio`, that year's biomass over `b_msy`; and
        `u_ratio`, its harvest rate over `u_msy`. A draw with no surplus counts towards `msy` alone. A Gaussian
        process's are those of each draw's mean curve, so their intervals are too narrow.

        Returns:
            A row for each stock and quantity, with the columns `stock`, `quantity`, `q05`, `median` and `q95`. The
                figures are NaN for a stock whose fit did not converge.
        """
        return self._for_each_stock(Posterior.reference_table)

    def trajectories(self) -> pd.DataFrame:
        """Each stock's past, smoothed: every year's estimate rests on all the data.

        Returns:
            A row for each stock, quantity and year, with the columns `stock`, `quantity`, `year`, `q05`, `median` and
                `q95`. The quantities are `biomass` at the start of the year, `harvest_rate`, `b_ratio` and `u_ratio`.
                The figures are NaN for a stock whose fit did not converge.
        """
        return self._for_each_stock(Posterior.trajectory_table)

    def diagnose(self, peels: int = PEELS) -> pd.DataFrame:
        """Check each stock's fit: its convergence, its scale, its residuals, and how refits revise and forecast.

        Args:
            peels: How many retrospective refits to make, each without one more year's observations. Each costs as
                much as the fit did. With 0, Mohn's rho and the hindcast are left out.

        Returns:
            A row for each stock and check, with the columns `stock`, `check`, `subject` (a series or a ratio), `value`,
                `result` ("pass", "fail" or "not tested") and `finding`, which is a sentence.
        """
        check_count("peels", peels, 0)
        return self._for_each_stock(lambda posterior: pd.DataFrame(diagnose(posterior, peels)[0]))

    def sensitivity(self) -> pd.DataFrame:
        """Fit each stock again under the usual alternatives, and give its status under each.

        They are: without each index, if there is another series; under the other usual curves; with the log-sd of each
        lognormal or default prior 1.5 times as large; and, with an index, the plain model. Each other curve is
        compiled once.

        Returns:
            A row for each stock and run, with the columns `stock`, `run`, `status` ("converged", "unconverged" or
                "failed"), the `q05`, `median` and `q95` of `b_ratio`, `u_ratio` and `msy` (as in `b_ratio_median`),
                the probability `below_b_msy`, and the `reason` for a run that has no figures.
        """
        return self._for_each_stock(sensitivity_table)

    def operating_model(
        self, index: str | None = None, *, autocorrelation: float = 0.0, limit: float = LIMIT
    ) -> FittedProduction:
        """Make a truth for `closed_loop` from the fit of one stock.

        Each replicate keeps one draw for good: its curve, noise, index, past biomass and reference points. Its
        productivity goes on changing from where the fit left it. All have the real catches and the real index as their
        past. Management begins in the table's last year if its catch is blank, and otherwise in the next; every index
        from then on is simulated, with no wild values.

        The index keeps its latest timing. Its error combines the draw's `tau` with the median of its last five standard
        errors; that of a survey of biomass is `sigma_m`. Draws with no surplus, or with no stock after the last catch,
        are left out with a warning.

        Args:
            index: The series that procedures see, by its name or its column; "biomass" for the survey. By default, the
                one with most values among those that have any within three years of the newest.
            autocorrelation: Of the future noise in growth, from one year to the next. The fit assumed none.
            limit: Blim as a share of each draw's Bmsy.

        Returns:
            An `OperatingModel`. Its `first_year` is the first that is managed, `index_name` is the column that
                procedures see, and `absolute` tells whether that is a survey of biomass.

        Raises:
            InputError: If the fit holds several stocks, did not converge, is of a Gaussian process or has additive
                noise; if nothing is known of the stock in its last year; or if no draw is left.
        """
        truth, cautions = condition(self._posterior, index, autocorrelation, limit)
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        return truth

    def hidden_model(
        self,
        draws: int = 16,
        *,
        index: str | None = None,
        stocks: int = 48,
        surveys: int = 24,
        discount: ArrayLike = 0.95,
        survey_lag: int = 1,
        **limits: Any,
    ) -> FittedProblem:
        """Make the harvest problem in which one draw of the fit is true, and the manager does not know which.

        Each draw keeps its own curve, noise, catchability and present biomass, on its own grid of stocks. Quotas and
        surveys are in the data's units. The draws are picked to represent the posterior together, so have equal
        weights. Each one's productivity is held at the discounted mean of what is expected of it, and future surveys
        are of the stock at the start of the year. Otherwise this follows `operating_model`.

        Args:
            draws: The number of draws. Time and memory grow in proportion.
            index: The series that the manager sees, as for `operating_model`.
            stocks: The number of points on each draw's grid.
            surveys: The number of values at which surveys are recorded.
            discount: The weight of next year's catch.
            survey_lag: As for `harvest_pomdp`. The first quota has no survey of its own year in either case.
            **limits: Any of `max_decrease`, `max_increase`, `last_quota`, `reopening_quota`, `waive_below`,
                `last_survey`, `interval` and `quotas`, as for `harvest_pomdp`. The last quota is by default the last
                catch, and the last survey the series' last value.

        Returns:
            The problem, with its draws and each state's status.

        Raises:
            InputError: If an argument is not valid, or `operating_model` would raise.
        """
        truth, cautions = condition(self._posterior, index)
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        return fitted_problem(truth, Resolution(draws, stocks, surveys), discount, survey_lag, **limits)

    def to_arviz(self) -> Any:
        """Export the fit of one stock to ArviZ, which the extra `arviz` installs.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`, with the groups `posterior`, `prior`, `observed_data`
                and `constant_data`. The posterior has the parameters, the quantities of `reference_points`, and
                `biomass` and `harvest_rate` by year. A fit to a survey alone has only the parameters if it is of a
                Gaussian process, or has over 2,000 draws.
        """
        return arviz_export.to_arviz(self._posterior)

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        """Predict next year's stock under up to 128 draws, evenly spaced through the chains.

        Args:
            escapement: A one-dimensional array of the stocks left after the harvest, in the data's units.

        Returns:
            The next stock before noise, with axes `[draw, escapement]`, and the process noise, whose scale
                broadcasts against that.

        Raises:
            InputError: If the fit holds several stocks, or its stock could not be fitted, or has only relative indices.
        """
        if not self._posterior.converged:
            warnings.warn("The fit did not converge, so no policy that rests on it can be trusted.", stacklevel=2)
        return self._posterior.outcomes(escapement)

    def __getitem__(self, stock: str) -> "Fit":
        """The fit of the named stock alone."""
        check_choice("stock", stock, self._results)
        return Fit({stock: self._results[stock]}, self._notes, self._record.as_command("fit", stock=stock))

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _for_each_stock(self, table_of: Callable[[Posterior], pd.DataFrame]) -> pd.DataFrame:
        """The stocks' tables as one, with a warning for any stock that is left out or cannot be trusted."""
        fitted = {stock: result for stock, result in self._results.items() if isinstance(result, Posterior)}
        if not fitted:
            raise InputError(f"no stock could be fitted; {self.stocks[0]}: {self._results[self.stocks[0]]}")
        if failed := [stock for stock in self.stocks if stock not in fitted]:
            warnings.warn(f"Left out, since they could not be fitted: {', '.join(failed)}.", stacklevel=3)
        if unconverged := [stock for stock, posterior in fitted.items() if not posterior.converged]:
            warnings.warn(f"The fit did not converge for {', '.join(unconverged)}, so gives no status.", stacklevel=3)
        tables = dict(zip(fitted, in_threads(table_of, map(Posterior.without_history, fitted.values())), strict=True))
        return stacked(tables, "stock")

    def _parameter_table(self) -> pd.DataFrame:
        """For a fit of one stock."""
        return self.to_frame().drop(columns=["stock", "status", "reason"])

    def _reading_notes(self) -> list[str]:
        """Likewise, how its table was read."""
        series, sigma_m = self._result.data, self._result.settings.sigma_m
        note = f"Past surveys have the errors of the cv column; future ones, and any without a cv, have {sigma_m:g}."
        return self._notes.get(self.stocks[0], []) + [note] * (not series.indices and not np.isnan(series.cv).all())

    @property
    def _posterior(self) -> Posterior:
        if isinstance(result := self._result, Unfitted):
            raise InputError(f"{self.stocks[0]}: {result}")
        return result

    @property
    def _result(self) -> Posterior | Unfitted:
        if len(self._results) != 1:
            raise InputError(f"this fit holds {len(self._results)} stocks; pick one, as in fit[{self.stocks[0]!r}]")
        ((stock, result),) = self._results.items()
        if isinstance(result, str):
            raise InputError(f"{stock}: {result}")
        return result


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
    plain: bool = False,
    method: str = "fast",
    chains: int = 4,
    warmup: int = 400,
    draws: int = 500,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
) -> Fit:
    """Sample the posterior of a growth model for every stock of a table, or find its best single fit.

    A stock may have a survey of absolute biomass, relative indices, or both. With an index, the fit also estimates
    the starting `depletion`, and each index's catchability `q` and extra error `tau`. It allows for lasting changes in
    productivity, the curve's shape, an index that is not proportional to the stock, errors in catch and wild values.
    It warns if the data do not inform the stock's scale, or if it did not converge.

    All stocks share their compiled programs and the same seed, so none depends on the others.

    While it runs, BLAS is held to one thread for the whole process, so linear algebra in your other
    threads is affected too. The earlier limit is restored afterwards.

    Args:
        data: Anything that `read_stocks` takes. A `cv` column gives each survey its own error, and a `catch_cv` column
            each catch.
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
            biomass. "r" may be "resilience(low)" or "life-history(max_age=25)", "b_ratio_1990" is the status in that
            year, and "off" leaves out an addition such as "sigma_p".
        timing: The share of the year gone when an index is observed, from 0 to 1: one for all, or a dictionary by
            the indices' names, with "*" for the rest. It replaces the table's `timing` columns. The default is 0.
        plain: Leave out all the additions that `priors` does not name, which gives JABBA's model.
        method: "fast" samples by adaptive importance sampling. "nuts" runs the No-U-Turn Sampler on the same model, as
            a check; a Gaussian process always has it. "map" gives the posterior's mode, and "mle" the maximum of the
            plain model's likelihood within the priors' supports; each as one draw, with no sd, R-hat or `ess`.
        chains: The number of chains. The fast sampler's draws are divided among them.
        warmup: The iterations of each chain that adapt NUTS, and are discarded.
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
    settings = FitSettings.of(**model, plain=plain, **sampling)
    if settings.is_gp and sigma_m:
        warnings.warn(f"sigma_m is not used. {PROCESS_ONLY}", stacklevel=2)
    stocks = read_series(data, stock)
    check_names(stocks, settings)
    for note in distinct_notes(stocks):
        warnings.warn(note, stacklevel=2)

    all_series = {name: stock.series for name, stock in stocks.items()}
    have_indices = all(series.indices for series in all_series.values() if isinstance(series, Series))
    record = RunRecord.of("fit", file=data, stock=stock, **settings.recorded(have_indices))
    results = fit_stocks(all_series, settings, progress or (lambda *_: None))
    for name, result in results.items():
        if isinstance(result, Posterior) and (result.series.indices or not result.converged):
            check = scale_check(result) if result.converged else convergence_check(result)
            if check.result == "fail":
                warnings.warn(f"{name}: {check.finding}", stacklevel=2)
    fitted = Fit(results, {name: stock.notes for name, stock in stocks.items()}, record)
    if len(results) == 1:
        _ = fitted._posterior  # Raises if there is none.
    return fitted
