"""The figures, tables and warnings behind a decision. `futures` and `surveyed` each serve one `Basis`.

`reasons` says what set the quota. `scenarios` forecasts one year of other catches, and `changes` looks back to the last
advice. `comparison` decides again under other growth models.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd


class Evidence(NamedTuple):
    """Part of an `Advice`."""

    figures: Mapping[str, Any] = {}  # By the names of its attributes.
    tables: Mapping[str, pd.DataFrame] = {}
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    options: Mapping[str, Any] = {}

    def plus(self, more: "Evidence") -> "Evidence":
        """The parts of both."""
        return Evidence(
            figures={**self.figures, **more.figures},
            tables={**self.tables, **more.tables},
            warnings=[*self.warnings, *more.warnings],
            notes=[*self.notes, *more.notes],
            options={**self.options, **more.options},
        )
