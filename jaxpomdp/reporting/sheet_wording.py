"""The advice sheet in words and tables, for the terminal and the report. As at ICES, F stands for the harvest rate."""

import math

import pandas as pd

from jaxpomdp.advice.evidence import changes as causes
from jaxpomdp.advice.evidence import scenarios as options
from jaxpomdp.advice.result import Advice
from jaxpomdp.formats.text import amount, exact
from jaxpomdp.reporting.assessment_wording import chance, series_name
from jaxpomdp.reporting.wording import Table

_PAST_YEARS = 5  # Of catches in the history, if there is no advice so old.
_OLDEST_ADVICE = 12  # Years. The CSV file has all.
_OPTIONS = {
    options.ADVICE: "Advice",
    options.F_MSY: "F = Fmsy",
    options.STATUS_QUO: "Status-quo F",
}


def _capitalised(name: str) -> str:
    return name[0].upper() + name[1:]


def signed(change: float) -> str:
    """A share by which something changes."""
    return "" if math.isnan(change) else "0%" if abs(change) < 0.005 else f"{change:+.0%}".replace("-", "−")


def probability(share: float) -> str:
    """Of a stock below its limit. A sample cannot show that anything is certain."""
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def last_quota(advice: Advice) -> str:
    """What changes are measured from."""
    return f"the last {'catch' if advice._mandate.last_quota is None else 'quota'}, {exact(advice.last_quota)}"


def next_years_risk(advice: Advice) -> str:
    """What this one catch does."""
    risks, year = advice.tables["catch_scenarios"].groupby("option")["next_risk"].first(), advice.year
    unfished = f", or {probability(risks[options.ZERO])} after none" * bool(advice.quota)
    return (
        f"The probability that the stock is below Blim, its limit of {advice._mandate.limit:g} Bmsy, is "
        f"{probability(advice.below_limit or 0)} at the start of {year}. At the start of {year + 1} it is "
        f"{probability(risks[options.ADVICE])} after {'this' if advice.quota else 'no'} catch{unfished}."
    )


def interim(advice: Advice) -> str:
    """What is assumed before the quota's year, if anything."""
    rows = advice.tables["assumptions"].iloc[:-1]
    if rows.empty:
        return ""
    catches = ", ".join(f"{exact(catch)} in {year}" for year, catch in zip(rows["year"], rows["catch"], strict=True))
    how = ", from fishing at the status-quo F" * (advice._mandate.interim_catch is None)
    last = rows["catch"].iloc[-1]
    change = f" From that, the quota changes by {signed((advice.quota or 0) / last - 1)}." if last > 0 else ""
    return f"That assumes a catch of {catches}{how}.{change}"


def by_length(advice: Advice) -> str:
    """What the last mean length says of the fishing, for a rule that reads it."""
    data = advice.fit._result.data.to_frame().set_index("year")["mean_length"].dropna()
    is_short = data.iloc[-1] < advice._mandate.reference_length
    return (
        f"The mean length of the catch in {data.index[-1]} was {'' if is_short else 'not '}below its reference, which "
        f"ICES takes as a sign of fishing {'above' if is_short else 'within'} Fmsy."
    )


def assumptions(advice: Advice) -> Table:
    """The interim years."""
    rows = [
        [
            str(row["year"]),
            _OPTIONS.get(row["basis"], "Catch as set"),
            exact(row["catch"]),
            f"{row['u_ratio']:.2f}",
            amount(row["biomass"]),
            f"{row['b_ratio']:.2f}",
        ]
        for _, row in advice.tables["assumptions"].iloc[:-1].iterrows()
    ]
    return Table(["Interim year", "Assumption", "Catch", "F/Fmsy", "Stock at its start", "B/Bmsy"], rows)


def scenarios(advice: Advice) -> Table:
    """Catches for one year."""
    rows = [
        [
            _OPTIONS.get(row["option"]) or _capitalised(row["option"]),
            exact(row["catch"]),
            signed(row["change"]),
            amount(row["harvest_rate"], 2),
            f"{row['u_ratio']:.2f}",
            amount(row["next_biomass"]),
            f"{row['next_b_ratio']:.2f}",
            signed(row["stock_change"]),
            probability(row["next_risk"]),
        ]
        for _, row in advice.tables["catch_scenarios"].iterrows()
    ]
    later = advice.year + 1
    fishing = ["Basis", f"Catch {advice.year}", "Catch change", "F", "F/Fmsy"]
    return Table([*fishing, f"Stock {later}", f"B/Bmsy {later}", "Stock change", f"Below Blim {later}"], rows)


def kobe_matrix(advice: Advice) -> Table:
    """A row for each distinct catch."""
    green = advice.tables["kobe_matrix"].groupby(["catch", "year"])["green"].first().unstack()
    labels = [exact(catch) + " (advice)" * (catch == advice.quota) for catch in green.index]
    rows = [[label, *map(chance, shares)] for label, shares in zip(labels, green.to_numpy(), strict=True)]
    return Table(["Catch in every year", *map(str, green.columns)], rows)


def working(advice: Advice) -> Table:
    """The rule's arithmetic, with digits enough to redo it. A fit's figures have fewer."""
    rows, digits = advice.tables["working"].itertuples(index=False), 4 if advice._rule.needs_fit else 6
    return Table(["", "Term", "Working", "Value"], [[*row[:3], exact(row[3], digits)] for row in rows])


def changes(advice: Advice) -> Table:
    """Each change is that of the quotas as they are printed, so that they add up."""
    table = advice.tables["changes"]
    printed = [float(exact(quota).replace(",", "")) for quota in table["quota"]]
    steps = ["", *("+" * (step > 0) + exact(step).replace("-", "−") for step in pd.Series(printed).diff()[1:])]
    return Table(
        ["Cause", "What differs", "Change", "Quota"],
        [
            [_capitalised(cause), detail, step, exact(quota)]
            for cause, detail, step, quota in zip(table["cause"], table["detail"], steps, printed, strict=True)
        ],
    )


def main_change(advice: Advice) -> str:
    """In a sentence."""
    table = advice.tables["changes"].set_index("cause")
    last = f"The advice {table['detail'][causes.LAST_ADVICE]} was {exact(table['quota'].iloc[0])}"
    if not table["change"].abs().max() > 0:
        return f"{last} too."
    return f"{last}. The largest change since comes from {table['change'].abs().idxmax()}."


def history(advice: Advice) -> Table:
    """The recent years."""
    table = advice.tables["advice_history"]
    first = min([*table["year"][table["advice"].notna()], advice.year - _PAST_YEARS])
    shown = table[table["year"] >= max(first, advice.year - _OLDEST_ADVICE)]
    rows = [
        [
            str(year),
            "" if pd.isna(rule) else _capitalised(rule),
            *("" if pd.isna(one) else exact(one) for one in amounts),
        ]
        for year, rule, *amounts in shown[["year", "rule", "advice", "catch"]].itertuples(index=False)
    ]
    return Table(["Year", "Basis of the advice", "Advice", "Catch"], rows)


def reference_points(advice: Advice) -> Table:
    """Those of the fit, and the limit."""
    points, limit = advice.tables["reference_points"].set_index("quantity"), advice._mandate.limit
    named = {
        "MSY": ("msy", 1.0),
        "Fmsy": ("u_msy", 1.0),
        "Bmsy": ("b_msy", 1.0),
        f"Blim, {limit:g} of Bmsy": ("b_msy", limit),
    }
    rows = [
        [
            name,
            amount(share * points["median"][key]),
            " to ".join(amount(share * points[end][key]) for end in ("q05", "q95")),
        ]
        for name, (key, share) in named.items()
    ]
    return Table(["Reference point", "Median", "90% interval"], rows)


def quality(advice: Advice) -> str:
    """How the fit did in its checks."""
    checks = advice.tables["diagnostics"]
    passes, failed = (checks["result"] == "pass").sum(), checks[checks["result"] == "fail"]
    subjects = failed.groupby("check", sort=False)["subject"].agg(lambda own: ", ".join(map(series_name, own)))
    names = [f"{check} ({listed})" if listed else str(check) for check, listed in subjects.items()]
    words = f"The fit passes {passes} of the {passes + len(failed)} checks that could be made."
    return f"{words} It fails: {'; '.join(names)}." if names else words
