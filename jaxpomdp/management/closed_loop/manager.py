"""A procedure as the loops hold it, with the errors that say which one went wrong, where and when."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpomdp.ecology.rules import ControlRule
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.operating.protocol import StockYear
from jaxpomdp.management.closed_loop.world import published
from jaxpomdp.management.procedures import protocol


class Ruling(NamedTuple):
    """What a procedure decides for every replicate."""

    quota: Any
    memory: Any
    unconverged: Any


class Manager(eqx.Module):
    """A procedure, with when it decides and how late its data are."""

    procedure: protocol.Procedure
    interval: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, procedure: Any, interval: int, lag: int) -> "Manager":
        """`interval` serves a procedure that has none of its own."""
        if not callable(procedure) or isinstance(procedure, type | ControlRule):
            found = (
                f"the class {procedure.__name__}" if isinstance(procedure, type) else f"a {type(procedure).__name__}"
            )
            raise InputError(
                f"the procedure {name!r} is {found}; it must be a function of catch, index and memory, "
                "such as jp.TwoOverThree()"
            )
        own = getattr(procedure, "interval", None)
        check_count("interval" if own is None else f"the interval of {name!r}", interval if own is None else own)
        return cls(procedure, int(interval if own is None else own), lag)

    def series(self, years: StockYear) -> dict[str, Any]:
        """The observations that the procedure asks for. Nothing else of the truth is ever passed to it."""
        return {name: years.observed[name] for name in ("catch", "index", *protocol.observed_by(self.procedure))}

    def decide(self, record: Mapping[str, Any], memory: Any) -> Ruling:
        """From series `[year, replicate]` that end in the year before the quota's."""
        shown = published(record, self.lag)
        catch, index = shown.pop("catch"), shown.pop("index")
        quota, memory = protocol.decision(self.procedure(catch, index, memory, **shown), len(catch))
        xp = catch.__array_namespace__()
        return Ruling(
            quota, memory, xp.broadcast_to(xp.asarray(protocol.unconverged(self.procedure, memory)), quota.shape)
        )


class Place(NamedTuple):
    """What an error calls a run."""

    name: str
    first_year: int
    replicates: range

    @contextlib.contextmanager
    def deciding(self, year: int) -> Iterator[None]:
        """Say where any error comes from, while the quota of this managed year, counted from zero, is set."""
        when = f"for year {self.first_year + year}"
        try:
            yield
        except protocol.MalformedDecisionError as error:
            raise InputError(f"the procedure {self.name!r}, {when} and every replicate, {error}") from error
        except protocol.ReplicateError as error:
            where = f"in replicate {self.replicates[error.replicate]}"
            raise InputError(f"the procedure {self.name!r} failed {where} {when}: {error.reason}") from error
        except Exception as error:
            error.add_note(f"The procedure {self.name!r} was setting its quota {when}.")
            raise

    def check_offered(self, manager: Manager, past: StockYear) -> None:
        """Refuse a procedure that wants an observation which the operating model does not make."""
        for wanted in protocol.observed_by(manager.procedure):
            if wanted not in past.other:
                raise InputError(
                    f"the procedure {self.name!r} observes {wanted!r}, which this operating model does not offer; "
                    f"beside the index it has {', '.join(past.other) or 'nothing'}"
                )

    def check_quotas(self, quota: Float[np.ndarray, "year replicate"], lag: int, from_year: int = 0) -> None:
        """Refuse the earliest that is negative or not finite."""
        invalid = ~((quota >= 0) & (quota < np.inf))
        if invalid.any():
            year, replicate = np.argwhere(invalid)[0]
            value = quota[year, replicate]
            hint = " (the last year's index is NaN, being unpublished)" if np.isnan(value) and lag else ""
            raise InputError(
                f"the procedure {self.name!r} returned a quota of {'NaN' if np.isnan(value) else f'{value:g}'} in "
                f"replicate {self.replicates[replicate]} for year {self.first_year + from_year + year}; "
                f"a quota must be a finite number, zero or more{hint}"
            )

    def check_truth(self, years: Any, from_year: int = 0) -> None:
        """Refuse the earliest year in which the operating model gave no number for its stock, fishing or catch."""
        for name in ("stock", "fishing", "catch"):
            values = np.asarray(getattr(years, name))
            if not np.isfinite(values).all():
                year, replicate = np.argwhere(~np.isfinite(values))[0]
                raise InputError(
                    f"the operating model gave a {name} of {values[year, replicate]} in replicate "
                    f"{self.replicates[replicate]} and year {self.first_year + from_year + year}, under the procedure "
                    f"{self.name!r}; it must be a finite number"
                )
