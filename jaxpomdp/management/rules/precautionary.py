"""The default rule: a share of a low percentile of the hockey stick's catch, the percentile being the accepted risk.

Rises are limited, so a fishery would take decades to come back from a tiny quota. The rule therefore wants either
nothing, or at least a set share of the MSY. docs/precautionary.md has the evidence for its constants.
"""

import numpy as np
from jaxtyping import Float

from jaxpomdp.ecology.rules import hockey_stick
from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.forecasts import Outlook

_SHARE = 0.7  # Of the percentile.
_TRIGGER = 1.0  # Of Bmsy.
_CLOSING, _LEAST = 0.05, 0.25  # Of the MSY.


def wanted_catch(outlook: Outlook, b_ratio: Float[np.ndarray, "*case draw"]) -> Float[np.ndarray, "*case"]:
    """From each draw's B/Bmsy, since u_msy·B = MSY·B/Bmsy."""
    by_draw = hockey_stick(b_ratio, np.asarray(outlook.draws.msy), _TRIGGER)
    catch = _SHARE * np.quantile(by_draw, outlook.mandate.risk, axis=-1)
    return np.where(catch < _CLOSING * outlook.msy, 0, np.maximum(catch, _LEAST * outlook.msy))


def _recommend(brief: Brief) -> Recommendation:
    return Recommendation(float(wanted_catch(brief.outlook, brief.outlook.b_ratio)), wanted_catch, is_exact=False)


RULE = Rule(
    title="precautionary rule",
    description="The precautionary rule takes 70% of a low percentile of the catch at the harvest rate u_msy, cut in "
    "proportion where the stock is below Bmsy.",
    recommend=_recommend,
)
