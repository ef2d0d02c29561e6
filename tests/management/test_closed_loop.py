import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.management.closed_loop import performance

PAST = 6
SIZE = {"years": 5, "replicates": 8}


class Walk(jp.OperatingModel):
    """A stock that gains a random amount. `hidden` scales what no procedure may see, and `shock` comes in year 4."""

    hidden: jax.Array = 1.0
    shock: jax.Array = 0.0

    def start(self, keys, years):
        noise = jax.vmap(lambda key: jax.random.uniform(key, (PAST + years,)), out_axes=1)(keys)
        stock = 50 + noise[:PAST].cumsum(0)
        past = jp.StockYear(self.hidden * stock, self.hidden / stock, jnp.ones_like(stock), 2 * stock, {"age": stock})
        future = 4 * noise[PAST:] + self.shock * (jnp.arange(1, years + 1) == 4)[:, None]
        return jp.StockStart(stock[-1], past, future, msy=2.0 * self.hidden, b_msy=54.0, f_msy=0.05, b_lim=52.0)

    def step(self, state, catch, productivity, draws):
        stock = state + productivity * draws
        year = jp.StockYear(self.hidden * stock, self.hidden * catch / stock, catch, 2 * stock, {"age": stock})
        return stock - catch, year


def in_numpy(catch, index, memory):
    calls = 1 if memory is None else memory + 1
    return np.nanmean(index, 1) / 100 + catch.shape[1] / 10 + catch[:, 0] / calls, calls


def in_jax(catch, index, memory):
    calls = 1 if memory is None else memory + 1
    return jnp.nanmean(index, 1) / 100 + catch.shape[1] / 10 + catch.at[:, 0].get() / calls, calls


def spied_on(truth, **options):
    calls = []

    def spy(*arguments, **keywords):
        calls.append((arguments, keywords))
        return np.full(len(arguments[0]), 2.0), len(calls)

    return calls, jp.closed_loop(truth, {"spy": spy}, **SIZE | options)


@pytest.mark.parametrize(("lag", "interval"), [(0, 1), (1, 2), (3, 3)])
def test_a_procedure_is_shown_the_past_up_to_its_lag_and_nothing_else(lag, interval):
    calls, runs = spied_on(Walk(), lag=lag, interval=interval)
    assert len(calls) == len(range(0, 5, interval))
    for number, ((catch, index, memory), keywords) in enumerate(calls):
        managed = number * interval
        assert (memory, keywords) == (number or None, {})
        assert catch.shape == index.shape == (8, PAST + managed)
        assert (catch.base, index.base) == (None, None)  # They are no views into longer arrays.
        np.testing.assert_array_equal(np.isnan(index[0]), np.arange(PAST + managed) >= PAST + managed - lag)
        published = max(managed - lag, 0)
        np.testing.assert_array_equal(index[:, PAST : PAST + published], runs.index[0, :, :published])
        np.testing.assert_array_equal(catch[:, PAST:], runs.catch[0, :, :managed])


@pytest.mark.parametrize("procedure", [in_numpy, in_jax, jp.RbRule(1, interval=1, max_increase=None)])
def test_no_quota_depends_on_the_future_or_on_the_truth(procedure):
    def run(hidden, shock):
        return jp.closed_loop(Walk(jnp.asarray(hidden), jnp.asarray(shock)), {"it": procedure}, years=7, replicates=8)

    usual, other_truth, other_future = run(1.0, 0.0), run(3.0, 0.0), run(1.0, 30.0)
    np.testing.assert_allclose(other_truth.stock, 3 * usual.stock)
    np.testing.assert_array_equal(other_truth.quota, usual.quota)
    # The index of year 4 is published in time for the quota of year 6.
    np.testing.assert_array_equal(other_future.quota[..., :5], usual.quota[..., :5])
    assert (other_future.quota[..., 5] != usual.quota[..., 5]).all()


def test_the_compiled_loops_and_the_hosts_agree():
    traced, rule = [], jp.LimitedChange(jp.RbRule(0.9), 0.1)

    def watched(*given):
        traced.append(isinstance(given[0], jax.core.Tracer))
        return in_jax(*given)

    def on_host(*given):
        quota, memory = rule(*given)
        return np.asarray(quota), memory

    def growing_memory(catch, index, memory):
        memory = jnp.ones(1) if memory is None else jnp.append(memory, 1)
        return jnp.asarray(in_jax(jnp.asarray(catch), index, len(memory) - 1 or None)[0]), memory

    procedures = {"numpy": in_numpy, "jax": watched, "growing": growing_memory, "rule": rule, "hosted": on_host}
    quota = jp.closed_loop(Walk(), procedures, interval=2, **SIZE).quota
    assert traced == [False] + [True] * (len(traced) - 1)
    np.testing.assert_allclose(quota[1:3], quota[[0, 0]])
    np.testing.assert_allclose(quota[3], quota[4])
    np.testing.assert_array_equal(quota[..., 0], quota[..., 1])
    assert (quota[0, :, 1] != quota[0, :, 2]).all()


def test_a_function_that_reads_a_changed_variable_is_compiled_again():
    settings = {"later": 1.0}

    def procedure(catch, index, memory):
        return jnp.full(len(catch), settings["later"] if catch.shape[1] == PAST + 2 else 1.0), memory

    for settings["later"] in (1.0, 3.0):
        assert jp.closed_loop(Walk(), {"it": procedure}, **SIZE).quota[0, 0, 2] == settings["later"]


def test_all_meet_the_same_numbers_however_the_replicates_are_grouped():
    shown = []
    procedures = {"blocks": jp.ConstantCatch(1), "host": lambda catch, index, memory: (np.ones(len(catch)), None)}
    options = {"years": 5, "catch_sd": 0.3, "catch_bias": 1.1, "index_bias": 0.5, "index_drift": 0.1}
    runs = jp.closed_loop(Walk(), procedures, replicates=701, progress=lambda *counts: shown.append(counts), **options)
    np.testing.assert_allclose(runs.stock[0], runs.stock[1], rtol=1e-12)
    assert len(np.unique(runs.stock[0, :, 0])) == 701
    assert shown == sorted(shown) and shown[-1] == (1402, 1402)
    np.testing.assert_allclose(jp.closed_loop(Walk(), procedures, replicates=8, **options).stock, runs.stock[:, :8])
    assert (jp.closed_loop(Walk(), procedures, replicates=8, seed=1, **options).stock != runs.stock[:, :8]).all()

    assert (runs.catch.mean(), np.log(runs.catch).std()) == pytest.approx((1.1, 0.3), abs=0.02)
    np.testing.assert_allclose(runs.index / (2 * runs.stock) / 1.1 ** np.arange(1, 6), 0.5)


def test_further_observations_come_only_on_request_and_as_late_as_the_index():
    def procedure(catch, index, memory, age):
        np.testing.assert_array_equal(2 * age, index)
        return np.asarray(age[:, -2]) / 100, memory

    procedure.observes = ("age",)
    runs = jp.closed_loop(Walk(), {"it": procedure}, **SIZE)
    np.testing.assert_allclose(runs.quota[0, :, 2:], runs.stock[0, :, :-2] / 100)
    with pytest.raises(jp.InputError, match=r"'rfb' observes 'length_ratio'.*beside the index it has age"):
        jp.closed_loop(Walk(), {"rfb": jp.RbRule(lengths=True)}, **SIZE)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (-1.0, "-1"), (np.inf, "inf")])
def test_a_bad_quota_is_reported_with_its_name_replicate_and_year(xp, value, shown):
    def procedure(catch, index, memory):
        return xp.where((np.arange(8) == 5) & (catch.shape[1] >= PAST + 2), value, 1.0), memory

    for it in (procedure, jp.LimitedChange(procedure, 0.3, 0.2)) if xp is np else (procedure,):
        with pytest.raises(jp.InputError, match=f"'mine' returned a quota of {shown} in replicate 5 for year 3;"):
            jp.closed_loop(Walk(), {"mine": it}, **SIZE)


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        (lambda c, i, m: (c[:, -1:], m), r"'mine', for year 1 and every replicate, returned a quota of shape \(8, 1\)"),
        (lambda c, i, m: (jnp.ones(14 - c.shape[1]), m), r"'mine', for year 2 .* shape \(7,\)"),
        (lambda c, i, m: c[:, -1], r"the pair \(quota, memory\)"),
        (lambda c, i, m: (None, m), "not an array of numbers"),
        (jp.TwoOverThree, "such as jp.TwoOverThree()"),
    ],
)
def test_a_malformed_answer_is_reported(procedure, message):
    with pytest.raises(jp.InputError, match=message):
        jp.closed_loop(Walk(), {"mine": procedure}, **SIZE)


def test_other_faults_are_named():
    with pytest.raises(ZeroDivisionError, match="'mine' was setting its quota for year 3"):
        jp.closed_loop(Walk(), {"mine": lambda c, i, m: (c[:, 0] * abs(1 / (c.shape[1] - 8)), m)}, **SIZE)
    with pytest.raises(jp.InputError, match="the operating model gave a stock of nan in replicate 0 and year 4"):
        jp.closed_loop(Walk(shock=np.nan), {"none": jp.ConstantCatch(0)}, **SIZE)
    for options in ({"years": 0}, {"replicates": 2.5}, {"lag": -1}, {"index_drift": 2}, {"interval": 0}):
        with pytest.raises(jp.InputError, match=f"{next(iter(options))} is"):
            jp.closed_loop(Walk(), {"mine": in_numpy}, **options)
    with pytest.raises(jp.InputError, match="a dictionary"):
        jp.closed_loop(Walk(), in_numpy)


def test_fits_that_fall_short_are_counted_and_told():
    def procedure(catch, index, memory):
        return catch[:, 0], memory

    procedure.unconverged = lambda memory: np.arange(8) < 2
    with pytest.warns(UserWarning, match="25% of the quotas of 'it'"):
        assert jp.closed_loop(Walk(), {"it": procedure}, **SIZE).summary()["unconverged"][0] == 0.25


def test_the_summary_agrees_with_the_table_of_runs():
    def procedure(catch, index, memory):
        return np.where(index[:, -2] > 107, index[:, -2] / 40, 0), memory

    runs = jp.closed_loop(Walk(), {"it": procedure}, years=12, replicates=60, interval=2, catch_sd=0.2, catch_bias=1.4)
    rows = runs.to_frame().assign(below=lambda rows: rows["stock"] < 52)
    rows["earlier"] = rows.groupby("replicate")["catch"].shift(fill_value=1.0)
    for years in (None, (4, 9)):
        kept = rows[rows["year"].between(*years or (1, 12))]
        change = (kept["catch"] - kept["earlier"]).abs()
        expected = {
            "prob1": kept["below"].mean(),
            "prob1_se": kept.groupby("replicate")["below"].mean().sem(),
            "prob2": kept.groupby("replicate")["below"].any().mean(),
            "prob3": kept.groupby("year")["below"].mean().max(),
            "catch_over_msy": kept["catch"].median() / 2,
            "mean_catch_over_msy": kept["catch"].mean() / 2,
            "stock_over_b_msy": kept["stock"].median() / 54,
            "variability": change.sum() / kept["catch"].sum(),
            "median_change": (change / kept["earlier"])[(kept["year"] % 2 == 1) & (kept["earlier"] > 0)].median(),
            "closures": (kept["catch"] < 0.02).mean(),
            "kobe_green": ((kept["stock"] >= 54) & (kept["fishing"] <= 0.05)).mean(),
        }
        assert min(expected.values()) > 0
        assert runs.summary(years).iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    by_year = runs.trajectories().query("quantity == 'b_ratio'").set_index("year")
    assert list(by_year.index) == list(range(1 - PAST, 13))
    pd.testing.assert_series_equal(by_year["risk"][PAST:], rows.groupby("year")["below"].mean(), check_names=False)
    with pytest.raises(jp.InputError, match=r"within \(1, 12\)"):
        runs.summary((0, 5))


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng = np.random.default_rng(0)

    def study():
        values = np.exp(rng.normal(size=(200, 1)) / 2 + rng.normal(size=(200, 10)) / 3)  # A replicate's years agree.
        limit = np.where(np.arange(10) == 9, 1, 0.5)
        years = performance.Years(
            values / limit,
            np.ones((200, 1)),
            values,
            1 / values,
            values,
            values[:, ::-1],
            np.ones(10, bool),
            values > 2,
        )
        return performance.statistics(years)

    studies = [study() for _ in range(300)]
    for name in studies[0].keys() - {"closures"}:
        values, errors = np.transpose([one[name] for one in studies])
        assert errors.mean() == pytest.approx(values.std(), rel=0.15), name


def swept(multiplier, drift=0.0):
    def own(catch, index, memory):
        return multiplier * jnp.nanmean(index, 1) / 40, memory

    procedures = {"rb": jp.RbRule(multiplier, max_decrease=None), "own": own}
    return jp.closed_loop(Walk(), procedures, index_drift=drift, **SIZE)


@pytest.mark.slow
def test_a_sweep_gives_each_members_summary():
    table = jp.sweep(swept, {"multiplier": [0.5, 2], "drift": [0, 0.05]}).to_frame()
    assert table["multiplier"].tolist() == [0.5] * 4 + [2] * 4
    pd.testing.assert_frame_equal(table.iloc[6:, 2:].reset_index(drop=True), swept(2, 0.05).summary())
    with pytest.raises(jp.InputError, match="multiplier=-1 is invalid: multiplier is -1"):
        jp.sweep(
            lambda multiplier: jp.closed_loop(Walk(), {"rb": jp.RbRule(multiplier)}, **SIZE), {"multiplier": [1, -1]}
        )
    with pytest.raises(jp.InputError, match="traced by JAX"):
        jp.sweep(lambda drift: jp.closed_loop(Walk(), {"it": in_numpy}, index_drift=drift), {"drift": [0]})


@pytest.mark.slow
def test_gradients_through_cohorts_and_procedures_match_finite_differences():
    truth = jp.AgeStructured([0.5, 0.3, 0.2], [1, 2, 4], [0, 0.5, 1], [0.2, 1, 1], history=[1.0] * 8)

    def catches(multiplier):
        def own(catch, index, memory):
            return multiplier * catch[:, 0] * jnp.sqrt(index[:, -2] / index[:, 0]) / 3, memory

        rules = {"rb": jp.RbRule(multiplier, max_decrease=None), "own": own}
        runs = jp.closed_loop(truth, rules, years=6, replicates=8, interval=3)
        return (runs.catch.mean((1, 2)) + runs.stock.mean((1, 2))) @ np.array([1, 2])

    difference = (catches(0.9001) - catches(0.8999)) / 0.0002
    assert abs(difference) > 10
    assert jax.grad(catches)(0.9) == pytest.approx(difference, rel=1e-4)
