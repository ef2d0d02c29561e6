import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp
from experiments.models import paradox


def value_of(problem, rule):
    later = np.asarray(problem.transition) @ np.asarray(jp.evaluate(problem, rule))
    return (np.asarray(problem.start) @ (np.asarray(problem.reward) + 0.95 * later.T)).max()


@pytest.mark.parametrize(("kind", "start"), [(jp.ConstantEscapement, 0.8), (jp.ConstantFraction, 0.1)])
def test_tuning_matches_a_scan(headline, kind, start):
    tuned = jp.tune_rule(headline.problem, kind(start), solution=headline)
    assert tuned.converged
    assert tuned.value == pytest.approx(value_of(headline.problem, tuned.rule))
    assert tuned.value >= 0.998 * max(value_of(headline.problem, kind(p)) for p in np.linspace(0, 1, 101))
    assert tuned.share == pytest.approx(tuned.value / headline.lower)
    assert tuned.value < headline.upper


def test_richer_rules_earn_more(headline):
    problem = headline.problem
    plain = jp.tune_rule(problem, jp.ConstantEscapement(0.5), solution=headline)
    custom = jp.tune_rule(problem, lambda y, a, b: a * jnp.maximum(y - b, 0), {"a": 1.0, "b": 0.5}, solution=headline)
    stick = jp.tune_rule(problem, jp.HockeyStick(0.4, 0.3, 1.0), solution=headline)
    assert plain.value < min(custom.value, stick.value)
    assert custom.parameters["a"] < 1


def test_with_exact_surveys_constant_escapement_is_optimal():
    assert jp.tune_rule(paradox(sigma_m=0.0), jp.ConstantEscapement(0.8)).share == pytest.approx(1, abs=1e-3)


def test_a_function_needs_its_parameters(headline):
    with pytest.raises(ValueError, match="a function and its parameters"):
        jp.tune_rule(headline.problem, lambda y, a: a * y)


def test_arrays_and_pytrees_are_tuned(headline):
    class Line(eqx.Module):
        slope: float
        knot: float

        def __call__(self, survey):
            return self.slope * jnp.maximum(survey - self.knot, 0)

    problem, knots = headline.problem, np.array([0, 0.5, 1, 2])
    module = jp.tune_rule(problem, Line(1.0, 0.5), solution=headline)
    table = jp.tune_rule(
        problem,
        lambda y, at: jnp.interp(y, knots, at["quotas"]),
        {"at": {"quotas": [0, 0.1, 0.3, 1]}},
        solution=headline,
    )
    assert list(module.parameters) == ["slope", "knot"]
    assert table.parameters["at"]["quotas"].shape == (4,)
    scan = max(value_of(problem, Line(slope, knot)) for slope in (0.6, 0.7, 0.8, 0.9) for knot in (0.4, 0.5, 0.6))
    for tuned in (module, table):
        assert tuned.value == pytest.approx(value_of(problem, tuned.rule))
        assert tuned.value > 0.998 * scan
