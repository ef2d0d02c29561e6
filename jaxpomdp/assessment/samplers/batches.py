"""Sampling many surveyed stocks in lockstep on an accelerator.

A sampler is a chain of millions of small steps, which takes an accelerator far longer than it takes one CPU core. But a
thousand such chains in lockstep take it only a few times as long as one. So only a large batch goes to the device, and
only for its first attempt: the few stocks that need more effort would hold all the others back.
"""

import collections
import contextlib
import math
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from jaxpomdp.assessment.models.survey_fit import ATTEMPTS, Target, survey_model
from jaxpomdp.assessment.samplers.nuts import Chains, sample_together
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import schedule, threads

# Where the device should overtake the host. It is estimated from counted steps (see the manual), and not measured.
_FEWEST_PER_CORE = 256
_MOST_AT_ONCE = 4096


def _is_worthwhile(stocks: int) -> bool:
    return schedule.current() is schedule.ACCELERATOR and stocks >= _FEWEST_PER_CORE * threads.workers_by_default()


def _alike(stocks: Mapping[str, Series], settings: FitSettings) -> list[dict[str, Target]]:
    """Groups of stocks whose arrays can be stacked."""
    groups: dict[Hashable, dict[str, Target]] = collections.defaultdict(dict)
    for name, series in stocks.items():
        with contextlib.suppress(InputError):  # Its own fit will say what is wrong.
            target = survey_model(series, settings).target
            leaves, structure = jax.tree.flatten(target)
            groups[structure, tuple(map(np.shape, leaves))][name] = target
    return list(groups.values())


def _sample_group(targets: Mapping[str, Target], settings: FitSettings) -> dict[str, Chains]:
    names = list(targets)
    width = math.ceil(len(names) / math.ceil(len(names) / _MOST_AT_ONCE))
    lengths = settings.chains, settings.warmup, settings.draws
    attempts = {}
    for first in range(0, len(names), width):
        batch = (names + names)[first : first + width]  # The last is filled up, so that all share one program.
        stacked: Target = jax.tree.map(lambda *leaves: np.stack(leaves), *(targets[name] for name in batch))
        chains = jax.device_get(sample_together(*stacked, np.int32(settings.seed), ATTEMPTS[0], *lengths))
        for row, name in enumerate(batch):
            attempts[name] = jax.tree.map(lambda array, row=row: array[row], chains)
    return attempts


def first_attempts(stocks: Mapping[str, Series], settings: FitSettings) -> dict[str, Chains]:
    """The chains of those stocks, if any, that are better sampled together than one by one on the host."""
    surveyed = {name: series for name, series in stocks.items() if not series.indices}
    if settings.method != "nuts" or settings.is_gp or not _is_worthwhile(len(surveyed)):
        return {}
    attempts: dict[str, Chains] = {}
    for targets in _alike(surveyed, settings):
        if _is_worthwhile(len(targets)):
            attempts |= _sample_group(targets, settings)
    return attempts
