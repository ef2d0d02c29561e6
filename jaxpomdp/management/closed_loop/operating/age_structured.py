"""`AgeStructured`: an operating model with cohorts, which no surplus-production model describes exactly."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.operating import chance, cohorts, life_history
from jaxpomdp.management.closed_loop.operating.cohorts import AtAge, Equilibria, Schedules
from jaxpomdp.management.closed_loop.operating.lengths import LengthIndicator, length_indicator
from jaxpomdp.management.closed_loop.operating.protocol import (
    ByReplicate,
    ByYear,
    OperatingModel,
    StockStart,
    StockYear,
)
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced

# How often an outside judgement of the stock's status is right (Fischer and others, 2021), as normal quantiles.
_GOOD_LOOKS_GOOD, _POOR_LOOKS_POOR = NormalDist().inv_cdf(0.989), NormalDist().inv_cdf(0.422)
_REGIME_PERSISTENCE = 0.95
_EMPTY = 1e-9  # Of the unfished stock.


class _Draws(NamedTuple):
    """A year's chance. The first three are factors."""

    recruitment: Float[Array, "*year replicate"]
    index_error: Float[Array, "*year replicate"]
    length_error: Float[Array, "*year replicate"]
    status: Float[Array, "*year replicate"]  # Standard normal.


def _column(name: str, values: object, ages: int | None = None, zero: bool = True) -> Float[Array, "age 1"]:
    checked = checks.numbers(name, values)
    if checked.ndim != 1 or checked.size < 2 or checked.size != (ages or checked.size):
        wanted = f"{ages}, as weight has" if ages else "at least two"
        raise InputError(f"{name} has shape {checked.shape}; it must have one number for each age, so {wanted}")
    checks.non_negative(name, checked, zero=zero)
    if not is_traced(checked) and not checked.any():
        raise InputError(f"{name} is zero at every age; it must be above zero at some")
    return jnp.asarray(checked[:, None])


class AgeStructured(OperatingModel):
    """A simulated stock with ages from 1 to a plus group, and Beverton-Holt recruitment with lognormal noise.

    It begins unfished, and goes through its `history` before it is managed. `stock` is its spawning stock, and
    `fishing` its fishing mortality F, which is at most 5. Beside the index, it offers the observations `poor_status`
    and, if it has lengths, `length_ratio`.

    Args:
        natural_mortality: At each age, as an instantaneous yearly rate.
        weight: At each age, in the stock and in the catch.
        maturity: The share of each age that spawns.
        selectivity: Each age's fishing mortality, as a multiple of F.
        survey_selectivity: Each age's part in the index of biomass; by default the fishery's selectivity.
        length: At each age. The longest is taken as the asymptotic length, unless `linf` is given.
        linf: The asymptotic length.
        spawning_time: The share of the year that has gone at spawning.
        steepness: The share of the unfished recruitment that a fifth of the unfished stock gives.
        unfished: The spawning stock at equilibrium with no fishing. It sets the units of catch.
        recruitment_sd: The standard deviation of log recruitment. The noise has a median of one.
        autocorrelation: Of that noise, from one year to the next.
        regime_sd: That of a second part of log recruitment, which lasts: its autocorrelation is 0.95. The reference
            points do not follow it.
        index_sd: The standard deviation of the index's log error, which has a median of one.
        index_power: The index follows the biomass to this power. Below 1, it understates changes.
        index_drift: The share by which its catchability grows in every year, past and managed.
        length_sd: The standard deviation of the log error in the mean length of the catch.
        history: "one-way" is 75 years at half of Fmsy, and 25 of a geometric rise to 0.8·Fcrash. "random" runs straight
            from zero to a random share of Fcrash in year 50, and to another in year 100. Or each year's F over Fmsy.
        record: How many of the history's last years a procedure has data for.

    Attributes:
        msy: The maximum sustainable yield, without noise.
        b_msy: The spawning stock that gives it.
        f_msy: The fishing mortality that gives it.
        f_crash: The least fishing mortality that the stock cannot sustain; infinite if there is none.
        b_lim: The spawning stock that gives 70% of the unfished recruitment.
    """

    _schedules: Schedules
    _equilibria: Equilibria
    _survey_selectivity: Float[Array, "age 1"]
    _lengths: LengthIndicator | None
    _unfished: Float[Array, ""]
    _recruitment_sd: Float[Array, ""]
    _autocorrelation: Float[Array, ""]
    _regime_sd: Float[Array, ""] | None
    _index_sd: Float[Array, ""]
    _index_power: Float[Array, ""]
    _index_drift: Float[Array, ""]
    _length_sd: Float[Array, ""]
    _history: chance.History
    _record: int = eqx.field(static=True)

    def __init__(
        self,
        natural_mortality: ArrayLike,
        weight: ArrayLike,
        maturity: ArrayLike,
        selectivity: ArrayLike,
        *,
        survey_selectivity: ArrayLike | None = None,
        length: ArrayLike | None = None,
        linf: float | None = None,
        spawning_time: float = 0.0,
        steepness: float = 0.75,
        unfished: float = 1000.0,
        recruitment_sd: float = 0.6,
        autocorrelation: float = 0.0,
        regime_sd: float | None = None,
        index_sd: float = 0.2,
        index_power: float = 1.0,
        index_drift: float = 0.0,
        length_sd: float = 0.2,
        history: str | ArrayLike = "one-way",
        record: int = 40,
    ) -> None:
        weights = _column("weight", weight, zero=False)
        ages = len(weights)
        self._schedules = Schedules(
            natural_mortality=_column("natural_mortality", natural_mortality, ages, zero=False),
            weight=weights,
            maturity=_column("maturity", maturity, ages),
            selectivity=_column("selectivity", selectivity, ages),
            spawning_time=checks.between("spawning_time", spawning_time, 0, 1),
        )
        if not is_traced(maturity) and (most := np.max(np.asarray(maturity))) > 1:
            raise InputError(f"maturity reaches {most:g}; it is the share of each age that spawns, from 0 to 1")
        surveyed = selectivity if survey_selectivity is None else survey_selectivity
        self._survey_selectivity = _column("survey_selectivity", surveyed, ages)
        self._unfished = checks.between("unfished", unfished, 0, np.inf, ends=False)
        steepness_value = checks.between("steepness", steepness, 0.2, 1, ends=False)
        self._equilibria = cohorts.equilibria(self._schedules, steepness_value, self._unfished)
        self._recruitment_sd = checks.between("recruitment_sd", recruitment_sd, 0, chance.MOST_LOG_SD)
        self._autocorrelation = chance.checked_autocorrelation(autocorrelation)
        self._regime_sd = None if regime_sd is None else checks.between("regime_sd", regime_sd, 0, chance.MOST_LOG_SD)
        self._index_sd = checks.between("index_sd", index_sd, 0, chance.MOST_LOG_SD)
        self._index_power = checks.between("index_power", index_power, 0, np.inf, ends=False)
        self._index_drift = checks.between("index_drift", index_drift, -1, 1, ends=False)
        self._length_sd = checks.between("length_sd", length_sd, 0, chance.MOST_LOG_SD)
        self._history = chance.checked_history(history)
        check_count("record", record)
        self._record = record
        self._lengths = None
        if length is not None:
            lengths = _column("length", length, ages, zero=False)
            longest = lengths.max() if linf is None else checks.between("linf", linf, 0, np.inf, ends=False)
            self._lengths = length_indicator(self._schedules, lengths, longest, self.f_msy, self._recruitment_sd)

    @classmethod
    def from_life_history(
        cls,
        *,
        linf: float,
        k: float,
        a50: float,
        length_weight: tuple[float, float],
        t0: float = -0.1,
        f_ages: tuple[int, int] | None = None,
        ages: int | None = None,
        **options: Any,
    ) -> Self:
        """Make the stock of Fischer, De Oliveira and Kell (2020), whose schedules all follow from its growth.

        Args:
            linf: The asymptotic length of von Bertalanffy's curve, in centimetres.
            k: That curve's yearly rate.
            a50: The age at which half are mature. The fishery selects all fish from about then.
            length_weight: The a and b of weight = a·length^b.
            t0: The age at which that curve has no length.
            f_ages: The first and last age over which F is a mean. By default F is that of the fully selected ages.
            ages: The most ages to keep. With this, the other numbers may be traced, as in a `StockFamily` or a sweep.
            **options: Those of the constructor, such as `history`.

        Returns:
            The operating model.

        Examples:
            >>> import jaxpomdp as jp
            >>> growth = {"linf": 85.6, "k": 0.19, "length_weight": (0.0076, 3.069)}
            >>> pollack = jp.AgeStructured.from_life_history(**growth, a50=4.105)
            >>> print(f"{pollack.msy:.1f}")
            48.3
        """
        schedules = life_history.at_age(linf, k, t0, a50, length_weight, f_ages, ages)
        return cls(**(schedules._asdict() | options), linf=linf)

    @property
    def msy(self) -> Float[Array, ""]:
        return self._equilibria.msy

    @property
    def b_msy(self) -> Float[Array, ""]:
        return self._equilibria.b_msy

    @property
    def f_msy(self) -> Float[Array, ""]:
        return self._equilibria.f_msy

    @property
    def f_crash(self) -> Float[Array, ""]:
        return self._equilibria.f_crash

    @property
    def b_lim(self) -> Float[Array, ""]:
        return self._equilibria.b_lim

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        history_keys, recruitment_keys, past_keys, future_keys = chance.split(keys, 4)
        fishing = chance.past_fishing(self._history, history_keys, self.f_msy, self._greatest_fishing)
        past_years = len(fishing)
        unrecorded = max(past_years - self._record, 0)
        recruitment = self._recruitment_factors(recruitment_keys, past_years + years)

        def unseen_year(numbers: AtAge, year: tuple[ByReplicate, ByReplicate]) -> tuple[AtAge, None]:
            fishing, recruitment = year
            recruits = self._recruits(self._schedules.spawners(numbers, fishing)) * recruitment
            return self._schedules.aged(numbers, fishing, recruits), None

        def recorded_year(numbers: AtAge, year: tuple[ByReplicate, _Draws]) -> tuple[AtAge, StockYear]:
            return self._fish(numbers, year[0], 1.0, year[1])

        unfished = self._recruits(self._unfished) * self._schedules.per_recruit(jnp.zeros(1, fishing.dtype))
        numbers = jnp.broadcast_to(unfished, (len(unfished), keys.size))
        numbers, _ = jax.lax.scan(unseen_year, numbers, (fishing[:unrecorded], recruitment[:unrecorded]))
        # The past's errors are drawn backwards from its end, so that a longer record only adds earlier years.
        backwards = self._with_errors(past_keys, recruitment[unrecorded:past_years][::-1])
        past_draws = jax.tree.map(lambda by_year: by_year[::-1], backwards)
        past_draws = self._with_drift(past_draws, unrecorded - past_years)
        numbers, past = jax.lax.scan(recorded_year, numbers, (fishing[unrecorded:], past_draws))
        future = self._with_drift(self._with_errors(future_keys, recruitment[past_years:]), 0)
        collapse = chance.COLLAPSE * self._unfished
        return StockStart(numbers, past, future, self.msy, self.b_msy, self.f_msy, self.b_lim, collapse)

    def step(
        self, state: AtAge, catch: ByReplicate, productivity: Float[Array, ""], draws: _Draws
    ) -> tuple[AtAge, StockYear]:
        return self._fish(state, cohorts.fishing_for(self._schedules, state, catch), productivity, draws)

    @property
    def _greatest_fishing(self) -> Float[Array, ""]:
        return jnp.minimum(self.f_crash, cohorts.MAX_FISHING)

    def _recruitment_factors(self, keys: chance.Keys, years: int) -> ByYear:
        noise = self._recruitment_sd * chance.autocorrelated(keys, years, self._autocorrelation)
        if self._regime_sd is not None:
            persistence = jnp.asarray(_REGIME_PERSISTENCE, noise.dtype)
            noise += self._regime_sd * chance.autocorrelated(chance.split(keys, 1)[0], years, persistence)
        return jnp.exp(noise)

    def _with_errors(self, keys: chance.Keys, recruitment: ByYear) -> _Draws:
        """Add the errors of observation to some years' recruitment."""
        index, length, status = chance.normals(keys, 3 * len(recruitment)).reshape(-1, 3, keys.size).swapaxes(0, 1)
        return _Draws(recruitment, jnp.exp(self._index_sd * index), jnp.exp(self._length_sd * length), status)

    def _with_drift(self, draws: _Draws, first_year: int) -> _Draws:
        """Years count from the first that is managed."""
        year = first_year + np.arange(len(draws.index_error), dtype=draws.index_error.dtype)
        return draws._replace(index_error=draws.index_error * ((1 + self._index_drift) ** year)[:, None])

    def _recruits(self, spawners: Array) -> Array:
        return self._equilibria.alpha * spawners / (self._equilibria.beta + spawners)

    def _fish(
        self, numbers: AtAge, fishing: ByReplicate, productivity: ArrayLike, draws: _Draws
    ) -> tuple[AtAge, StockYear]:
        """One year at a given F, which may be one for all replicates."""
        schedules = self._schedules
        spawners = schedules.spawners(numbers, fishing)
        surveyed = (schedules.weight * self._survey_selectivity * numbers).sum(0)
        # The floor keeps the derivative finite in a sea that has been emptied.
        index = surveyed * jnp.maximum(surveyed, _EMPTY * self._unfished) ** (self._index_power - 1) * draws.index_error
        is_good = (spawners > self.b_msy / 2) & (fishing < self.f_msy)
        looks_poor = jnp.where(is_good, draws.status >= _GOOD_LOOKS_GOOD, draws.status < _POOR_LOOKS_POOR)
        other = {"poor_status": looks_poor.astype(spawners.dtype)}
        if self._lengths is not None:
            other["length_ratio"] = self._lengths(schedules.caught(numbers, fishing)) * draws.length_error
        recruits = productivity * self._recruits(spawners) * draws.recruitment
        year = StockYear(
            spawners, jnp.broadcast_to(fishing, spawners.shape), schedules.catch(numbers, fishing), index, other
        )
        return schedules.aged(numbers, fishing, recruits), year
