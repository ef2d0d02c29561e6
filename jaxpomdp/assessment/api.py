"""Fitting stocks, each by the model that suits its series."""

from collections.abc import Callable, Mapping

from jaxpomdp.assessment.models.index_fit import fit_indices
from jaxpomdp.assessment.models.survey_fit import fit_survey
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.samplers.batches import first_attempts
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import retracing
from jaxpomdp.numerics.threads import in_threads


def fit_stock(series: Series, settings: FitSettings, earlier: Posterior | None = None) -> Posterior:
    """Sample a stock's posterior, or find its best single fit. With indices, an `earlier` fit saves most work."""
    with retracing.unchanging(settings):  # A user's own curve is traced once, not in every round.
        return fit_indices(series, settings, earlier) if series.indices else fit_survey(series, settings)


def fit_stocks(
    stocks: Mapping[str, Series | str], settings: FitSettings, progress: Callable[[int, int], object]
) -> dict[str, Posterior | str]:
    """Side by side. A string says why a stock could not be read, or fitted."""
    attempts = first_attempts({name: one for name, one in stocks.items() if isinstance(one, Series)}, settings)

    def posterior_or_reason(name: str) -> Posterior | str:
        if isinstance(series := stocks[name], str):
            return series
        try:
            return fit_survey(series, settings, attempts[name]) if name in attempts else fit_stock(series, settings)
        except InputError as error:
            return str(error)

    results = {}
    with retracing.unchanging(settings):  # Nor is it traced for each stock.
        for name, result in zip(stocks, in_threads(posterior_or_reason, stocks), strict=True):
            results[name] = result
            progress(len(results), len(stocks))
    return results
