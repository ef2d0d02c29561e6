"""The names of the files that each kind of run writes, so that its folder can be checked before the work.

The command line imports this before JAX is configured, so it may not import JAX.
"""

PAGE = "report.html"


def _tables(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}.csv" for name in names)


ASSESSMENT = (*_tables("posterior", "reference_points", "trajectories", "series", "retrospective", "diagnostics"), PAGE)
CLOSED_LOOP = (*_tables("summary", "terms", "trajectories"), PAGE)
FITS = _tables("reference_points", "fits")
PORTFOLIO = (*_tables("summary", "rebuilt", "values"), PAGE)
SWEEP = ("sweep.png", "sweep.csv")


def of_advice(is_precautionary: bool, has_indices: bool, compare: bool) -> tuple[str, ...]:
    """The most that advice writes. With no surplus, there is less."""
    if is_precautionary:
        evidence = _tables("catch_options", "projections", "frontier", "rule", "closed_loop")
        return (*evidence, *_tables("curves") * compare, *ASSESSMENT)
    if has_indices:
        return (*_tables("catch_forecast"), *_tables("curves") * compare, *ASSESSMENT)
    evidence = _tables("policies", "next_survey", "hindcast", "projections", "sensitivity", "tuned_rules")
    return (*_tables("posterior", "history", "growth"), *evidence, *_tables("models", "comparison") * compare, PAGE)
