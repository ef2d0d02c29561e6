"""Every public kernel, as a function of one number that can be traced."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpomdp as jp
from experiments.simulators.models import ThreeSpecies
from jaxpomdp.analysis import sweep_tasks
from jaxpomdp.assessment.samplers import estimate, nuts
from jaxpomdp.simulation.records import filter_likelihoods
from jaxpomdp.solvers.stepwise import Stepwise
from tests.helpers import simulated_stock, small_harvest, surveyed_model, with_surveys


def mdp_kernels(r):
    stocks = np.linspace(0, 2, 16)
    mdps = [
        jp.harvest_mdp(jp.BevertonHolt(r, 1.0), stocks, jp.LogNormal(0.1), binning="density"),
        jp.harvest_mdp(jp.Logistic(r, 1.0), stocks, jp.Uniform(0.3), binning="sarsop", order="growth-first"),
    ]
    return sum(
        jp.solve(mdp, **options).values.sum() for mdp in mdps for options in ({}, {"method": "value"}, {"horizon": 3})
    )


def simulators(r):
    problem = small_harvest(r)
    rules = jp.standard_rules(jp.Logistic(r, 1.0), problem.grids.states)
    runs = jp.simulate(problem, {"POMDP": jp.solve(problem), **rules}, years=5, replicates=300)
    tuned = jp.evaluate(problem, jp.ConstantFraction(r), split=True)
    beliefs = (
        jp.update_belief(problem, problem.start, 1, 2),
        filter_likelihoods(problem, jnp.ones((3, 16)), jnp.zeros(3)),
    )
    return runs.value, jp.evaluate(problem, rules["CE"]), tuned, beliefs


def model_and_proposal(r):
    with jax.ensure_compile_time_eval():
        model, proposal = surveyed_model(simulated_stock(years=8))
    return model, proposal._replace(centre=r * proposal.centre)


def fast_sampler(r):
    two_stocks = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), model_and_proposal(r))
    return jax.vmap(lambda *own: estimate.draw_points(*own, 0, 100.0, 10)[0])(*two_stocks)


def reference_sampler(r):
    model, proposal = model_and_proposal(r)
    return tuple(nuts.sample(model, proposal.centre, 0, nuts.Effort(0.8, 1), 2, 20, 10))


def lockstep_sweep(r, build=small_harvest, width=2):
    task = sweep_tasks.task_for(build, {"r": np.ones(1)}, {}, simulate={"years": 5}, keep_solutions=False)
    solvers = jax.vmap(task.begin)({"r": r * jnp.linspace(0.9, 1.1, width)})
    return jax.vmap(task.finish)(jax.vmap(Stepwise.advance)(solvers))


def several_variables(r):
    def build(growth):
        transition = {"x": lambda x, y, action: growth * x * y - action, "y": lambda y, z: y / 2 + z}
        grids = dict.fromkeys("xy", np.linspace(0, 2, 24))
        return jp.grid_mdp(grids, [0, 0.5], transition, lambda x, action: x * action, shocks={"z": jp.gauss_hermite(3)})

    models = [build(r), build(2 * r)]
    learnt = jp.adapt(*jax.lax.stop_gradient((models, models[0])), years=2, replicates=2).value.sum()
    return jp.solve_average(jp.lagged(models)).gain + jp.solve(jp.mix(models)).values.sum() + learnt


def closed_loop(r):
    truth = jp.AgeStructured([0.5, 0.3], [1, 2], [0.5, 1], [0.2, 1], length=[10, 20], history=[1.0] * 6)
    procedures = {"rfb": jp.RbRule(r, lengths=True), "refit": jp.AssessedHockeyStick(35, r)}
    return jp.closed_loop(truth, procedures, years=2, replicates=2).statistics()


def optimiser(r):
    network = jp.NeuralPolicy(3, [0, 0], [1, 1], memory=2, width=2)
    return jp.optimise_policy(ThreeSpecies(), network, years=4, discount=r, limit=0.1, steps=20, replicates=4).value


def planning(r):
    limits = {"max_decrease": 0.3, "waive_below": 0.5, "interval": 2}
    limited = jp.hidden_model([small_harvest(r * k, survey_lag=1, **limits) for k in (1, 2)])
    best = jp.solve_constrained(limited, lambda stock, quota: stock < 0.3, 0.2)
    return best.lower + jp.solve(jp.hidden_model([small_harvest(r * k) for k in (1, 2)])).lower


KERNELS = {
    "closed loop": closed_loop,
    "several variables": jax.value_and_grad(several_variables),
    "horizon": jax.grad(lambda r: jp.solve(small_harvest(r), horizon=3).lower),
    "mdp": jax.value_and_grad(mdp_kernels),
    "harvest": lambda r: jax.vmap(jax.value_and_grad(lambda r: jp.solve(small_harvest(r)).lower))(jnp.stack([r, r])),
    "dense": jax.jacfwd(lambda r: jp.solve(small_harvest(r, order="growth-first")).lower),
    "simulators": simulators,
    "optimiser": optimiser,
    "fast sampler": fast_sampler,
    "nuts": reference_sampler,
    "planning": planning,
    "surveys": jax.value_and_grad(lambda cost: jp.solve(with_surveys(cost)).lower),
    "lockstep sweep": lockstep_sweep,
}
