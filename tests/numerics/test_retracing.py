"""After a variable changes, each use of a user's code gives what a built-in with that value does."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpomdp as jp
from jaxpomdp.ecology.growth import Curve
from jaxpomdp.ecology.noise import with_scale
from jaxpomdp.numerics import compiling, retracing
from jaxpomdp.problems.operators import Transition
from tests.helpers import simulated_stock, small_harvest

STOCKS = np.linspace(0, 1.5, 16)
NOW = {"factor": 1.0}


def each_factor(*factors):
    for NOW["factor"] in factors or (1.0, 2.0):
        yield NOW["factor"]


def as_normal(method):
    return lambda self, *given: getattr(with_scale(jp.Normal(1), NOW["factor"] * self.scale), method)(*given)


class Wider(jp.Normal):
    """Normal noise, with its scale times the factor."""

    def __init__(self, sd):
        self.scale = jnp.asarray(sd)


for name, method in vars(jp.Normal).items():
    if callable(method) and not name.startswith("__"):
        setattr(Wider, name, as_normal(name))


class Faster(Curve):
    def _grow(self, s):
        return s + NOW["factor"] * self.r * s * (1 - s / self.K)


def test_sensitivity_follows_a_variable_that_build_reads():
    def build(effort):
        return jp.MDP([[[1.0]]], [[NOW["factor"] * effort]], 0.5)

    for factor in each_factor():
        (row,) = jp.sensitivity(build, {"effort": 3.0}).itertuples()
        assert (row.value, row.derivative) == pytest.approx((6 * factor, 2 * factor))


def test_a_users_noise_in_growth_and_in_a_survey():
    for factor in each_factor():
        own, built_in = (
            jp.harvest_pomdp(jp.Logistic(0.8, 1.0), STOCKS, noise, noise)
            for noise in (Wider(0.1), jp.Normal(0.1 * factor))
        )
        np.testing.assert_allclose(own.transition, built_in.transition, atol=1e-12)
        np.testing.assert_allclose(own.observation, built_in.observation, atol=1e-12)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_users_noise_inside_a_new_trace(transform):
    def spread(noise, r):
        return (jp.harvest_mdp(jp.Logistic(r, 1.0), STOCKS, noise).transition.expect(STOCKS**4)).sum()

    for factor in each_factor():
        own, built_in = (
            transform(functools.partial(spread, one))(0.8) for one in (Wider(0.1), jp.Normal(0.1 * factor))
        )
        assert own == pytest.approx(built_in)


@pytest.mark.parametrize("procedure", [jp.ConstantCatch(20), lambda catch, *_: (np.full(len(catch), 20.0), None)])
def test_a_users_curve_in_an_operating_model(procedure):
    for factor in each_factor():
        truths = [
            jp.SurplusProduction(curve, history=[1.0] * 3)
            for curve in (Faster(0.2, 1000), jp.Logistic(0.2 * factor, 1000))
        ]
        own, built_in = (jp.closed_loop(one, {"it": procedure}, years=3, replicates=2).stock for one in truths)
        assert truths[0].msy == pytest.approx(truths[1].msy)
        np.testing.assert_allclose(own, built_in, rtol=1e-6)


def test_a_procedure_that_cannot_be_hashed_and_keeps_its_array_inside_jit():
    @dataclasses.dataclass
    class Table:
        quotas: np.ndarray

        def __call__(self, catch, index, memory):
            return jax.jit(lambda row: jnp.asarray(self.quotas)[row])(jnp.full(len(catch), 300)), memory

    procedure, truth = Table(np.zeros(400)), jp.SurplusProduction(jp.Logistic(0.2, 1000), history=[1.0] * 3)
    for procedure.quotas[300] in (5, 7, 5):
        assert (jp.closed_loop(truth, {"it": procedure}, years=3, replicates=2).quota == procedure.quotas[300]).all()


def test_a_users_operator():
    class Shift(Transition):
        states: int = eqx.field(static=True, default=3)

        @property
        def shape(self):
            return 1, self.states, self.states

        def rows(self, action, state):
            return jax.nn.one_hot((state + int(NOW["factor"])) % self.states, self.states)

        def expect(self, values):
            return jnp.roll(values, -int(NOW["factor"]))[:, None]

    rewards = np.array([[1.0], [0], [0]])
    problem = jp.MDP(Shift(), rewards, 0.5)
    for factor in each_factor():
        exact = np.linalg.solve(np.eye(3) - 0.5 * np.roll(np.eye(3), int(factor), axis=1), rewards[:, 0])
        np.testing.assert_allclose(jp.solve(problem).values, exact)


@pytest.mark.slow
def test_a_users_rule_is_tuned_as_it_now_is():
    def rule(survey, escapement):
        return jnp.maximum(survey - NOW["factor"] * escapement, 0)

    problem = small_harvest()
    solution = jp.solve(problem)
    for factor in each_factor():
        own = jp.tune_rule(problem, rule, {"escapement": 0.8 / factor}, solution=solution)
        built_in = jp.tune_rule(problem, jp.ConstantEscapement(0.8), solution=solution)
        assert factor * own.parameters["escapement"] == pytest.approx(built_in.parameters["escapement"], rel=0.05)


@pytest.mark.slow
def test_a_users_curve_is_fitted_as_it_now_is():
    priors = {"r": dist.Uniform(0.01, 2), "K": dist.Uniform(0.1, 5)}
    fits = (jp.fit(simulated_stock(), Faster, priors=priors, method="mle") for _ in each_factor())
    first, second = (float(fit.draws["r"].mean()) for fit in fits)
    assert second == pytest.approx(first / 2, rel=1e-3)


@compiling.filter_jit()
def apply(function, x):
    return function(x)


def test_an_array_in_a_librarys_function_may_be_changed_in_place():
    table = np.array([0.0, 1.0])
    line = functools.partial(jnp.interp, xp=np.array([0.0, 1.0]), fp=table)
    for table[1] in (1, 4):
        assert apply(line, np.array(0.5)) == table[1] / 2


def test_a_function_that_picks_another_argument_or_reads_a_ref():
    cell = jax.new_ref(jnp.zeros(()))

    def pick(pair):
        return 2 * pair[int(NOW["factor"])]

    def add(x):
        return x + cell[...]

    for factor in each_factor(0.0, 1.0):
        assert apply(pick, (np.array(0.0), np.array(1.0))) == 2 * factor
        cell = jax.new_ref(jnp.asarray(factor))
        assert apply(add, np.array(1.0)) == 1 + factor


def test_the_same_computation_is_traced_each_time_but_compiled_once():
    traces = []

    def scaled(x):
        traces.append(1)
        return 0.123 * NOW["factor"] * x

    before = retracing._compiled_with.cache_info().misses
    assert [apply(scaled, np.array(1.0)) for _ in each_factor(1.0, 2.0, 1.0, 2.0)] == [0.123, 0.246] * 2
    assert (len(traces), retracing._compiled_with.cache_info().misses - before) == (4, 2)


def test_only_the_code_that_is_held_is_traced_once_and_only_while_it_is_held():
    def held(x):
        return NOW["factor"] * x

    def other(x):
        return NOW["factor"] * x

    with retracing.unchanging(held):
        assert [(apply(held, np.array(1.0)), apply(other, np.array(1.0))) for _ in each_factor()] == [(1, 1), (1, 2)]
    assert apply(held, np.array(1.0)) == 2
