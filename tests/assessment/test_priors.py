import numpy as np
import pytest
from scipy import stats

import jaxpomdp as jp
from jaxpomdp.assessment.prior_text import parse_prior
from jaxpomdp.assessment.settings import FitSettings


@pytest.mark.parametrize(
    ("text", "log_density"),
    [
        ("lognormal(300, 0.5)", stats.lognorm(0.5, scale=300).logpdf),
        (" Uniform( 1e2,400 ) ", stats.uniform(100, 300).logpdf),
        ("normal(200, 150)", stats.truncnorm(-200 / 150, np.inf, 200, 150).logpdf),
        ("inverse-gamma(4, 1e5)", lambda x: stats.invgamma(4, scale=1e5).logpdf(x**2) + np.log(2 * x)),
    ],
)
@pytest.mark.parametrize("unit", [1, 40])
def test_text_is_in_the_datas_units(text, log_density, unit):
    assert parse_prior("K", text, unit).log_prob(250 / unit) - np.log(unit) == pytest.approx(log_density(250))


def test_a_survey_alone_converts_only_text_and_only_amounts():
    priors = FitSettings("allen", priors={"K": "800", "C": 0.1, "r": "lognormal(2, 1)"}).survey_priors(1000.0)
    assert priors.fixed == {"K": 0.8, "C": 0.1}
    assert priors.free["r"].loc == pytest.approx(np.log(2))
    with pytest.raises(jp.InputError, match="cannot convert"):
        FitSettings("myers", priors={"K": "800"}).survey_priors(1000.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gamma(1, 2)", "one of lognormal"),
        ("lognormal(1)", "one of lognormal"),
        ("nan", "must be a number"),
        ("lognormal(-1, 2)", "above zero"),
        ("normal(1, x)", "above zero"),
        ("uniform(2, 1)", "LOW < HIGH"),
    ],
)
def test_bad_text_is_refused_before_any_data_are_read(text, message):
    with pytest.raises(jp.InputError, match=f"the prior for r .*{message}"):
        jp.fit("no such file", priors={"r": text})
