"""A quota alone, by the steps of `advise`, for a closed loop."""

from typing import NamedTuple

from jaxpomdp.advice.assessment import fit_stock
from jaxpomdp.advice.biomass_advice import solved
from jaxpomdp.advice.index_advice import hockey_stick_quota
from jaxpomdp.advice.precaution.options import Precaution
from jaxpomdp.advice.precaution.outlook import Outlook
from jaxpomdp.advice.precaution.rule import decide
from jaxpomdp.inference.conditioning import NothingToManageError
from jaxpomdp.inference.index_fit import fit_indices
from jaxpomdp.inference.index_history import reconstruct_indexed
from jaxpomdp.inference.index_posterior import IndexPosterior
from jaxpomdp.inference.series import Series
from jaxpomdp.inference.settings import Settings
from jaxpomdp.inference.stock_fit import fit_any


class BareQuota(NamedTuple):
    """Advice without its evidence or diagnostics."""

    quota: float | None  # In the data's units; None if the model has no surplus.
    converged: bool
    posterior: IndexPosterior | None = None  # For the next precautionary fit to start from.


def _precautionary_quota(
    series: Series, settings: Settings, discount: float, precaution: Precaution, earlier: IndexPosterior | None
) -> BareQuota:
    posterior = fit_any(series, settings) if earlier is None else fit_indices(series, settings, earlier)
    try:
        quota = decide(Outlook.of(posterior, precaution, discount)).quota
    except NothingToManageError:
        quota = None
    return BareQuota(quota, posterior.converged, posterior if isinstance(posterior, IndexPosterior) else None)


def bare_quota(
    series: Series, settings: Settings, discount: float, precaution: Precaution, earlier: IndexPosterior | None = None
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
