"""One stock's fit, whichever kind of series it has."""

from jaxpomdp.assessment.history import History
from jaxpomdp.assessment.models.index_draws import reconstruct_indexed
from jaxpomdp.assessment.models.index_fit import fit_indices
from jaxpomdp.assessment.models.index_model import IndexPosterior
from jaxpomdp.assessment.models.survey_draws import reconstruct_surveyed
from jaxpomdp.assessment.models.survey_fit import fit_series
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.numerics import retracing

StockFit = Posterior | IndexPosterior


def fit_any(series: Series, settings: FitSettings) -> StockFit:
    """Sample a stock's posterior, or find its best single fit."""
    with retracing.unchanging(settings):  # A user's own curve is traced once, not in every round.
        return fit_indices(series, settings) if series.indices else fit_series(series, settings)


def reconstruct(posterior: StockFit) -> History:
    """The stock's past under each draw."""
    return reconstruct_indexed(posterior) if isinstance(posterior, IndexPosterior) else reconstruct_surveyed(posterior)
