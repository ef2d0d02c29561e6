"""The models of the source papers, shared by the studies, the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpomdp as jp


def paradox(sigma_g: Any = 0.15, sigma_m: Any = 0.1, r: Any = 0.75, points: int = 100, **options: Any) -> jp.POMDP:
    """Memarzadeh and Boettiger (2019). The defaults give the headline problem."""
    stocks, noise = jnp.linspace(0, 2, points), (jp.Normal(sigma_g), jp.Normal(sigma_m))
    return jp.harvest_pomdp(jp.Logistic(r, 1.0), stocks, *noise, binning="sarsop", **options)


def with_penalty(stock: Any, quota: Any) -> Any:
    """The reward behind the rebuilding study's published bounds."""
    return jnp.where(stock == 0, -100.0, jnp.minimum(stock, quota))


def rebuilding(r: Any, K: Any, sigma_g: Any, sigma_m: Any, discount: Any = 0.99, **options: Any) -> jp.POMDP:
    """Memarzadeh, Britten, Worm and Boettiger (2019), in units of a stock's largest biomass."""
    stocks, noise = jnp.linspace(0, 2, 101), (jp.Normal(jnp.minimum(sigma_g, 0.2)), jp.Normal(sigma_m))
    return jp.harvest_pomdp(jp.Logistic(r, K), stocks, *noise, binning="sarsop", discount=discount, **options)


# Used alike for the study, its accuracy check and its timing.
REBUILDING_SOLVER: dict[str, Any] = {"tolerance": 0.04, "max_iterations": 4}


def rival_tipping_points(count: int = 5) -> dict[str, jp.POMDP]:
    """Allen growth with tipping points from 0 to 0.4, by name."""
    stocks, noise = np.linspace(0, 1.5, 61), (jp.LogNormal(0.1), jp.LogNormal(0.2))
    return {
        f"{C:.3g}": jp.harvest_pomdp(jp.Allen(1.0, 1.0, C), stocks, *noise, survey_stride=2)
        for C in np.linspace(0, 0.4, count)
    }


def gouldian_finch(table: Path | str) -> jp.POMDP:
    """Chadès and others (2012): the population is seen, and which of four experts is right is not."""
    import pandas as pd  # Only here, since the other models are timed in processes that need none.

    reward = np.array([[0.0], [20.0]]) - 5 * (np.arange(4) > 0)
    names = {"actions": ["do nothing", "fire and grazing", "cats", "nest boxes"], "observations": ["low", "high"]}
    experts = {}
    for name, rows in pd.read_csv(table).groupby("model"):
        by_action = rows.pivot(index="action", columns="state", values="p_high_next")
        high_next = by_action.loc[["DN", "FG", "C", "N"], ["Low", "High"]].to_numpy()
        transition = np.stack([1 - high_next, high_next], -1)
        experts[str(name)] = jp.POMDP(transition, np.eye(2), reward, 0.9, start=[1, 0], names=names)
    return jp.hidden_model(experts)


def sumatran_tiger(
    worth: float = 175.133, managing: float = 18.784, surveying: float = 10.840, seen_if_managed: float = 0.01
) -> jp.POMDP:
    """Chadès and others (2008): a species may have died out unseen. The figures are a year's, from smsPOMDP."""
    extinction, seen = [0.05816, 0.1, 0.1], [seen_if_managed, 0.78193, 0.01]
    return jp.POMDP(
        transition=[[[1 - risk, risk], [0, 1]] for risk in extinction],
        observation=np.array([[[chance, 1 - chance], [0, 1]] for chance in seen]),
        reward=np.array([[worth], [0]]) - [managing, surveying, 0],
        start=[1, 0],
        names={
            "states": ["extant", "extinct"],
            "actions": ["manage", "survey", "surrender"],
            "observations": ["seen", "not seen"],
        },
    )


def monitored_pest(monitoring: float = 4.0) -> jp.POMDP:
    """Haight and Polasky (2010), as in Fackler's MDPSolve. Monitoring reveals the level; a free signal hints."""
    untreated = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]]
    treated = [[0.9, 0.1, 0], [0.8, 0.2, 0], [0.6, 0.4, 0]]
    signal, revealed = [[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0.1, 0.4, 0.5]], np.eye(3)
    damage, spending = np.array([[0.0], [10], [20]]), [0, monitoring, 20, 20 + monitoring]
    return jp.POMDP(
        transition=[untreated, untreated, treated, treated],
        observation=np.array([signal, revealed, signal, revealed]),
        reward=-(damage + spending),
        start=[1, 0, 0],
        names={
            "actions": ["wait", "monitor", "treat", "treat and monitor"],
            "observations": ["level 1", "level 2", "level 3"],
        },
    )
