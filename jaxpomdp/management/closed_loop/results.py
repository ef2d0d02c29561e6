"""`ClosedLoop`: the runs of several procedures, as users see them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop import performance
from jaxpomdp.management.closed_loop.manager import Manager
from jaxpomdp.management.closed_loop.running import Runs
from jaxpomdp.management.closed_loop.world import Scenario
from jaxpomdp.numerics.arrays import is_traced

if TYPE_CHECKING:
    import pandas as pd

ByRun = Float[np.ndarray | Array, "procedure replicate year"]
ByReplicate = Float[np.ndarray | Array, " replicate"]
ARRAYS_HELD = 30  # About so many numbers for each procedure, replicate and year, as the results are put together.
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


class ClosedLoop(eqx.Module):
    """What `closed_loop` returns. Its arrays have the axes `[procedure, replicate, year]`, over the managed years.

    They are NumPy's, or JAX's inside `jit`, `grad` or a sweep. A replicate that has collapsed has no stock, fishing or
    catch from then on.

    Attributes:
        procedures: The procedures' names.
        first_year: What the first managed year is called: 1, or its date for a real stock.
        stock: The true stock.
        fishing: The true fishing mortality or harvest rate.
        catch: What was caught.
        quota: What the procedure allowed.
        index: The index, as it was observed.
        msy: Each replicate's maximum sustainable yield, before any change of productivity.
        b_msy: The stock that gives it.
        f_msy: The fishing that gives it.
        b_lim: The stock below which a year counts towards the risk.
        models: The names of the operating models, if there are several. Replicate i had the one at i modulo their
            number.
    """

    procedures: tuple[str, ...] = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    stock: ByRun
    fishing: ByRun
    catch: ByRun
    quota: ByRun
    index: ByRun
    msy: ByReplicate
    b_msy: ByReplicate
    f_msy: ByReplicate
    b_lim: ByReplicate
    _unconverged: ByRun
    _past: dict[str, Float[np.ndarray | Array, "replicate year"]]  # The stock, the fishing and the catch on record.
    _scenario: Scenario
    _intervals: tuple[int, ...] = eqx.field(static=True)
    models: tuple[str, ...] = eqx.field(static=True)

    def by_model(self) -> dict[str, "ClosedLoop"]:
        """Split the runs of several operating models.

        Returns:
            For each model that has any, by name, its replicates alone.
        """

        def runs_of(place: int) -> ClosedLoop:
            own = slice(place, None, len(self.models))
            runs = {
                name: getattr(self, name)[:, own]
                for name in ("stock", "fishing", "catch", "quota", "index", "_unconverged")
            }
            reference = {name: getattr(self, name)[own] for name in ("msy", "b_msy", "f_msy", "b_lim")}
            past = {name: values[own] for name, values in self._past.items()}
            return dataclasses.replace(self, **runs, **reference, _past=past, models=())

        return {name: runs_of(place) for place, name in enumerate(self.models[: len(self.msy)])}

    def statistics(self, years: tuple[int, int] | None = None) -> dict[str, Float[np.ndarray | Array, " procedure"]]:
        """The figures of `summary` as arrays, which can be traced.

        Args:
            years: The first and last year to judge; by default all that were managed.

        Returns:
            Each column but `procedure`, by name. If a traced procedure gave an invalid quota, all of its are NaN.
        """
        xp = self.stock.__array_namespace__()
        span = self._span(years)
        last_catch = xp.broadcast_to(self._past["catch"][None, :, -1:], (*self.catch.shape[:2], 1))
        earlier_catch = xp.concatenate([last_catch, self.catch[..., :-1]], axis=-1)
        ratios = self._ratios(self.stock, self.fishing, self.catch)
        rows = []
        for i, interval in enumerate(self._intervals):
            judged = performance.Years(
                stock=self.stock[i, :, span],
                b_lim=self.b_lim[:, None],
                over_b_msy=ratios["b_ratio"][i, :, span],
                over_f_msy=ratios["f_ratio"][i, :, span],
                catch=ratios["catch_over_msy"][i, :, span],
                earlier_catch=earlier_catch[i, :, span] / self.msy[:, None],
                is_decided=(np.arange(self.catch.shape[-1]) % interval == 0)[span],
                unconverged=self._unconverged[i, :, span],
            )
            rows.append(performance.statistics(judged))
        is_valid = ((self.quota >= 0) & xp.isfinite(self.quota + self.stock + self.catch)).all((1, 2))
        columns = {}
        for name in rows[0]:
            for suffix, figures in zip(("", "_se"), zip(*(row[name] for row in rows), strict=True), strict=True):
                columns[name + suffix] = xp.where(is_valid, xp.stack(figures), np.nan)
        return columns

    def summary(self, years: tuple[int, int] | None = None) -> "pd.DataFrame":
        """How each procedure did.

        - `prob1`, `prob2`, `prob3`: ICES's risks that the stock is below `b_lim`. They are the share of all years, the
          share of replicates in which it ever is, and the share of replicates in the worst year.
        - `catch_over_msy`, `stock_over_b_msy`: medians over all replicates and years. `mean_catch_over_msy` is a mean.
        - `variability`: all changes of catch from year to year, up or down, as a share of all catch.
        - `median_change`: of the catch when a new quota begins, as a share of the year before's if that had any.
        - `closures`: the share of years with a catch below 1% of the MSY.
        - `kobe_green`: the share of years with a stock of at least `b_msy`, and fishing of at most `f_msy`.
        - `unconverged`: the share of years whose quota came from a fit that fell short.

        Args:
            years: The first and last year to judge; by default all that were managed.

        Returns:
            A row for each procedure, with its name in `procedure`. Each statistic is followed by its Monte Carlo
                standard error, as in `prob1_se`. That is NaN for a single replicate.
        """
        import pandas as pd

        self._check_not_traced()
        return pd.DataFrame({"procedure": self.procedures, **self.statistics(years)})

    def to_frame(self) -> "pd.DataFrame":
        """Every run.

        Returns:
            A row for each `procedure`, `replicate` and `year`, with `stock`, `fishing`, `catch`, `quota` and `index`;
                and the first three over their reference points, as `b_ratio`, `f_ratio` and `catch_over_msy`.
                With several operating models, `model` names each replicate's.
        """
        import pandas as pd

        self._check_not_traced()
        _, replicates, years = self.stock.shape
        rows = pd.MultiIndex.from_product(
            [self.procedures, range(replicates), self.first_year + np.arange(years)],
            names=["procedure", "replicate", "year"],
        )
        columns = {name: getattr(self, name) for name in ("stock", "fishing", "catch", "quota", "index")}
        columns |= self._ratios(self.stock, self.fishing, self.catch)
        if self.models:
            columns["model"] = np.broadcast_to(np.resize(self.models, replicates)[:, None], self.stock.shape)
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, rows).reset_index()

    def trajectories(self) -> "pd.DataFrame":
        """The spread of the runs in each year, from the first on record.

        Returns:
            A row for each `procedure`, `quantity` and `year`, with `q05`, `median` and `q95`. The quantities are
                `b_ratio`, `f_ratio` and `catch_over_msy`. Each row has that year's `risk` too.
        """
        import pandas as pd

        self._check_not_traced()
        tables = []
        for i, name in enumerate(self.procedures):
            whole = {key: np.concatenate([past, getattr(self, key)[i]], axis=1) for key, past in self._past.items()}
            year = self.first_year - self._past["stock"].shape[1] + np.arange(whole["stock"].shape[1])
            risk = (whole["stock"] < self.b_lim[:, None]).mean(0)
            for quantity, values in self._ratios(**whole).items():
                quantiles = {column: np.quantile(values, share, axis=0) for column, share in _QUANTILES.items()}
                tables.append(
                    pd.DataFrame({"procedure": name, "quantity": quantity, "year": year, **quantiles, "risk": risk})
                )
        return pd.concat(tables).dropna().reset_index(drop=True)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"ClosedLoop({', '.join(self.procedures)}; traced)"
        summary = self.summary()
        return repr(summary.loc[:, ~summary.columns.str.endswith("_se")])

    def _ratios(self, stock: Any, fishing: Any, catch: Any) -> dict[str, Any]:
        def over(values: Any, reference: ByReplicate) -> Any:
            return values / reference.reshape(*(1,) * (values.ndim - 2), -1, 1)

        return {
            "b_ratio": over(stock, self.b_msy),
            "f_ratio": over(fishing, self.f_msy),
            "catch_over_msy": over(catch, self.msy),
        }

    def _span(self, years: tuple[int, int] | None) -> slice:
        if years is None:
            return slice(None)
        managed = range(self.first_year, self.first_year + self.stock.shape[-1])
        is_pair = isinstance(years, tuple | list) and len(years) == 2
        if not (is_pair and years[0] in managed and years[1] in managed and years[0] <= years[1]):
            raise InputError(
                f"years is {years!r}; it must be a first and a last year, within ({managed[0]}, {managed[-1]})"
            )
        return slice(managed.index(years[0]), managed.index(years[1]) + 1)

    def _check_not_traced(self) -> None:
        if is_traced(self):
            raise InputError(
                "these runs are being traced by JAX, so cannot make a table; use statistics() or the arrays"
            )


def as_result(
    runs: Runs, managers: Mapping[str, Manager], first_year: int, scenario: Scenario, models: tuple[str, ...] = ()
) -> ClosedLoop:
    """Stack the procedures, and put an end to each replicate that collapses."""
    xp: Any = jnp if is_traced(runs) else np

    def stacked(quantity: str) -> Any:
        return xp.stack([getattr(runs.outcomes[name], quantity).T for name in managers])

    reference = dict(runs.reference)
    has_collapsed = xp.logical_or.accumulate(stacked("stock") < reference.pop("b_collapse")[None, :, None], axis=-1)
    true_quantities = ("stock", "fishing", "catch")
    return ClosedLoop(
        procedures=tuple(managers),
        first_year=first_year,
        **{name: xp.where(has_collapsed, 0, stacked(name)) for name in true_quantities},
        quota=stacked("quota"),
        index=stacked("index"),
        **reference,
        _unconverged=stacked("unconverged"),
        _past={name: getattr(runs.past, name).T for name in true_quantities},
        _scenario=scenario,
        models=models,
        _intervals=tuple(manager.interval for manager in managers.values()),
    )
