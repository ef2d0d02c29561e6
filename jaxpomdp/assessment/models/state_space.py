"""The state-space model of a stock, and the extended Kalman filter that integrates out all but its parameters.

docs/assessment.md states the model. Its state, on the *link scale* (logarithms, or amounts for normal noise), is

    x    the biomass at the start of the year          x′ = g(x, c) + p + noise of sd `sigma_g`
    c    the logarithm of the true catch               c′ − x′ = c − x + a step of sd `sigma_u`
    p    the productivity, as a lasting gain in x      p′ = `persistence`·p + noise
    w    a running sum of x, for the fishing pressure
    qᵢ   the log catchability of each series           yᵢ = qᵢ + `index_power`·x + error

Only x is always there. The parameters that a model has decide which of the others it needs. A catchability with no
prior starts with infinite variance, so the first value of its index is absorbed, and adds nothing to the likelihood. A
stock with no `depletion` begins in the same way, at its first survey, and begins again after a step that is not known.

The filter is exact if g is linear and no value is wild. Every function takes many draws of the parameters at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpomdp.assessment.models.belief import LEAST_VARIANCE, PAST, Belief, ByDraw, Loadings, Surprise, chance_of_wild
from jaxpomdp.assessment.models.model import Model, Points
from jaxpomdp.assessment.models.record import Record, Year
from jaxpomdp.assessment.priors import Parameters, of_curve
from jaxpomdp.ecology.growth import bent

NOISES = ("lognormal", "lognormal-median", "normal")
# Where a catch is unknown the curve says nothing, so log biomass takes a random step with this standard deviation
# on top of the process noise. The manual quotes all of these.
UNKNOWN_CATCH_SD = 0.3
_WILD_STEPS = 0.2  # The share of the harvest rate's steps that are wild, as when a fishery opens or closes.
_CRASH_SHARE, _LARGEST_CRASH = 0.2, 1.5  # Of wildly low values, this share are true falls, of up to so much in x.

# These shape the filter's approximation, so changing one changes the likelihood.
_MAX_STEP = 2  # How far the point of linearisation may move at once, on the link scale.
_MAX_DEPLETION = 50  # That point leaves at least the stock over this, whatever the catch.
_COARSE_DEPLETIONS = np.linspace(
    0.03, 0.95, 24
)  # These find the peak of the surplus to 1%, which is ample for a prior.
_PEAK_SHARPNESS = 32

_STOCK = [("x", 0, 1)]  # As loadings.
_NOISES_A_YEAR = 12  # At least as many as the steps other than observations use.


class Filtered(NamedTuple):
    """What the data say, given each draw of the parameters."""

    log_likelihood: ByDraw
    mean: ByDraw  # Of x, at the start of the year after the last.
    variance: ByDraw


class States(NamedTuple):
    """For each draw of the parameters, a draw of all else, given all the data."""

    opening: Float[Array, "year draw"]  # x. The year after the last has one too.
    closing: Float[Array, "year draw"]  # x at each year's end, before noise; only if some series has a timing.
    productivity: ByDraw  # p in the year after the last.
    log_q: Float[Array, "series draw"]  # The part that is not a parameter, for the record's centred values.
    log_pressure: ByDraw
    one_step: Float[Array, "year series draw"]  # Standardised errors of prediction, or NaN.


class _Step(NamedTuple):
    """The change in x over a year, before noise, as a linear function of the state."""

    at_zero: ByDraw
    loadings: Loadings


class StateSpace(eqx.Module):
    """One stock's record, with the form of its growth. Calling it on parameters gives their log likelihood."""

    curve: Callable[..., Callable[[Array], Array]] = eqx.field(static=True)  # Makes f from its parameters.
    order: str = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    record: Record

    def __call__(self, parameters: Parameters) -> ByDraw:
        """As `filtered` gives it."""
        return self.filtered(parameters).log_likelihood

    def filtered(self, parameters: Parameters) -> Filtered:
        """Run the filter through the record."""
        belief, _ = _Filter(self, parameters, None).run()
        return Filtered(belief.log_likelihood, *belief.read(_STOCK)[:2])

    def states(self, parameters: Parameters, key: PRNGKeyArray, spread: Any = 1.0) -> States:
        """With no `spread`, these are their means."""
        run = _Filter(self, parameters, key)
        belief, one_step = run.run()
        drawn = jax.tree.map(lambda mean, error: mean + spread * error, belief.mean, belief.error)
        opening, closing = jnp.split(drawn[PAST], [len(self.record.by_year.catch)])
        return States(
            opening=opening.at[self.record.years].set(drawn["x"][0]),
            closing=closing,
            productivity=drawn["p"][0] if "p" in drawn else run.zero,
            log_q=drawn.get("q", run.zero[None]),
            log_pressure=drawn["w"][0] - run.log_u_msy if "w" in drawn else run.zero,
            one_step=one_step,
        )

    def predict(self, parameters: Parameters, escapement: Array) -> tuple[Array, Float[Array, " 1"]]:
        """From one draw of the curve's parameters and "sigma_g", the next stock before noise, and the noise's scale."""
        return bent(self.curve, {name: one for name, one in parameters.items() if name != "sigma_g"})(
            escapement
        ), parameters["sigma_g"][None]


def filtered_density(model: Model, points: Points) -> tuple[ByDraw, Filtered]:
    """A state-space model's log density, with the run of the filter that gave it."""
    state_space: Any = model.likelihood
    runs: list[Filtered] = []

    def likelihood(parameters: Parameters) -> ByDraw:
        runs.append(state_space.filtered(parameters))
        return runs[0].log_likelihood

    return Model(likelihood, model.priors, model.fixed).log_density(points), runs[0]


def surplus_peak(grow: Callable[[Array], Array], capacity: ByDraw) -> tuple[ByDraw, ByDraw]:
    """The size with most surplus, and what it grows to. A mean with sharp weights is smooth in the parameters."""
    size = _COARSE_DEPLETIONS.astype(capacity.dtype)[:, None] * capacity[None]
    surplus = jnp.maximum(grow(size) / capacity[None] - size / capacity[None], 1e-9)
    weight = (surplus / surplus.max(0, keepdims=True)) ** _PEAK_SHARPNESS
    best = (weight * size).sum(0) / weight.sum(0)
    return best, jnp.maximum(grow(best), best * (1 + 1e-6))


def _with_row(array: Array, position: Array, row: Array) -> Array:
    """Unlike `at[position].set`, this lets XLA compile the loop around it as one kernel."""
    return jax.lax.dynamic_update_index_in_dim(array, row, position, 0)


@dataclasses.dataclass
class _Filter:
    """One pass through the record. With a key, it remembers every year's stock, and draws an error."""

    model: StateSpace
    given: Parameters
    key: PRNGKeyArray | None

    def __post_init__(self) -> None:
        given, record = self.given, jax.tree.map(jnp.asarray, self.model.record)
        self.record, self.zero = record, jnp.zeros_like(given["sigma_g"])
        self.grow = bent(self.model.curve, of_curve(given))
        self.is_log, self.harvests_first = self.model.noise != "normal", self.model.order == "harvest-first"
        self.series = record.by_year.value.shape[1]
        sizes = {
            "x": 1,
            "c": "sigma_c" in given or "sigma_u" in given or record.by_year.catch_sd is not None,
            "p": "sigma_p" in given,
            "w": record.pressure is not None,
            "q": 0 if record.is_absolute else self.series,
            PAST: 0 if self.key is None else len(record.by_year.catch) * (1 + record.is_timed),
        }
        self.parts = {part: int(size) for part, size in sizes.items() if size}

        def by_series(stem: str, default: float) -> Array:
            return jnp.stack([self.zero + given.get(f"{stem}_{i}", default) for i in range(self.series)])

        self.log_q, self.tau = jnp.log(by_series("q", 1.0)), by_series("tau", 0.0)
        if sizes["p"] or sizes["w"] or record.by_year.status is not None:
            size, grown = surplus_peak(self.grow, given["K"])
            self.log_b_msy = jnp.log(grown if self.harvests_first else size)
            self.log_u_msy = jnp.log(grown - size) - self.log_b_msy
        if sizes["p"]:  # `sigma_p` is a multiple of u_msy, so means the same for slow stocks and fast ones.
            self.productivity_variance = given["sigma_p"] ** 2 * jnp.exp(2 * self.log_u_msy)
        self.total_catch = record.by_year.catch.sum()

    def run(self) -> tuple[Belief, Any]:
        """The last belief and, with a key, the standardised errors of prediction."""
        record = self.record

        def one_year(t: Array, carried: tuple[Belief, Any]) -> tuple[Belief, Any]:
            belief, one_step = carried
            year: Year = jax.tree.map(lambda values: values[t], record.by_year)
            belief, errors = self._observe_year(
                self._observe_catch(belief._replace(noise=self._noise(t + 1)), year), year
            )
            return self._advance(belief, year, t), None if one_step is None else _with_row(one_step, t, errors)

        shape = (*record.by_year.value.shape, self.zero.size)
        start = self._first_belief(), None if self.key is None else jnp.full(shape, jnp.nan, self.zero.dtype)
        first, end = (0, shape[0]) if record.years is None else (record.first, record.years)
        belief, one_step = jax.lax.fori_loop(first, end, one_year, start)
        if record.pressure is not None:
            belief = self._known(belief, "w", record.pressure[0] + self.log_u_msy, record.pressure[1] ** -2)
        return belief, one_step

    def _noise(self, number: Any) -> Array | None:
        if self.key is None:
            return None
        shape = (_NOISES_A_YEAR + 2 * self.series, self.zero.size)
        return jax.random.normal(jax.random.fold_in(self.key, number), shape, self.zero.dtype)

    def _link(self, amount: Array) -> Array:
        return jnp.log(amount) if self.is_log else amount

    def _unlink(self, linked: Array) -> Array:
        return jnp.exp(linked) if self.is_log else linked

    def _noise_mean(self, variance: Any) -> Any:
        """On the link scale."""
        return -variance / 2 if self.model.noise == "lognormal" else 0.0

    def _first_belief(self) -> Belief:
        given, belief = self.given, Belief.of_zero(self.parts, self.zero, self._noise(0))
        if "depletion" in given:
            variance = given["sigma_g"] ** 2
            mean = jnp.log(given["depletion"] * given["K"]) + self._noise_mean(variance)
            belief = belief.moved(belief.unit("x"), mean, variance=variance)
        if "p" in self.parts:
            belief = belief.moved(belief.unit("p"), 0.0, variance=self.productivity_variance)
        return belief

    def _known(self, belief: Belief, part: str, value: ByDraw, precision: Array) -> Belief:
        """Condition one part on a normal prior, unless its precision is zero."""
        reading, variance = belief.read([(part, 0, 1)]), 1 / jnp.where(precision > 0, precision, 1)
        surprise = Surprise.of(value - reading.mean, reading.variance + variance)
        return belief.conditioned(reading, surprise.unless(precision == 0), variance)

    def _observe_catch(self, belief: Belief, year: Year) -> Belief:
        """The true catch has followed the stock since last year. The harvest rate's step absorbs the rest."""
        if "c" not in self.parts:
            return belief
        variance = self.given.get("sigma_c", self.zero) ** 2
        if year.catch_sd is not None:
            variance = jnp.where(jnp.isnan(year.catch_sd), variance, jnp.nan_to_num(year.catch_sd) ** 2)
        reading = belief.read([("c", 0, 1)])
        innovation = self._log_catch(year) - self._noise_mean(variance) - reading.mean
        surprise = Surprise(0.0, 0.0, 0.0)
        if "sigma_u" in self.given:
            total = reading.variance + variance + self.given["sigma_u"] ** 2
            surprise = Surprise.of(innovation, total, _WILD_STEPS).unless(~year.follows_a_catch)
        return belief.conditioned(reading, surprise, variance, (belief.unit("c"), innovation))

    def _log_catch(self, year: Year) -> Array:
        return jnp.log(jnp.where(year.catch > 0, year.catch, 1))

    def _catch(self, year: Year, log_catch: ByDraw) -> ByDraw:
        return jnp.where(year.catch > 0, jnp.exp(log_catch), 0) if "c" in self.parts else year.catch

    def _mean_log_catch(self, belief: Belief) -> ByDraw:
        return belief.mean["c"][0] if "c" in self.parts else self.zero

    def _observe_year(self, belief: Belief, year: Year) -> tuple[Belief, Array]:
        """Condition on each series that has a value, on any prior for the status, and on the catch being possible."""
        step = self._linearised(belief, year, self._first_point(belief, year)) if self.record.is_timed else None

        def observe(i: Any, belief: Belief) -> tuple[Belief, ByDraw]:
            loadings, innovation, variance = self._observation(belief, year, i, step)
            reading = belief.read(loadings)
            innovation -= reading.mean
            wild_share = self.given.get("wild_share")
            if wild_share is not None:  # A first value cannot be predicted, so is judged by the next few.
                doubt = chance_of_wild(year.oddity[i], 2 * variance + self.given["sigma_g"] ** 2, wild_share)
                variance += doubt * year.oddity[i] ** 2
            total, is_void = reading.variance + variance + LEAST_VARIANCE, year.is_first[i] | ~year.observed[i]
            surprise = Surprise.of(innovation, total, wild_share).unless(is_void)
            absorber = belief.unit("x" if self.record.is_absolute else "q", jnp.where(year.is_first[i], i, -1))
            error = jnp.where(is_void, jnp.nan, innovation / jnp.sqrt(total))
            belief = belief.conditioned(reading, surprise, variance, (absorber, innovation))
            if wild_share is not None:  # The stock may have crashed, unless the next value denies it.
                chance = jnp.where(is_void, 0, _CRASH_SHARE * chance_of_wild(innovation, total, wild_share))
                fall = jnp.clip(innovation + year.rebound[i], -_LARGEST_CRASH, 0)
                belief = belief.moved(belief.unit("x"), chance * fall, variance=chance * (1 - chance) * fall**2)
            return belief, error

        def observe_next(count: Array, carried: tuple[Belief, Array]) -> tuple[Belief, Array]:
            belief, error = observe(i := year.order[count], carried[0])
            return belief, _with_row(carried[1], i, error)

        errors = jnp.full((self.series, self.zero.size), jnp.nan, self.zero.dtype)
        if self.series == 1:
            belief, error = observe(0, belief)
            errors = error[None]
        else:
            belief, errors = jax.lax.fori_loop(0, year.observed.sum(), observe_next, (belief, errors))
        if year.status is not None:
            belief = self._known(belief, "x", year.status[0] + self.log_b_msy, year.status[1])
        return self._survive(belief, year) if "depletion" in self.given else belief, errors

    def _observation(self, belief: Belief, year: Year, i: Any, step: _Step | None) -> tuple[Loadings, ByDraw, ByDraw]:
        """One value as a sum of the state: its loadings, its value and the variance of its error."""
        variance = year.se[i] ** 2 + self.tau[i] ** 2
        value = year.value[i] - self._noise_mean(variance) - self.log_q[i]
        power = jnp.where(self.record.is_diffuse[i], self.given.get("index_power", 1.0), 1.0)
        loadings = [("x", 0, power)] + ([] if self.record.is_absolute else [("q", i, 1)])
        if step is not None:
            value -= power * year.timing[i] * step.at_zero
            loadings += [(part, 0, power * year.timing[i] * slope) for part, _, slope in step.loadings]
        return loadings, value, variance

    def _survive(self, belief: Belief, year: Year) -> Belief:
        """Condition on the catch being less than the stock that it was taken from."""
        available, slope = belief.mean["x"][0], 1
        if not self.harvests_first:
            available, slope = jax.jvp(lambda x: self._grown(jnp.exp(x), 0.0), (available,), (self.zero + 1,))
        log_catch = self._mean_log_catch(belief) if "c" in self.parts else self._log_catch(year)
        reading = belief.read([("x", 0, slope)] + ([("c", 0, -1)] if "c" in self.parts else []))
        surprise = Surprise.of_sign(available - log_catch, reading.variance + LEAST_VARIANCE)
        return belief.conditioned(reading, surprise.unless(year.catch == 0))

    def _grown(self, escapement: ByDraw, later_catch: Any) -> ByDraw:
        """On the link scale. A logarithm is continued along its tangent below a hundredth of the escapement.

        Parameters that predict extinction then get a low but finite likelihood, whose gradient leads away from them.
        """
        stock, floor = self.grow(escapement) - later_catch, escapement / 100
        return jnp.log(jnp.maximum(stock, floor)) + jnp.minimum(stock / floor - 1, 0) if self.is_log else stock

    def _taken_first(self, belief: Belief, year: Year) -> Any:
        return self._catch(year, self._mean_log_catch(belief)) if self.harvests_first else 0.0

    def _first_point(self, belief: Belief, year: Year) -> ByDraw:
        """The stock at which to linearise: the mean, unless the catch would leave almost none of that."""
        mean = belief.mean["x"][0]
        if not self.is_log:
            return jnp.maximum(mean, self._taken_first(belief, year))
        log_catch = self._mean_log_catch(belief) if "c" in self.parts else self._log_catch(year)
        least = log_catch + np.log(_MAX_DEPLETION / (_MAX_DEPLETION - 1)).item()
        return jnp.where(self.harvests_first & (year.catch > 0), jnp.maximum(mean, least), mean)

    def _linearised(self, belief: Belief, year: Year, point: ByDraw) -> _Step:
        """About a stock, and the mean catch. Where the year's step is not known, the stock is expected to stay."""

        def change(x: ByDraw, log_catch: ByDraw) -> ByDraw:
            catch, stock = self._catch(year, log_catch), self._unlink(x)
            grown = self._grown(stock - catch, 0.0) if self.harvests_first else self._grown(stock, catch)
            return jnp.where(year.is_known, grown - x, 0)

        log_catch = self._mean_log_catch(belief)
        value, backwards = jax.vjp(change, point, log_catch)
        by_stock, by_catch = backwards(jnp.ones_like(value))
        slopes = {"c": by_catch, "p": year.is_known.astype(value.dtype)}
        loadings = [("x", 0, by_stock)] + [(part, 0, slopes[part]) for part in slopes if part in self.parts]
        return _Step(value - by_stock * point - by_catch * log_catch, loadings)

    def _better_point(self, belief: Belief, year: Year, after: Year, point: ByDraw) -> ByDraw:
        """A Gauss-Newton step towards the stock that best explains both the belief and next year's survey.

        When the catch is most of the stock, the belief says little about the escapement, and growth is far from linear
        across its range. The step is taken in the escapement, which must stay above zero, and is limited smoothly.
        """
        step, process_variance = self._linearised(belief, year, point), self.given["sigma_g"] ** 2
        ahead = belief.read([*_STOCK, *step.loadings])
        _, value, variance = self._observation(belief, after, 0, None)
        innovation = value - ahead.mean - step.at_zero - self._noise_mean(process_variance)
        gain = ahead.covariance["x"][0] / (ahead.variance + process_variance + variance + LEAST_VARIANCE)
        move = belief.mean["x"][0] - point + (after.observed[0] & ~after.is_first[0]) * gain * innovation
        stock, taken = self._unlink(point), self._taken_first(belief, year)
        move *= stock / (stock - taken) if self.is_log else 1
        escapement = self._unlink(self._link(stock - taken) + move * jax.lax.rsqrt(1 + (move / _MAX_STEP) ** 2))
        return self._link(escapement + taken)

    def _advance(self, belief: Belief, year: Year, t: Array) -> Belief:
        """To the start of the next year."""
        given, record = self.given, self.record
        point = self._first_point(belief, year)
        if record.is_absolute:
            point = self._better_point(belief, year, jax.tree.map(lambda values: values[t + 1], record.by_year), point)
        step = self._linearised(belief, year, point)

        if self.key is not None:
            belief = belief.moved(belief.unit(PAST, t), 0.0, _STOCK)
            if record.is_timed:
                closing = belief.unit(PAST, len(record.by_year.catch) + t)
                belief = belief.moved(closing, step.at_zero, [*_STOCK, *step.loadings])
        if "w" in self.parts:  # It becomes Σ C·log(C/B)/ΣC.
            share = year.catch / self.total_catch
            belief = belief.moved(belief.unit("w"), share * self._log_catch(year), [("x", 0, -share)])

        variance = jnp.where(t >= record.first, given["sigma_g"] ** 2, 0)
        constant = step.at_zero + self._noise_mean(variance)
        variance += (~year.is_known & (t >= record.first)) * UNKNOWN_CATCH_SD**2
        direction = belief.unit("x") | (belief.unit("c") if "sigma_u" in given else {})
        belief = belief.moved(direction, constant, step.loadings, variance)
        if "p" in self.parts:
            loss, fresh = given["persistence"] - 1, (1 - given["persistence"] ** 2) * self.productivity_variance
            belief = belief.moved(belief.unit("p"), 0.0, [("p", 0, loss)], fresh)
        return belief
