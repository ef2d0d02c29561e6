"""A fit as ArviZ holds one."""

from typing import Any

import numpy as np

from jaxpomdp.assessment.posterior import Posterior


def to_arviz(posterior: Posterior) -> Any:
    """`InferenceData` before ArviZ 1.0, and a `DataTree` from then on."""
    try:
        import arviz
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("to_arviz needs ArviZ, which jaxpomdp's extra 'arviz' installs") from error

    history, draws = posterior.history, dict(posterior.draws)
    shape = next(iter(draws.values())).shape
    by_year = {"biomass": history.biomass, "harvest_rate": history.harvest_rate}
    if len(history.biomass) == np.prod(shape):  # Otherwise only some of the draws have these.
        derived = history.reference_draws() | by_year
        draws |= {name: values.reshape(*shape, *values.shape[1:]) for name, values in derived.items()}
    observed = {one.label: one.observed for one in history.series}
    groups = {
        "posterior": draws,
        "prior": {name: values[None] for name, values in posterior.prior_draws.items()},
        "observed_data": observed,
        "constant_data": {"catch": history.catch},
    }

    def safe(name: str) -> str:
        return name.replace("/", "_")  # It separates groups, in a DataTree and in a NetCDF file.

    groups = {group: {safe(name): values for name, values in data.items()} for group, data in groups.items()}
    axes = {"coords": {"year": history.year}, "dims": {safe(name): ["year"] for name in [*by_year, *observed, "catch"]}}
    return arviz.from_dict(**groups, **axes) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **axes)
