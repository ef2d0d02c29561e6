"""Recognising the files in an output folder that has no list, as none from the first releases has.

The names and headings here are those that were released, and stay as they are whatever is written now.
"""

import re
from collections.abc import Collection
from pathlib import Path

_MAIN_FILES = ("report.html", "fits.csv", "sweep.csv")  # Every finished run has one of these.
_ENOUGH_BYTES = 2000  # To hold a table's headings, or a page's title or footer.
_FOOTER = re.compile(r"<footer>Made by jaxpomdp \S+ The tables behind this page are the CSV files beside it\.</footer>")
_STATISTICS = "procedure,prob1,prob1_se,prob2,prob2_se,prob3,prob3_se,.*"
# A pattern for each table's first line.
_HEADINGS = {
    "catch_forecast": "percentile,catch",
    "catch_options": "option,quota,change,next_biomass,next_b_ratio,next_risk,risk,prob1,prob3,value,.*",
    "closed_loop": f"case,{_STATISTICS}",
    "comparison": "policy,true_model,value,regret,collapse_risk",
    "curves": "curve,quota,.*,converged",
    "diagnostics": "check,subject,value,result,finding",
    "fits": "stock,status,parameter,mean,sd,q05,median,q95,r_hat,ess,divergences,reason",
    "frontier": "limit,lower,upper,risk,feasible,quota",
    "growth": "escapement,next_q05,next_median,next_q95",
    "hindcast": "year,survey,catch,policy,quota",
    "history": "year,biomass,catch,estimate,estimate_q05,estimate_q95",
    "models": "model,quota,crps,converged,worst_regret,worst_collapse_risk",
    "next_survey": "year,survey,policy,quota",
    "policies": "policy,quota,value,(collapse_risk|recovery_chance)",
    "posterior": "parameter,mean,sd,q05,median,q95,r_hat,ess,divergences",
    "projections": "policy,year,stock_q05,stock_median,stock_q95,mean_catch|option,year,risk,b_ratio_q05,.*",
    "rebuilt": "sigma_m,policy,years_ahead,share_rebuilt",
    "reference_points": "stock,quantity,q05,median,q95",
    "retrospective": "last_year,quantity,year,median",
    "rule": "last_quota,survey,quota",
    "sensitivity": "parameter,at,derivative,elasticity",
    "series": "series,year,timing,observed,error,q05,median,q95,residual,one_step",
    "summary": f"stock,sigma_m,status,year,quota,lower,upper,solver,.*,notes|(case,)?{_STATISTICS}",
    "sweep": ".*,lower,upper,converged,status(,simulated,simulated_se)?",
    "terms": f"(case,)?term,first_year,last_year,{_STATISTICS}",
    "trajectories": "((case,)?procedure,)?quantity,year,q05,median,q95(,risk)?",
    "tuned_rules": "rule,value,share,escapement,fraction,limit,trigger",
    "values": "sigma_m,policy,relative_value",
}


def _excerpt(path: Path, from_end: bool = False) -> str:
    """The start or the end of a file; nothing if it is not one that can be read."""
    if not path.is_file():
        return ""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _ENOUGH_BYTES) if from_end else 0)
            return file.read(_ENOUGH_BYTES).decode("utf-8-sig", "replace")
    except OSError:
        return ""


def _has_headings(path: Path, pattern: str) -> bool:
    return re.fullmatch(pattern, _excerpt(path).partition("\n")[0].removesuffix("\r")) is not None


def recognised(folder: Path, wanted: Collection[str]) -> list[str]:
    """The files of an earlier run. Tables with no main file may be copies, so count only if their names are wanted."""
    names = [f"{name}.csv" for name, pattern in _HEADINGS.items() if _has_headings(folder / f"{name}.csv", pattern)]
    if "sweep.csv" in names and "Matplotlib" in _excerpt(folder / "sweep.png"):
        names.append("sweep.png")
    if _FOOTER.search(_excerpt(folder / "report.html", from_end=True)):
        # Advice with no quota has a history of the bare data, which is like a user's own table.
        has_no_quota = "<title>No quota: " in _excerpt(folder / "report.html")
        if has_no_quota and _has_headings(folder / "history.csv", "year,biomass,catch"):
            names.append("history.csv")
        names.append("report.html")
    return names if set(names) & set(_MAIN_FILES) else [name for name in names if name in wanted]
