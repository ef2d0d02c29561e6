"""The likelihood of a growth curve, with process error only or as a state-space model.

The model is Gaussian on the *link scale*: logarithms for lognormal noise, and plain amounts for normal noise.
On that scale, let x be the stock, y its survey, and u the escapement that grows into next year's stock x′:

    x  = link(unlink(u) + c)      c is the catch taken before growth
    x′ = g(u) + σg·ε              g is the growth curve, less any catch taken after growth
    y  = x + σm·η                 ε and η are independent standard normals

For lognormal noise with mean one, g includes −σg²/2 and y is the logarithm of the survey plus σm²/2.
The likelihood is that of the y, given the first of each unbroken run of years. It leaves out the link's Jacobian,
which does not depend on the parameters.

If every survey is exact and none is missing, each x is known and the likelihood is a product of normal densities.
Otherwise an iterated extended Kalman filter integrates the true stocks out. The sampler then sees only the curve's
few parameters, and there is no funnel when process noise is small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.assessment.series import Series
from jaxpomdp.numerics.arrays import working_dtype

NOISES = ("lognormal", "lognormal-median", "normal")
Parameters = dict[str, Array]
Likelihood = Callable[[Parameters], Array]  # Gives the logarithm.

_SHORTEST_PADDING = 160  # Years. The filter stops at a series' real end, so its padding costs it no steps.

# These three shape the filter's approximation, so changing one changes the likelihood.
_LINEARISATIONS = 2  # A year: one at the filtered escapement, and one at the escapement that the next survey suggests.
_MAX_STEP = 2  # How far the point of linearisation may move at once, on the link scale.
_MAX_DEPLETION = 50  # The first point is at least the stock over this, so it is positive whatever the catch.

_STAND_IN_ESCAPEMENT = 0.5  # For years that are masked out. Any value that keeps their terms finite would do.


def padded_length(years: int) -> int:
    """The first of 160, 640, 2,560, … that holds a series, so that series share a compiled sampler."""
    quadruplings = max(0, np.ceil(np.log(years / _SHORTEST_PADDING) / np.log(4)))
    return int(_SHORTEST_PADDING * 4**quadruplings)


def _extended_log(next_stock: Array, escapement: Array) -> Array:
    """The logarithm of the next stock, continued along its tangent below a hundredth of the escapement.

    Parameters that predict extinction then get a low but finite likelihood, whose gradient leads away from them.
    """
    floor = escapement / 100
    return jnp.where(
        next_stock > floor, jnp.log(jnp.maximum(next_stock, floor)), jnp.log(floor) + (next_stock - floor) / floor
    )


class FilterState(NamedTuple):
    """The Gaussian belief about the stock on the link scale, after a year's survey."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # Of all surveys so far.


class Prediction(NamedTuple):
    """The Gaussian belief about the stock on the link scale, before a year's survey, from one linearisation."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    covariance: Float[Array, ""]  # With the stock of the year before.
    next_point: Float[Array, ""]  # The escapement, on the link scale, at which to linearise next.


class Filtered(NamedTuple):
    """What the filter held in every year from the second on, on the link scale."""

    before: FilterState  # After the survey of the year before.
    prediction: Prediction
    residual: Float[Array, " year"]  # The survey less its prediction, over the standard deviation of that.


class CurveLikelihood(eqx.Module):
    """The log likelihood of one normalised series. Entry t describes the step from year t − 1 to t."""

    curve: Callable[..., Callable[[Array], Array]] = eqx.field(static=True)  # Makes f from its parameters.
    noise: str = eqx.field(static=True)
    order: str = eqx.field(static=True)
    needs_filter: bool = eqx.field(static=True)
    survey: Float[Array, " year"]
    survey_sd: Float[Array, " year"]
    surveyed: Bool[Array, " year"]
    previous_catch: Float[Array, " year"]
    predictable: Bool[Array, " year"]  # From the year before. Where it is not, the filter restarts.
    years: Int[Array, ""]  # Before padding.

    @classmethod
    def of(cls, series: Series, curve: Callable[..., Any], noise: str, order: str, sigma_m: float) -> Self:
        """Lay a series out for the sampler, on the host."""
        additive = noise == "normal"
        surveyed = series.biomass >= 0 if additive else series.biomass > 0  # A survey of zero has no logarithm.
        predictable = series.predictable(surveyed)
        survey_sd = series.survey_sd(sigma_m, additive)

        def pad(values: np.ndarray, filler: float) -> Any:
            padded = np.pad(values, (0, padded_length(values.size) - values.size), constant_values=filler)
            return padded if values.dtype == bool else padded.astype(working_dtype())

        return cls(
            curve=curve,
            noise=noise,
            order=order,
            needs_filter=bool(survey_sd.any() or (predictable & ~surveyed).any()),
            survey=pad(np.where(surveyed, series.biomass, 1.0), 1),
            survey_sd=pad(survey_sd, 0),
            surveyed=pad(surveyed, False),
            previous_catch=pad(np.where(predictable, np.roll(series.catch, 1), 0.0), 0),
            predictable=pad(predictable, False),
            years=np.int32(surveyed.size),  # type: ignore[arg-type]
        )

    @property
    def transitions(self) -> int:
        """How many surveys can be predicted from earlier years."""
        return int((np.asarray(self.predictable) & np.asarray(self.surveyed)).sum())

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        """The log likelihood of the curve's parameters and "sigma_g"."""
        return self._with_filter(parameters) if self.needs_filter else self._with_exact_surveys(parameters)

    def predict(self, parameters: Parameters, escapement: Array) -> tuple[Array, Float[Array, " 1"]]:
        """The next stock before noise, and the noise's scale."""
        curve = self.curve(**{name: value for name, value in parameters.items() if name != "sigma_g"})
        return curve(escapement), parameters["sigma_g"][None]

    def _link(self, amount: Array) -> Array:
        return amount if self.noise == "normal" else jnp.log(amount)

    def _unlink(self, linked: Array) -> Array:
        return linked if self.noise == "normal" else jnp.exp(linked)

    def _noise_mean(self, sd: Array) -> Array | float:
        """The mean of the noise on the link scale."""
        return -(sd**2) / 2 if self.noise == "lognormal" else 0.0

    def _taken_before_growth(self, catch: Array) -> Array:
        return catch if self.order == "harvest-first" else jnp.zeros_like(catch)

    def _grow(self, parameters: Parameters, escapement: Array, catch: Array) -> Array:
        """The mean g of next year's stock on the link scale, from an escapement in plain amounts."""
        grown, _ = self.predict(parameters, escapement)
        next_stock = grown - (catch - self._taken_before_growth(catch))
        if self.noise == "normal":
            return next_stock
        return _extended_log(next_stock, escapement) + self._noise_mean(parameters["sigma_g"])

    def _with_exact_surveys(self, parameters: Parameters) -> Float[Array, ""]:
        """Σ log N(y′; g(u), σg²), where each escapement u is known from the survey before."""
        escapement = jnp.roll(self.survey, 1) - self._taken_before_growth(self.previous_catch)
        escapement = jnp.where(self.predictable, escapement, _STAND_IN_ESCAPEMENT)
        log_densities = norm.logpdf(
            self._link(self.survey), self._grow(parameters, escapement, self.previous_catch), parameters["sigma_g"]
        )
        return jnp.where(self.predictable, log_densities, 0).sum()

    def _with_filter(self, parameters: Parameters) -> Float[Array, ""]:
        """Σ log p(y | earlier surveys), by the iterated extended Kalman filter."""
        observations = self._link(self.survey) - self._noise_mean(self.survey_sd)

        def filter_year(t: Int[Array, ""], state: FilterState) -> FilterState:
            prediction = self._iterated_prediction(parameters, state, t, observations[t])
            return self._update(state, prediction, t, observations[t])

        first_year = FilterState(observations[0], self.survey_sd[0] ** 2, jnp.zeros_like(observations[0]))
        return jax.lax.fori_loop(jnp.int32(1), self.years, filter_year, first_year).log_likelihood

    def filtered(self, parameters: Parameters) -> Filtered:
        """Run the same filter through the padding too, and keep its steps."""
        observations = self._link(self.survey) - self._noise_mean(self.survey_sd)

        def filter_year(state: FilterState, t: Int[Array, ""]) -> tuple[FilterState, Filtered]:
            prediction = self._iterated_prediction(parameters, state, t, observations[t])
            residual = (observations[t] - prediction.mean) / jnp.sqrt(prediction.variance + self.survey_sd[t] ** 2)
            return self._update(state, prediction, t, observations[t]), Filtered(state, prediction, residual)

        first_year = FilterState(observations[0], self.survey_sd[0] ** 2, jnp.zeros_like(observations[0]))
        return jax.lax.scan(filter_year, first_year, jnp.arange(1, observations.size + 1))[1]

    def _iterated_prediction(
        self, parameters: Parameters, state: FilterState, t: Int[Array, ""], observation: Float[Array, ""]
    ) -> Prediction:
        """The belief about year t before its survey, from the belief x ~ N(m, P) about the year before.

        When the catch is most of the stock, m says little about the escapement, and growth is far from linear
        across its range. So the linearisation is repeated, at the escapement that best explains both m and the survey.
        """
        catch = self.previous_catch[t]
        taken = self._taken_before_growth(catch)
        survey_variance = self.survey_sd[t] ** 2

        def growth(linked_escapement: Float[Array, ""]) -> Float[Array, ""]:
            return self._grow(parameters, self._unlink(linked_escapement), catch)

        def linearise(_: Int[Array, ""], previous: Prediction) -> Prediction:
            point = previous.next_point
            escapement = self._unlink(point)

            # Near the point ū, x ≈ x̄ + J·(u − ū), where x̄ is the stock that leaves ū and J = dx/du. So
            #     u − ū ~ N(d, V),    d = (m − x̄)/J,    V = P/J².
            stock_slope = 1.0 if self.noise == "normal" else escapement / (escapement + taken)
            offset = (state.mean - self._link(escapement + taken)) / stock_slope
            escapement_variance = state.variance / stock_slope**2

            # With G = dg/du, x′ ≈ g(ū) + G·(u − ū) + σg·ε. So
            #     x′ ~ N(m⁻, P⁻),    m⁻ = g(ū) + G·d,    P⁻ = G²·V + σg².
            grown, growth_slope = jax.jvp(growth, (point,), (jnp.ones_like(point),))
            mean = grown + growth_slope * offset
            variance = growth_slope**2 * escapement_variance + parameters["sigma_g"] ** 2

            # The covariance of u with the survey y′ is G·V, which gives the Gauss-Newton step
            #     E[u − ū | y′] = d + G·V·(y′ − m⁻)/(P⁻ + σm²).
            # It is limited smoothly, since the sampler needs a gradient without jumps.
            innovation = jnp.where(self.surveyed[t], observation - mean, 0)
            step = offset + growth_slope * escapement_variance * innovation / (variance + survey_variance)
            covariance = growth_slope * state.variance / stock_slope
            return Prediction(mean, variance, covariance, point + step * jax.lax.rsqrt(1 + (step / _MAX_STEP) ** 2))

        stock = self._unlink(state.mean)
        first_point = self._link(jnp.maximum(stock - taken, stock / _MAX_DEPLETION))
        initial = Prediction(state.mean, state.variance, state.variance, first_point)  # Only its point is read.
        return jax.lax.fori_loop(0, _LINEARISATIONS, linearise, initial)

    def _update(
        self, state: FilterState, prediction: Prediction, t: Int[Array, ""], observation: Float[Array, ""]
    ) -> FilterState:
        """Condition the prediction N(m⁻, P⁻) on year t's survey y, if it has one."""
        # S = P⁻ + σm²,    gain = P⁻/S,    m = m⁻ + gain·(y − m⁻),    P = (1 − gain)·P⁻,    y ~ N(m⁻, S).
        survey_variance = self.survey_sd[t] ** 2
        innovation_variance = prediction.variance + survey_variance
        gain = jnp.where(self.surveyed[t], prediction.variance / innovation_variance, 0)
        log_density = norm.logpdf(observation, prediction.mean, jnp.sqrt(innovation_variance))
        mean = prediction.mean + gain * (observation - prediction.mean)
        variance = (1 - gain) * prediction.variance

        # A year that cannot be predicted restarts the filter. Under a flat prior on the link scale, x ~ N(y, σm²).
        predictable = self.predictable[t]
        return FilterState(
            mean=jnp.where(predictable, mean, observation),
            variance=jnp.where(predictable, variance, survey_variance),
            log_likelihood=state.log_likelihood + jnp.where(predictable & self.surveyed[t], log_density, 0),
        )
