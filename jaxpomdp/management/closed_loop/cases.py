"""The futures in which procedures are tried on a real stock: as fitted, and in ways that the fit could be wrong."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.management.closed_loop.operating.reconstructed import Reconstructed
from jaxpomdp.management.closed_loop.operating.several import Several, own_of
from jaxpomdp.management.closed_loop.world import Scenario, fish, world_of


class Case(NamedTuple):
    """One way that the future may be."""

    name: str
    description: str
    scenario: Mapping[str, Any]  # Options of `closed_loop`.
    autocorrelation: float = 0.0
    model: OperatingModel | None = None  # In the fitted one's place.

    def truth(self, fitted: FittedProduction) -> OperatingModel:
        """The operating model for this case."""
        autocorrelation = chance.checked_autocorrelation(self.autocorrelation)
        return self.model or eqx.tree_at(lambda model: model.autocorrelation, fitted, autocorrelation)


class _EachInItsCase(OperatingModel):
    """Every replicate draws one case of the fitted model. Those differ only in their chance, so one step serves all."""

    truths: tuple[OperatingModel, ...]
    scenarios: tuple[Scenario, ...]

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        case_keys, keys = chance.split(keys, 2)
        case = (chance.uniforms(case_keys, 1)[0] * len(self.truths)).astype(jnp.int32)
        worlds = [world_of(*one, keys, case) for one in zip(self.truths, self.scenarios, strict=True)]
        by_replicate = [
            own._replace(catchability=own.catchability[:, None], productivity=own.productivity[:, None])
            for own in (world.conditions for world in worlds)
        ]
        return StockStart(worlds[0].state, worlds[0].past, own_of(case, by_replicate), **worlds[0].reference)

    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        return fish(self.truths[0], state, catch, draws)


def in_any_case(cases: Sequence[Case], fitted: FittedProduction, years: int) -> OperatingModel:
    """One operating model for a run of so many years, in which the cases are equally likely."""
    own = [case for case in cases if case.model is None]
    scenarios = (Scenario.of(years, **case.scenario) for case in own)
    together = _EachInItsCase(tuple(case.truth(fitted) for case in own), tuple(scenarios))
    if not (others := [case.model for case in cases if case.model is not None]):
        return together
    return Several((together, *others), (), (0,) * len(own) + tuple(range(1, 1 + len(others))))


def age_structured_case(life_history: dict[str, float], fitted: FittedProduction) -> Case:
    """The fit's doubt about the stock's status, in a model of another kind."""
    given = ", ".join(f"{name} {value:g}" for name, value in life_history.items())
    description = f"A stock with ages ({given}) gave the real catches, and stands where the fit says."
    return Case("age-structured", description, {}, model=Reconstructed.of(life_history, fitted))


def standard_cases(years: int) -> list[Case]:
    """The fit itself, and then three ways in which it would flatter a procedure."""
    good_years = years // 5
    return [
        Case("as fitted", "The stock and its index go on as the fit describes them.", {}),
        Case(
            "drifting index",
            "The index's catchability grows by 2% a year, so the stock looks ever larger than it is.",
            {"index_drift": 0.02},
        ),
        Case(
            "lower productivity",
            f"Surplus production falls by 30% for good in managed year {good_years + 1}. MSY, Bmsy and Blim stay as "
            "they were fitted.",
            {"productivity": 0.7, "change_after": good_years},
        ),
        Case(
            "bad runs and overcatch",
            "Good and bad years come in runs (an autocorrelation of 0.6), and catches average 10% over the quota, with "
            "a log-sd of 0.1.",
            {"catch_bias": 1.1, "catch_sd": 0.1},
            autocorrelation=0.6,
        ),
    ]
