"""Last year's advice, as its folder keeps it. docs/folders.md has the format."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.series import Series
from jaxpomdp.errors import InputError
from jaxpomdp.formats.tables import records
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.runs.settings import FOR_NEXT_YEAR, last_years

VERSION = 1
_HISTORY = {"year": int, "advice": float, "rule": str}
_ASSESSMENT = {"quantity": str, "year": int, "median": float}
_UNLIKE = 0.3  # Past catches that differ by this share are another stock's, or in other units.


def for_next_year(advice: Advice) -> bytes:
    """It holds the data too, since next year's table may well replace this one."""
    fit, mandate = advice.fit._result, advice._mandate
    trajectories = fit.trajectory_table() if isinstance(fit, Posterior) else pd.DataFrame(columns=list(_ASSESSMENT))
    kept = {
        "version": VERSION,
        "jaxpomdp": jaxpomdp.__version__,
        "year": advice.year,
        "quota": advice.quota,
        "last_quota": mandate.last_quota,
        "interim_catch": mandate.interim_catch,
        "reference_until": advice.options.get("reference_until", mandate.reference_until),
        "data": records(fit.data.to_frame()),
        "history": records(advice.tables["advice_history"][list(_HISTORY)].dropna()),
        "assessment": records(trajectories[list(_ASSESSMENT)].query("quantity in ('b_ratio', 'u_ratio')").dropna()),
    }
    return json.dumps(kept).encode() + b"\n"


def _table(rows: Any, types: Mapping[str, type]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(types)).astype(dict(types))


class Previous(NamedTuple):
    """Earlier advice on the same stock."""

    options: dict[str, Any]  # Those that hold from year to year.
    version: str  # Of jaxpomdp.
    year: int
    quota: float | None
    of_its_year: Mandate  # Its `last_quota`, `for_year`, `interim_catch` and `reference_until`.
    data: Series
    history: pd.DataFrame
    assessment: pd.DataFrame

    @classmethod
    def read(cls, folder: Path) -> Self:
        """From the output of `advise`."""
        options, path = last_years(folder), folder / FOR_NEXT_YEAR
        try:
            kept = json.loads(path.read_bytes())
            if kept["version"] > VERSION:
                raise ValueError(f"its format is version {kept['version']}, so upgrade jaxpomdp")
            own = {name: kept[name] for name in ("last_quota", "interim_catch", "reference_until")}
            return cls(
                options,
                kept["jaxpomdp"],
                kept["year"],
                None if kept["quota"] is None else float(kept["quota"]),
                Mandate(for_year=kept["year"], **own),
                Series.from_frame(pd.DataFrame(kept["data"])),
                _table(kept["history"], _HISTORY),
                _table(kept["assessment"], _ASSESSMENT),
            )
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            cause = "it is missing" if isinstance(error, FileNotFoundError) else f"{type(error).__name__}: {error}"
            raise InputError(
                f"{path} cannot be read ({cause}); repeat last year's run from its settings.toml, or give --last-quota "
                "in place of --previous"
            ) from error

    def continued(self, mandate: Mandate, data: Series) -> Mandate:
        """With what it leaves open filled in. Advice for the same year again starts from the same last quota."""
        year = mandate.for_year or max(data.quota_year + self.year - self.data.quota_year, mandate.year_for(data))
        if year < self.year:
            raise InputError(f"the previous advice is for {self.year}, which is after {year}; name an earlier folder")
        last_quota = mandate.last_quota
        if last_quota is None:
            self._check_catches(data)
            last_quota = self.of_its_year.last_quota if year == self.year or self.quota is None else self.quota
        until = mandate.reference_until or self.of_its_year.reference_until
        return dataclasses.replace(mandate, for_year=year, last_quota=last_quota, reference_until=until)

    def _check_catches(self, data: Series) -> None:
        both = pd.concat([pd.Series(one.catch, one.year) for one in (self.data, data)], axis="columns").dropna()
        old, new = both.to_numpy().T
        if both.empty or np.abs(new - old).sum() > _UNLIKE * old.sum():
            raise InputError(
                "the table's past catches are unlike those of the previous advice, so its quota may not apply; check "
                "the stock and the units, or give --last-quota"
            )
