"""Any procedure as the rule of a piece of advice."""

import functools
import inspect

import numpy as np

from jaxpomdp.assessment.models.record import observed_series
from jaxpomdp.errors import InputError
from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.closed_loop.conditioning import followed_series
from jaxpomdp.management.closed_loop.manager import Manager, Place
from jaxpomdp.management.procedures.protocol import Procedure, observed_by


def _recommend(manager: Manager, brief: Brief) -> Recommendation:
    """It is called as a closed loop on this stock would call it, with one replicate, and no lag in the past years."""
    series = brief.up_to_quota
    observed, followed, is_past = observed_series(series, 0), followed_series(series), series.year < series.quota_year
    place = Place("rule", series.quota_year, range(1))
    with place.deciding(0):
        ruling = manager.decide(
            {"catch": series.catch[is_past, None], "index": followed.value[is_past, None]}, brief.memory
        )
    place.check_quotas(np.asarray(ruling.quota)[None], lag=0)
    warnings = []
    if len(observed) > 1:
        warnings.append(f"The fit rests on {len(observed)} series, but the procedure sees only {followed.label}.")
    if not np.isnan(followed.value[~is_past]).all():
        warnings.append(
            f"The procedure does not see the value of {series.quota_year}, since that is the quota's own year."
        )
    return Recommendation(
        float(ruling.quota[0]), warnings=warnings, memory=ruling.memory, converged=not ruling.unconverged[0]
    )


def as_rule(procedure: Procedure) -> Rule:
    """Refuse one that could not be called with a table's data."""
    manager = Manager.of("rule", procedure, interval=1, lag=0)
    try:
        inspect.signature(procedure).bind("catch", "index", "memory")
    except TypeError as error:
        raise InputError(f"rule must be a name, or a function of catch, index and memory; {error}") from error
    if wanted := observed_by(procedure):
        raise InputError(f"the procedure observes {wanted[0]!r}, but a table gives it only catches and an index")
    name = getattr(procedure, "__name__", type(procedure).__name__)
    return Rule("procedure", f"The quota comes from the procedure {name}.", functools.partial(_recommend, manager))
