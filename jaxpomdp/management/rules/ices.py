"""The ICES hockey stick, with ICES's figures for stocks that are assessed with a surplus-production model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpomdp.ecology.rules import hockey_stick
from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.forecasts import Outlook
from jaxpomdp.management.formula import CatchFormula, Figures

_PERCENTILE = 35
_TRIGGER, _LIMIT = 0.5, 0.3  # Of Bmsy.
_CHANGES = np.append(0, np.geomspace(0.01, 100, 64))
_SHOWN_PERCENTILES = (5, 15, 25, _PERCENTILE, 50)


def _catch(msy: Any, b_ratio: Float[np.ndarray, "*case draw"], percentile: Any = _PERCENTILE) -> Any:
    """A draw with no surplus has no B/Bmsy, and gives no catch."""
    return np.percentile(np.nan_to_num(hockey_stick(b_ratio, np.asarray(msy), _TRIGGER)), percentile, axis=-1)


def _interpolated(b_ratios: Any, catches: Any, figures: Figures, interval: int, caution: Any) -> Any:
    return caution * jnp.interp(figures.status.b_ratio, b_ratios, catches)


def _later(outlook: Outlook) -> CatchFormula:
    """All draws of the stock are taken to change alike."""
    catches = _catch(outlook.draws.msy, _CHANGES[:, None] * outlook.b_ratio[None])
    return jax.tree_util.Partial(_interpolated, _CHANGES * outlook.status.b_ratio, catches)


def _recommend(brief: Brief) -> Recommendation:
    posterior, warnings = brief.posterior, []
    msy, b_msy, _ = posterior.history.reference
    b_ratio = posterior.present.biomass / b_msy
    if (median := np.nanmedian(b_ratio)) < _LIMIT:
        warnings.append(
            f"The stock is at {median:.2f} of Bmsy in {posterior.series.quota_year}. Below {_LIMIT}, the 2025 form of "
            "the rule in SPiCT would close the fishery."
        )
    forecast = pd.DataFrame({"percentile": _SHOWN_PERCENTILES, "catch": _catch(msy, b_ratio, _SHOWN_PERCENTILES)})
    later = _later(brief.outlook) if brief.mandate.precautionary else None
    return Recommendation(float(_catch(msy, b_ratio)), later, tables={"catch_forecast": forecast}, warnings=warnings)


RULE = Rule(
    title="ICES hockey stick",
    description="The quota comes from the ICES hockey stick, not from a POMDP. That takes the 35th percentile of the "
    "catch at the harvest rate u_msy, cut in proportion where the stock is below half of Bmsy.",
    recommend=_recommend,
    tables={"catch_forecast": "The hockey stick's catch, by percentile of the posterior. ICES advises the 35th."},
    options={"percentile": _PERCENTILE},
)
