"""What a closed loop asks of an operating model."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int, Key

ByReplicate = Float[Array, " replicate"]
ByYear = Float[Array, "year replicate"]
REFERENCE_POINTS = ("msy", "b_msy", "f_msy", "b_lim", "b_collapse")


class StockYear(eqx.Module):
    """What happens to a simulated stock in a year, with an entry for each replicate.

    Args:
        stock: The biomass that is judged against `b_lim` and `b_msy`. No procedure sees it.
        fishing: The fishing mortality or the harvest rate, which is judged against `f_msy`. No procedure sees it.
        catch: What was caught.
        index: The index as it is observed, with its error; NaN if there is none.
        other: Any further observations, by name. A procedure gets only those that it lists in `observes`. One named
            "catch" is what is reported, which every procedure then sees in place of the true catch.
    """

    stock: Float[Array, "*year replicate"]
    fishing: Float[Array, "*year replicate"]
    catch: Float[Array, "*year replicate"]
    index: Float[Array, "*year replicate"]
    other: dict[str, Float[Array, "*year replicate"]] = eqx.field(default_factory=dict)

    @property
    def observed(self) -> dict[str, Float[Array, "*year replicate"]]:
        """All that a procedure may be shown."""
        return {"catch": self.catch, "index": self.index, **self.other}


class StockStart(eqx.Module):
    """A simulated stock as its management begins. Each reference point is one number, or one for each replicate.

    Args:
        state: Arrays in any structure, from which `step` goes on.
        past: The years on record, as one `StockYear` whose arrays have the axes `[year, replicate]`.
        future: The random numbers of the managed years: arrays in any structure, whose first axis is the year.
        msy: The maximum sustainable yield.
        b_msy: The stock that gives it.
        f_msy: The fishing that gives it.
        b_lim: The stock below which a year counts towards the risk.
        b_collapse: Once below this, a replicate counts as having no stock and no catch for good.
    """

    state: Any | None
    past: StockYear
    future: Any | None
    msy: Float[ArrayLike, "*replicate"]
    b_msy: Float[ArrayLike, "*replicate"]
    f_msy: Float[ArrayLike, "*replicate"]
    b_lim: Float[ArrayLike, "*replicate"]
    b_collapse: Float[ArrayLike, "*replicate"] = 0.0


class OperatingModel(eqx.Module):
    """The base of a simulated truth. Subclass it, declare its parameters as fields, and write both methods in JAX.

    All chance is drawn in `start`, before any procedure is known. So every procedure meets the same good and bad years.
    """

    @property
    def first_year(self) -> int:
        """What the first managed year is called in tables and errors."""
        return 1

    @abc.abstractmethod
    def start(self, keys: Key[Array, " replicate"], years: int) -> StockStart:
        """Make each replicate's past, and draw its future.

        Args:
            keys: A JAX random key for each replicate, on which alone that replicate should depend.
            years: The number of managed years.

        Returns:
            The stock as its management begins.
        """

    def _start_numbered(
        self, keys: Key[Array, " replicate"], numbers: Int[Array, " replicate"], years: int
    ) -> StockStart:
        """For a model that depends on the replicates' numbers too."""
        return self.start(keys, years)

    @abc.abstractmethod
    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        """Fish for one year.

        Args:
            state: From `start`, or from the year before.
            catch: What the fleet tries to take from each replicate. It may be more than there is.
            productivity: The factor on recruitment or growth, which is 1 unless `closed_loop` is told otherwise.
            draws: This year's part of the start's `future`.

        Returns:
            Next year's state, and what happened in this one.
        """
