"""The names of the files that each kind of run writes, so that its folder can be checked before the work.

The command line imports this before JAX is configured, so it may not import JAX.
"""

from collections.abc import Iterable

from jaxpomdp.runs.settings import FOR_NEXT_YEAR

PAGE = "report.html"


def _tables(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}.csv" for name in names)


ASSESSMENT = (*_tables("posterior", "reference_points", "trajectories", "series", "retrospective", "diagnostics"), PAGE)
CLOSED_LOOP = (*_tables("summary", "terms", "trajectories"), PAGE)
FITS = _tables("reference_points", "fits")
PORTFOLIO = (*_tables("summary", "rebuilt", "values"), PAGE)
SENSITIVITY = _tables("sensitivity")
PROCEDURE = "procedure.jaxpomdp"
TUNING = (PROCEDURE, *_tables("trade_offs", "constants", "tested_range"), *CLOSED_LOOP)
SWEEP = ("sweep.png", "sweep.csv")
_EVIDENCE = {
    "futures": (*_tables("catch_options", "projections", "frontier", "rule", "closed_loop"), *ASSESSMENT),
    "assessed": ASSESSMENT,
    "surveyed": (
        *_tables("posterior", "history", "growth", "policies", "next_survey", "hindcast", "projections"),
        *(*_tables("sensitivity", "tuned_rules"), PAGE),
    ),
}


def of_advice(
    basis: str, rules_own: Iterable[str] = (), compare: bool = False, previous: bool = False, catches: bool = False
) -> tuple[str, ...]:
    """The most that advice on this `Basis` writes, with its rule's own tables. With no quota or fit, there is less."""
    compared = _tables("models", "comparison") if basis == "surveyed" else _tables("curves")
    forecast = _tables("assumptions", "catch_scenarios", "kobe_matrix") * (basis != "surveyed" or catches)
    since = _tables("changes", "previous_assessment", "trajectories") * previous
    own = *_tables(*rules_own, "advice_history"), FOR_NEXT_YEAR
    return tuple(dict.fromkeys([*own, *forecast, *since, *compared * compare, *_EVIDENCE[basis]]))
