import jax
import numpy as np
import pytest
from scipy import stats

import jaxpomdp as jp
from jaxpomdp.assessment.prior_text import parse_prior
from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.growth import bent

YEARS, BLANK = np.arange(2000, 2005), np.full(5, np.nan)
SURVEYED = Series(YEARS, np.full(5, 1000.0), np.ones(5), BLANK)
INDEXED = Series(YEARS, BLANK, np.ones(5), BLANK, (Index("", np.ones(5), BLANK, BLANK),))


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
    priors = FitSettings("allen", priors={"K": "800", "C": 0.1, "r": "lognormal(2, 1)"}).priors_for(SURVEYED)
    assert priors.fixed == {"K": 0.8, "C": 0.1}
    assert priors.free["r"].loc == pytest.approx(np.log(2))
    with pytest.raises(jp.InputError, match="cannot convert"):
        FitSettings("myers", priors={"K": "800"}).priors_for(SURVEYED)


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


@pytest.mark.parametrize(
    ("text", "logistic_r"),
    [
        ("resilience(medium)", 0.4),  # The middle of 0.2 to 0.8.
        ("Resilience(very-low)", (0.015 * 0.1) ** 0.5),
        ("life-history(m=0.2)", 2 * np.expm1(0.87 * 0.2)),
        ("life-history(max_age=20)", 2 * np.expm1(0.87 * 0.315)),  # Then and others' M.
        ("life-history(linf=100, k=0.2)", 2 * np.expm1(0.87 * 0.278)),
    ],
)
def test_what_is_known_of_the_species_gives_every_curve_the_same_surplus_rate(text, logistic_r):
    sizes = np.linspace(1e-3, 1, 2000)
    for name, curve, shape in (
        ("logistic", jp.Logistic, {}),
        ("beverton-holt", jp.BevertonHolt, {"density_power": 0.5}),
    ):
        prior = FitSettings(name, priors={"r": text, **shape}).priors_for(INDEXED).free["r"]
        either_side = np.exp(prior.loc + prior.scale * np.array([[-1], [1]]))
        surplus = np.asarray(bent(curve, {"r": either_side, "K": 1.0, **shape})(sizes)) - sizes
        assert stats.gmean(surplus.max(1) / sizes[surplus.argmax(1)]) == pytest.approx(logistic_r / 2, rel=0.01)


def test_each_addition_can_be_switched_off_or_kept_in_a_plain_model():
    def names(**options):
        free, fixed, _ = FitSettings(**options).priors_for(INDEXED)
        return {*free, *fixed}

    plain = names(plain=True)
    assert plain == {"r", "K", "sigma_g", "depletion", "tau"}
    for name in names() - plain - {"persistence"}:
        own = {name, "persistence"} if name == "sigma_p" else {name}
        assert names(priors={name: "off"}) == names() - own
        assert names(plain=True, priors={name: 0.5}) == plain | own


def test_wider_priors_keep_their_medians():
    settings = FitSettings(priors={"r": "lognormal(0.3, 0.4)"})
    for name in ("r", "depletion"):
        usual, wide = (
            np.log(settings.priors_for(INDEXED, factor).free[name].sample(jax.random.key(0), (20_001,)))
            for factor in (1, 1.5)
        )
        assert (np.median(wide), wide.std()) == pytest.approx((np.median(usual), 1.5 * usual.std()), abs=0.01)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"r": "resilience(huge)"}, "unknown class of resilience 'huge'"),
        ({"r": "life-history(linf=80)"}, "linf=CM, k=K"),
        ({"K": "resilience(low)"}, "only for the r"),
        ({"K": "off"}, "cannot be switched off"),
        ({"wild_share": 2}, "from 0 to below 1"),
        ({"b_ratio_2001": 0.5}, "cannot be fixed"),
        ({"b_ratio_1990": "lognormal(1, 0.2)"}, "outside the fit's years, 2000 to 2004"),
    ],
)
def test_bad_knowledge_names_its_cause(priors, message):
    with pytest.raises(jp.InputError, match=message):
        FitSettings(priors=priors).priors_for(INDEXED)
