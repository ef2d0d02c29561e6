"""The rebuilding study's 327 solves and 109 fits: their time, and their accuracy."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxpomdp as jp
from experiments import rebuilding as study
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed
from experiments.models import REBUILDING_SOLVER, rebuilding, with_penalty

_SAMPLED = 18  # One in this many stocks is fitted by the peer.


def _in_study(folder: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    reference = pd.read_csv(Path(folder, "fits.csv"), index_col="stock").query("in_study")
    table = pd.read_csv(Path(folder, "stocks.csv"))
    return reference, table[table["stock"].isin(reference.index)]


def solve_published(members: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Our bounds for each stock and sigma_m, with the published parameters and the penalty."""
    inputs = {name: reference.loc[members["stock"], f"published_{name}"].to_numpy() for name in study.PARAMETERS}
    inputs["sigma_m"] = members["sigma_m"].to_numpy()
    table = jp.sweep(
        lambda **p: rebuilding(**p, reward=with_penalty), pd.DataFrame(inputs), **REBUILDING_SOLVER
    ).to_frame()
    return table.assign(stock=members["stock"].to_numpy())


def accuracy(ours: pd.DataFrame, published: pd.DataFrame) -> dict[str, float]:
    """How our brackets compare. SARSOP's reader drops tiny probabilities, hence a slack of 2e-4 of the value."""
    both = ours.merge(published, on=["stock", "sigma_m"], suffixes=("", "_theirs"))
    slack = 2e-4 * both["lower_theirs"].abs()
    overlaps = (both["lower"] <= both["upper_theirs"] + slack) & (both["lower_theirs"] - slack <= both["upper"])
    return {
        "overlap": float(overlaps.mean()),
        "near": float((both["lower"] >= both["lower_theirs"] - 0.01 - slack).mean()),
        "near_without_slack": float((both["lower"] >= both["lower_theirs"] - 0.01).mean()),
        "gap": float((both["upper"] - both["lower"]).median()),
        "their_gap": float((both["upper_theirs"] - both["lower_theirs"]).median()),
    }


def solves(folder: str) -> dict[str, Any]:
    reference = _in_study(folder)[0]
    members = pd.DataFrame({"stock": reference.index}).merge(pd.DataFrame({"sigma_m": [0.05, 0.1, 0.2]}), how="cross")
    seconds, ours = timed(lambda: solve_published(members, reference))
    return {"seconds": seconds, **accuracy(ours, pd.read_csv(Path(folder, "sarsop.csv")))}


def fits(folder: str) -> dict[str, Any]:
    reference, table = _in_study(folder)
    seconds, fitted = timed(lambda: study.fit_stocks(table))
    worst = study.beside_reference(fitted, reference)["worst_sd"].max()
    return {"seconds": seconds, "worst": worst, "r_hat": fitted["r_hat"].max()}


def _model(left: Any, following: Any) -> None:
    r, capacity, sigma_g = (numpyro.sample(name, prior) for name, prior in study.priors().items())
    numpyro.sample("next", dist.Normal(left + r * left * (1 - left / capacity), sigma_g), obs=following)


def fits_one_by_one(folder: str) -> dict[str, Any]:
    """The same chains and draws, vectorised and without a progress bar."""
    groups = list(_in_study(folder)[1].groupby("stock"))
    options: dict[str, Any] = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}

    def run(rows: pd.DataFrame) -> Any:
        sampler = MCMC(NUTS(_model, dense_mass=True), num_warmup=400, num_samples=1000, **options)
        biomass, catch = (rows[name].to_numpy() / rows["biomass"].max() for name in ("biomass", "catch"))
        paired = np.diff(rows["year"]) == 1
        sampler.run(jax.random.key(0), (biomass - catch)[:-1][paired], biomass[1:][paired])
        return sampler.get_samples()

    first = timed(lambda: run(groups[0][1]))[0]
    seconds = timed(lambda: [run(rows) for _, rows in groups[1::_SAMPLED]])[0]
    return {"seconds": first + seconds * (len(groups) - 1) / len(groups[1::_SAMPLED])}


def rows(peer: dict[str, float], folder: Path) -> list[Row]:
    if not (folder / "sarsop.csv").exists():
        return [Row("327 solves and 109 fits", "not run: --data must hold ram/stocks.csv, fits.csv and sarsop.csv")]
    solved, ours, theirs = (in_fresh_process(case, str(folder)) for case in (solves, fits, fits_one_by_one))
    share = 100 * solved["seconds"] / peer["initialising"]
    return [
        against(
            "327 solves, share of APPL's initialisation",
            share,
            "at most",
            100,
            "%",
            f"{solved['seconds']:.0f} s with compilation",
        ),
        against("The same, against the further aim", share, "at most", 33, "%"),
        against("327 solves: memory", solved["gigabytes"], "at most", 4, " GB"),
        against("Brackets that overlap the 245 published", 100 * solved["overlap"], "at least", 100, "%"),
        against(
            "Lower bounds within 0.01 of the published, or above",
            100 * solved["near"],
            "at least",
            97,
            "%",
            f"{solved['near_without_slack']:.1%} without the slack",
        ),
        against(
            "Median gap, share of the published",
            100 * solved["gap"] / solved["their_gap"],
            "at most",
            25,
            "%",
            f"{solved['gap']:.3f} against {solved['their_gap']:.3f}",
        ),
        against(
            "109 fits against `MCMC.run` stock by stock",
            theirs["seconds"] / ours["seconds"],
            "at least",
            5,
            "×",
            f"{ours['seconds']:.0f} s with compilation against {theirs['seconds']:.0f} s, "
            f"scaled from one stock in {_SAMPLED}",
        ),
        against("Posterior means, furthest from the exact", ours["worst"], "at most", 0.15, " sd"),
        against("Largest R-hat", ours["r_hat"], "at most", 1.02, ""),
    ]
