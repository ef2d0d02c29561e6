"""The closed loop of an age-structured stock under the 2 over 3 rule, in plain vectorised NumPy.

It shares no code with the library. The tests check the library against it, and the benchmark times the two.
"""

import math
from typing import NamedTuple

import numpy as np

HISTORY_YEARS = 100
_MAX_FISHING = 5.0
_TOLERANCE = np.finfo(float).eps ** 0.25  # The library's, with one more step after it.


class Stock(NamedTuple):
    """Schedules are columns, by age."""

    mortality: np.ndarray
    weight: np.ndarray
    maturity: np.ndarray
    selectivity: np.ndarray
    survey: np.ndarray
    spawning_time: float

    @classmethod
    def of(cls, linf: float, k: float, t0: float, a50: float, length_weight: tuple[float, float]) -> "Stock":
        oldest = math.ceil(t0 + math.log(20) / k)
        age, p = np.arange(1.0, oldest + 1)[:, None], a50 % 1
        d, u = a50 - age - p, age + 0.5 - a50
        selectivity = 2 ** -((u / np.where(u < 0, 2, 5000)) ** 2)
        return cls(
            mortality=math.exp(0.55) * (linf * (1 - np.exp(-k * (age + 0.5 - t0)))) ** -1.61 * linf**1.44 * k,
            weight=length_weight[0] * (linf * (1 - np.exp(-k * (age + p - t0)))) ** length_weight[1],
            maturity=np.select([d > 5, d < -5], [0, 1], 1 / (1 + 19**d)),
            selectivity=selectivity / selectivity.max(),
            survey=1 / (1 + np.exp(oldest / 10 - age)),
            spawning_time=p,
        )


def _fishing_for(stock: Stock, numbers: np.ndarray, quota: np.ndarray) -> np.ndarray:
    """Newton's method on Baranov's equation."""
    exposed = stock.weight * stock.selectivity * numbers
    fishing, is_near = np.zeros_like(quota), False
    while True:
        by_age = fishing * stock.selectivity
        total = stock.mortality + by_age
        survival = np.exp(-total)
        dying = (1 - survival) / total
        slope = (exposed * (dying + by_age / total * (survival - dying))).sum(0)
        step = (quota - fishing * (exposed * dying).sum(0)) / np.maximum(slope, 1e-150)
        last, fishing = fishing, np.minimum(fishing + step, _MAX_FISHING)
        if is_near:
            return fishing
        is_near = bool((fishing - last <= _TOLERANCE * fishing).all())


def run(
    stock: Stock, f_msy: float, f_crash: float, recruitment: np.ndarray, index_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spawners and the catch `[year, replicate]`, through a one-way history and then under the rule.

    The last two arguments are each year's random factors, with those axes.
    """
    years, replicates = recruitment.shape
    per_recruit = np.exp(stock.mortality - stock.mortality.cumsum(0))
    per_recruit[-1] /= 1 - np.exp(-stock.mortality[-1])
    spawning_weight, survey_weight = stock.weight * stock.maturity, stock.weight * stock.survey
    unfished_per_recruit = (spawning_weight * per_recruit * np.exp(-stock.spawning_time * stock.mortality)).sum()
    beta = 1000 / 11
    alpha = (1000 + beta) / unfished_per_recruit
    numbers = np.tile(per_recruit * 1000 / unfished_per_recruit, replicates)
    history = np.concatenate([np.full(74, f_msy / 2), np.geomspace(f_msy / 2, 0.8 * f_crash, 26)])

    spawners, catch, index = np.empty((3, years, replicates))
    for year in range(years):
        managed = year - HISTORY_YEARS
        if managed == 0:
            quota = catch[year - 1]
        if managed >= 0 and managed % 2 == 0:
            trend = index[year - 3 : year - 1].mean(0) / index[year - 6 : year - 3].mean(0)
            buffer = 0.8 if managed % 4 == 0 else 1
            quota = quota * np.clip(trend, 0.8, 1.2) * buffer
        fishing = history[year] if managed < 0 else _fishing_for(stock, numbers, quota)
        by_age = fishing * stock.selectivity
        total = stock.mortality + by_age
        survival = np.exp(-total)
        spawners[year] = (spawning_weight * np.exp(-stock.spawning_time * total) * numbers).sum(0)
        catch[year] = (stock.weight * by_age / total * (1 - survival) * numbers).sum(0)
        index[year] = (survey_weight * numbers).sum(0) * index_error[year]
        survivors = numbers * survival
        numbers[0] = alpha * spawners[year] / (beta + spawners[year]) * recruitment[year]
        numbers[1:] = survivors[:-1]
        numbers[-1] += survivors[-1]
    return spawners, catch
