"""A quota alone, by the steps of `advise`, for a closed loop."""

from typing import NamedTuple

from jaxpomdp.advice.biomass_advice import solved
from jaxpomdp.assessment.api import fit_any
from jaxpomdp.assessment.models.index_draws import reconstruct_indexed
from jaxpomdp.assessment.models.index_fit import fit_indices
from jaxpomdp.assessment.models.index_model import IndexPosterior
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.closed_loop.conditioning import NothingToManageError
from jaxpomdp.management.limits import decide
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.planning.surveyed import fit_stock
from jaxpomdp.management.rules.ices import hockey_stick_quota


class BareQuota(NamedTuple):
    """Advice without its evidence or diagnostics."""

    quota: float | None  # In the data's units; None if the model has no surplus.
    converged: bool
    posterior: IndexPosterior | None = None  # For the next precautionary fit to start from.


def _precautionary_quota(
    series: Series, settings: FitSettings, discount: float, precaution: Precaution, earlier: IndexPosterior | None
) -> BareQuota:
    posterior = fit_any(series, settings) if earlier is None else fit_indices(series, settings, earlier)
    try:
        quota = decide(Outlook.of(posterior, precaution, discount)).quota
    except NothingToManageError:
        quota = None
    return BareQuota(quota, posterior.converged, posterior if isinstance(posterior, IndexPosterior) else None)


def bare_quota(
    series: Series,
    settings: FitSettings,
    discount: float,
    precaution: Precaution,
    earlier: IndexPosterior | None = None,
) -> BareQuota:
    """The steps of `advise` that its quota depends on, and no others. `earlier` is the last one's `posterior`."""
    if precaution.applies_to(series):
        return _precautionary_quota(series, settings, discount, precaution, earlier)
    if series.indices:
        posterior = fit_indices(series, settings)
        return BareQuota(hockey_stick_quota(reconstruct_indexed(posterior)), posterior.converged)
    fitted = fit_stock(series, settings, discount)
    quota = solved(fitted, discount).quota * fitted.scale if fitted.reference.has_surplus else None
    return BareQuota(quota, fitted.posterior.converged)
