import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.analysis import sweeps
from tests.helpers import run_python, small_harvest

GRID = {"sigma_g": [0.0, 0.1, 0.2], "sigma_m": [0.0, 0.1, 0.25]}


def mdp(r, sigma_g=0.1):
    return jp.harvest_mdp(jp.Logistic(r, 1.0), np.linspace(0, 2, 20), jp.Normal(sigma_g))


@pytest.fixture(scope="module")
def swept():
    traces = []

    def build(sigma_g, sigma_m):
        traces.append(1)
        return small_harvest(sigma_g=sigma_g, sigma_m=sigma_m)

    return jp.sweep(build, GRID, simulate={"replicates": 2000}, keep_solutions=True), traces


@pytest.mark.slow
def test_members_match_single_solves_and_their_simulations(swept):
    result, traces = swept
    table = result.to_frame()
    assert len(traces) <= 2  # Once for its shapes, and once to compile.
    assert table[list(GRID)].to_numpy().tolist() == [[g, m] for g in GRID["sigma_g"] for m in GRID["sigma_m"]]
    for row, kept in zip(table.itertuples(), result.solutions, strict=True):
        single = jp.solve(small_harvest(sigma_g=row.sigma_g, sigma_m=row.sigma_m))
        assert max(row.lower, single.lower) <= min(row.upper, single.upper)
        assert row.lower == pytest.approx(float(single.lower), rel=1e-3)
        assert row.lower - 4 * row.simulated_se < row.simulated < row.upper + 4 * row.simulated_se
        assert (kept.lower, kept.status, kept.action(kept.problem.start)) == (
            row.lower,
            row.status,
            single.action(single.problem.start),
        )


@pytest.mark.slow
def test_four_devices_give_the_same_results_as_one(swept):
    script = (
        "import jax, jaxpomdp as jp; from tests.helpers import small_harvest; jp.configure();"
        "assert jax.device_count() == 4;"
        f"print(jp.sweep(small_harvest, {GRID}).to_frame().to_json(double_precision=15))"
    )
    result = run_python("-c", script, JAX_NUM_CPU_DEVICES="4")
    assert result.returncode == 0, result.stderr
    for name in ("lower", "upper"):
        np.testing.assert_allclose(list(json.loads(result.stdout)[name].values()), swept[0].to_frame()[name], rtol=1e-9)


def test_lockstep_chunks_as_on_an_accelerator(monkeypatch):
    members = pd.DataFrame({"r": np.linspace(0.2, 1, 7), "sigma_g": np.linspace(0.2, 0, 7)})
    monkeypatch.setattr(sweeps, "_layout", lambda *_: sweeps._Layout(lockstep=3, chunks_in_flight=1))
    table = jp.sweep(mdp, members).to_frame()
    for row in table.itertuples():
        assert row.lower <= jp.solve(mdp(row.r, row.sigma_g)).values.mean() <= row.upper < row.lower + 1e-9
    assert table["converged"].all()


def test_the_memory_budget_limits_the_members_in_flight(monkeypatch):
    assert sweeps._layout(100, 1, 1e6, 1.5e6) == (1, 1)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sweeps._layout(100, 2, 1e6, 5.5e6) == (5, 1)


@pytest.mark.parametrize(
    ("build", "grid", "message"),
    [
        (mdp, {"r": [1], "sigma": [0.1]}, "unknown parameter 'sigma'; choose from r, sigma_g"),
        (mdp, {"sigma_g": [0.1]}, "needs a value for r"),
        (mdp, {"r": []}, r"r has the values \[\]"),
        (mdp, {"r": [1, np.nan]}, "r=nan"),
        (mdp, {"r": [0.5, 1], "sigma_g": [0.1, -0.2]}, r"member r=0.5, sigma_g=-0.2 is invalid: Normal's sd is -0.2"),
        (lambda r: mdp(r if r > 0 else 1), {"r": [1]}, "cannot use r in an `if`"),
    ],
)
def test_bad_input_is_named(build, grid, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(build, grid)
