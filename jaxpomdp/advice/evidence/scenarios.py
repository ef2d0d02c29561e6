"""The short-term forecast: what is assumed up to the quota's year, catches for that one year, and the Kobe matrix.

Every catch meets the same futures, so the differences between them are more precise than any one figure.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.errors import InputError
from jaxpomdp.formats.text import percent
from jaxpomdp.management import rules
from jaxpomdp.management.brief import Brief
from jaxpomdp.management.decision import Decision, decide
from jaxpomdp.management.forecasts import Projection, constant_catch

ADVICE, F_MSY, STATUS_QUO, ZERO, CHOSEN = "advice", "Fmsy", "status-quo F", "zero catch", "chosen catch"
KOBE_YEARS = 10


def _other_rules(decision: Decision) -> Iterator[tuple[str, float]]:
    """Each as its users apply it, if the table and the options allow. The POMDP's policy is too slow to find."""
    brief = decision.brief
    for name in sorted(set(rules.names()) - {"optimal"}):
        rule = rules.named(name)
        try:
            if name == "ices":  # ICES holds it to no limit.
                quota: float | None = rule.recommend(brief).quota
            else:
                quota = (
                    None
                    if rule.title == decision.rule.title
                    else decide(brief.fit, brief.mandate.with_rule(name)).quota
                )
        except InputError:
            continue
        if quota is not None and (rule.title, quota) != (decision.rule.title, decision.quota):
            yield rule.title + " alone" * (rule.title == decision.rule.title), quota


def _assumptions(brief: Brief) -> pd.DataFrame:
    """Medians, for each interim year and for the start of the quota's."""
    start, b_msy = brief.start, np.asarray(brief.start.truth.draws.b_msy)
    basis = STATUS_QUO if brief.mandate.interim_catch is None else "assumed catch"
    rows = [
        {"year": year, "basis": basis, "biomass": np.median(biomass), "b_ratio": np.median(biomass / b_msy)}
        | {"catch": np.median(catch), "harvest_rate": np.median(catch / biomass)}
        | {"u_ratio": np.median(catch / biomass / start.u_msy)}
        for year, biomass, catch in start.interim
    ]
    now = {
        "year": brief.year,
        "basis": ADVICE,
        "biomass": np.median(start.biomass),
        "b_ratio": np.median(start.b_ratio),
    }
    return pd.DataFrame([*rows, now], columns=[*now, "catch", "harvest_rate", "u_ratio"])


def _u_ratio(brief: Brief, projection: Projection) -> np.ndarray:
    """By year and draw."""
    draws, biomass = brief.outlook.draws, projection.biomass[:KOBE_YEARS]
    return projection.catch[:KOBE_YEARS] / np.where(biomass > 0, biomass, 1) * np.asarray(draws.b_msy / draws.msy)


def _scenario(brief: Brief, catch: float, projection: Projection) -> dict[str, float]:
    now, later = projection.biomass[:2]
    return {
        "catch": catch,
        "change": catch / brief.last_quota - 1 if brief.last_quota > 0 else math.nan,
        "harvest_rate": float(np.median(projection.catch[0] / now)),
        "u_ratio": float(np.median(_u_ratio(brief, projection)[0])),
        "next_biomass": float(np.median(later)),
        "next_b_ratio": float(np.median(projection.b_ratio[1])),
        "stock_change": float(np.median(later / now)) - 1,
        "next_risk": float(projection.yearly_risk[1]),
    }


def _kobe_row(brief: Brief, option: str, catch: float, projection: Projection) -> pd.DataFrame:
    is_green = (projection.b_ratio[:KOBE_YEARS] >= 1) & (_u_ratio(brief, projection) <= 1)
    years = brief.year + np.arange(KOBE_YEARS)
    return pd.DataFrame({"option": option, "catch": catch, "year": years, "green": is_green.mean(1)})


def _cautions(decision: Decision, scenarios: pd.DataFrame) -> Iterator[str]:
    """For a quota that the limit on risk has not seen."""
    brief, risks = decision.brief, scenarios.groupby("option")["next_risk"].first()
    if decision.course is None and brief.outlook.unfished.yearly_risk[0] > 0.5:
        yield "The fitted stock is more likely than not below its limit already."
    if decision.course is None and risks[ADVICE] - risks[ZERO] > brief.mandate.risk:
        yield (
            f"In one year, this catch adds more than {percent(brief.mandate.risk)} to the probability of a stock below "
            "its limit."
        )


def weigh(decision: Decision) -> Evidence:
    """The advice comes first, and then the other catches by size."""
    brief, start = decision.brief, decision.brief.start
    others = [
        (ZERO, 0.0),
        (F_MSY, float(np.median(start.u_msy * start.biomass))),
        (STATUS_QUO, float(np.median(start.last_rate * start.biomass))),
        *_other_rules(decision),
        *((CHOSEN, float(catch)) for catch in brief.mandate.catches or ()),
    ]
    options = [(ADVICE, decision.quota or 0.0), *sorted(others, key=lambda option: option[1])]
    futures = {catch: constant_catch(brief.outlook, catch) for catch in {catch for _, catch in options}}
    scenarios = pd.DataFrame({"option": name} | _scenario(brief, catch, futures[catch]) for name, catch in options)
    kobe = pd.concat([_kobe_row(brief, name, catch, futures[catch]) for name, catch in options], ignore_index=True)
    return Evidence(
        {"below_limit": float(futures[0.0].yearly_risk[0])},
        {"assumptions": _assumptions(brief), "catch_scenarios": scenarios, "kobe_matrix": kobe},
        [*_cautions(decision, scenarios), *start.warnings],
    )
