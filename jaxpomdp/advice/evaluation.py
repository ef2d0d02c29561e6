"""Evaluating the standard procedures on one real stock, as it was fitted and in ways that the fit could be wrong."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxpomdp.advice.advise import ReadStock
from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.procedure import RepeatedAdvice
from jaxpomdp.errors import check_count
from jaxpomdp.management.closed_loop.api import unconverged_warnings
from jaxpomdp.management.closed_loop.blocks import Trial, run_in_blocks
from jaxpomdp.management.closed_loop.cases import Case, age_structured_case, standard_cases
from jaxpomdp.management.closed_loop.conditioning import condition, followed_series
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction
from jaxpomdp.management.closed_loop.operating.reconstructed import aged_stock
from jaxpomdp.management.closed_loop.results import ARRAYS_HELD, ClosedLoop
from jaxpomdp.management.closed_loop.world import Scenario
from jaxpomdp.management.forecasts import LONGEST_LAG
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.empirical import ConstantCatch, RbRule, TwoOverThree
from jaxpomdp.management.procedures.limits import LimitedChange
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.management.procedures.refitting import AssessedHockeyStick, percentile_rule
from jaxpomdp.numerics import checks
from jaxpomdp.runs.resumable import Mapped

NO_FISHING = "no fishing"
_MOST_PROCEDURES = 8
_FEW_REPLICATES = 60  # What none of n replicates met may still have a probability of 3/n, which is 5% here.


@dataclasses.dataclass(frozen=True)
class Design:
    """The size and timing of an evaluation, checked."""

    years: int = 50
    replicates: int = 500
    interval: int | None = None  # For every procedure. By default each has its own.
    lag: int | None = 1  # With None, as in the table.
    index: str | None = None  # The series that procedures see.
    with_advice: bool = False
    life_history: dict[str, float] | None = None  # For an age-structured case.

    def __post_init__(self) -> None:
        check_count("years", self.years)
        check_count("replicates", self.replicates, 2)  # One has no Monte Carlo error.
        if self.lag is not None:
            check_count("lag", self.lag, 0)
        if self.life_history is not None:
            aged_stock(self.life_history)
        if self.interval is not None:
            check_count("interval", self.interval)

    @property
    def advice_fits(self) -> int:
        """The most full fits that testing the advice would take."""
        cases = len(standard_cases(self.years)) + bool(self.life_history)
        return cases * self.replicates * math.ceil(self.years / (self.interval or 1))


@dataclasses.dataclass(frozen=True)
class Testbed:
    """A fitted stock, and the cases in which procedures are to be tried on it."""

    stock: Assessment
    mandate: Mandate
    truth: FittedProduction  # As fitted.
    design: Design
    lag: int
    cases: list[Case]
    warnings: list[str]

    @classmethod
    def of(cls, stock: ReadStock, mandate: Mandate, design: Design) -> "Testbed":
        """What can be refused is, before the fit."""
        stock.settings.check_lognormal_curve("an operating model")
        cases = standard_cases(design.years)
        size = len(cases) * _MOST_PROCEDURES * design.replicates * design.years
        checks.check_memory("the evaluation", size, ARRAYS_HELD, "use fewer replicates")
        if design.index is not None:
            followed_series(stock.series, design.index)

        assessed = Assessment.of(stock.fitted(Mandate()), peels=0)
        truth, warnings = condition(assessed.posterior, design.index, limit=mandate.limit)
        warnings = [*assessed.warnings, *warnings, *_about_design(design, truth, len(assessed.history.series))]
        if design.life_history is not None:
            cases.append(age_structured_case(design.life_history, truth))
        in_table = min(int(np.isnan(truth.index)[::-1].argmin()), LONGEST_LAG - 1)
        return cls(assessed, mandate, truth, design, in_table if design.lag is None else design.lag, cases, warnings)

    def tried(
        self, procedures: dict[str, Procedure], folder: Path, progress: Callable[[int, int], object]
    ) -> "Evaluation":
        """Run every case. Finished blocks are filed in the folder."""
        design, seed = self.design, self.stock.posterior.settings.seed
        trials = {
            case.name: Trial(case.truth(self.truth), Scenario.of(design.years, self.lag, seed, **case.scenario))
            for case in self.cases
        }
        runs, blocks = run_in_blocks(trials, procedures, design.replicates, folder, progress, design.interval or 1)
        more = [f"In the case {name!r}, {warning}" for name in runs for warning in unconverged_warnings(runs[name])]
        fields: dict[str, Any] = vars(self) | {"warnings": self.warnings + more}
        return Evaluation(**fields, runs=runs, blocks=blocks)


@dataclasses.dataclass(frozen=True)
class Evaluation(Testbed):
    """The runs of every procedure in every case."""

    runs: dict[str, ClosedLoop]  # By the case's name.
    blocks: Mapped  # The results that are filed, each for some replicates of one procedure in one case.

    @property
    def procedures(self) -> dict[str, int]:
        """The years that each one's quota holds, by its name."""
        runs = next(iter(self.runs.values()))
        return dict(zip(runs.procedures, runs._intervals, strict=True))


def standard_procedures(truth: FittedProduction, design: Design) -> dict[str, Procedure]:
    """By the names that the report explains."""
    timing: dict[str, Any] = {} if design.interval is None else {"interval": design.interval}
    hockey_stick = AssessedHockeyStick(absolute=truth.absolute, **timing)
    return {
        NO_FISHING: ConstantCatch(0),
        "last catch": ConstantCatch(),
        "2 over 3": TwoOverThree(**timing),
        "rb": RbRule(**timing),
        "hockey stick": hockey_stick,
        "limited hockey stick": LimitedChange(hockey_stick, max_decrease=0.3, max_increase=0.2),
        "percentile rule": percentile_rule(absolute=truth.absolute, **timing),
    }


def _about_design(design: Design, truth: FittedProduction, series_count: int) -> Iterator[str]:
    if design.replicates < _FEW_REPLICATES:
        yield f"With only {design.replicates} replicates, a risk that none of them met could still be above 5%."
    if series_count > 1:
        yield (
            f"The fit rests on {series_count} series, but the procedures see only {truth.index_name}. One that fits a "
            "model may do worse here than it would with them all. --observe chooses another."
        )


def evaluate_stock(
    stock: ReadStock, mandate: Mandate, design: Design, folder: Path, progress: Callable[[int, int], object]
) -> Evaluation:
    """Fit a stock, and try the standard procedures and perhaps the advice."""
    testbed = Testbed.of(stock, mandate, design)
    procedures = standard_procedures(testbed.truth, design)
    if design.with_advice:
        interval = design.interval or mandate.interval
        held, past = mandate.held_for(interval, stock.settings), testbed.stock.posterior.series
        procedures["advise"] = RepeatedAdvice(stock.settings, held, interval, past, testbed.truth.index_name)
    return testbed.tried(procedures, folder, progress)
