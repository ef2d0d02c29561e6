"""One stock's fit, whichever kind of series it has."""

from jaxpomdp.inference.estimate import fit_series
from jaxpomdp.inference.index_fit import fit_indices
from jaxpomdp.inference.index_history import reconstruct_indexed
from jaxpomdp.inference.index_posterior import IndexPosterior
from jaxpomdp.inference.posterior import Posterior
from jaxpomdp.inference.reconstruction import Reconstruction
from jaxpomdp.inference.series import Series
from jaxpomdp.inference.settings import Settings
from jaxpomdp.inference.survey_history import reconstruct_surveyed
from jaxpomdp.numerics import retracing

StockFit = Posterior | IndexPosterior


def fit_any(series: Series, settings: Settings) -> StockFit:
    """Sample a stock's posterior, or find its best single fit."""
    with retracing.unchanging(settings):  # A user's own curve is traced once, not in every round.
        return fit_indices(series, settings) if series.indices else fit_series(series, settings)


def reconstruct(posterior: StockFit) -> Reconstruction:
    """The stock's past under each draw."""
    return reconstruct_indexed(posterior) if isinstance(posterior, IndexPosterior) else reconstruct_surveyed(posterior)
