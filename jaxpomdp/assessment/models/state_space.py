"""The state-space model of a stock with relative indices, and draws of its trajectory given the parameters.

With x the log biomass at the start of each year, ψ the starting depletion and C the catch,

    x₁ = log(ψ·K) + η,        x′ = g(x, C) + η,        η ~ N(0, σg²)

where g is the logarithm of what the growth curve and the catch leave. A trajectory on which a catch exceeds the stock
has no probability. `observation.py` says how x is observed.

A trajectory is drawn forwards through these exact dynamics, with each year's noise tilted towards the data of that and
all later years. The tilt comes from a *guide*: a Gaussian approximation to the likelihood of those data, found by
linearising about the most probable trajectory. The ratio of the model's density to the draw's own is an unbiased
estimate of the likelihood. So a sampler that uses it is exact, and a rough guide costs only time.

Every function takes many draws of the parameters at once, along the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.observation import ObservationModel, padded
from jaxpomdp.assessment.series import Series
from jaxpomdp.numerics.small_matrices import downdated_cholesky, solve_lower, solve_upper

# Where a catch is unknown the curve says nothing, so log biomass takes a random step with this standard deviation
# on top of the process noise. The manual quotes it.
UNKNOWN_CATCH_SD = 0.3

# These shape the guide, so they change how well the chains mix but not what they sample.
_TAIL_STRETCH = 0.8
_LINEARISATIONS = 3  # Before the catchabilities are drawn.
_MAX_FIRST_FALL = 0.1  # In log biomass, each year.
_MAX_MOVE = 1.0  # How far a year's log biomass may move from one linearisation to the next.

# These find u_msy to within about 1%, which is ample for a prior.
_COARSE_DEPLETIONS = np.linspace(0.02, 0.98, 25)
_PEAK_SHARPNESS = 50

Path = Float[Array, "year draw"]  # Log biomass at the start of each year, and of the year after the last.
ByDraw = Float[Array, " draw"]


class Unknowns(NamedTuple):
    """Draws of everything but the trajectory and the diffuse catchabilities."""

    growth: Parameters  # The curve's own, of which "K" is the carrying capacity.
    sigma_g: ByDraw
    depletion: ByDraw
    log_q: Float[Array, "series draw"]  # Zero where it is diffuse.
    tau: Float[Array, "series draw"]


class Trajectories(NamedTuple):
    """A trajectory for each draw of the parameters."""

    log_biomass: Path
    log_q: Float[Array, "series draw"]
    log_weight: ByDraw  # The estimate of the log likelihood, up to a constant.


class _Potential(NamedTuple):
    """Minus the log likelihood of the data from some year on, as a quadratic in that year's deviation δ from the
    reference path, and in the diffuse log catchabilities v:  ½·a·δ² + δ·bᵀv − c·δ + ½·vᵀQv − dᵀv.

    Q is diag(`diagonal`), less the term b·bᵀ·σ²/(1 + a·σ²) of each year whose noise has been integrated out. Those
    terms are taken off only when Q is factorised.
    """

    a: ByDraw
    b: Float[Array, "series draw"]
    c: ByDraw
    diagonal: Float[Array, "series draw"]
    d: Float[Array, "series draw"]


class _Guide(NamedTuple):
    """Each year's `_Potential`, so far as it bears on δ; and that of all the data, which bears on v alone."""

    a: Float[Array, "year draw"]
    b: Float[Array, "year series draw"]
    c: Float[Array, "year draw"]
    slope: Float[Array, "year draw"]  # Before noise, next year's deviation is slope·δ + offset.
    offset: Float[Array, "year draw"]
    whole: _Potential


class _Step(NamedTuple):
    """A path that is improved up to some year."""

    path: Path
    expected: ByDraw  # That year's deviation, before its noise.


class _Walk(NamedTuple):
    """Trajectories that are drawn up to some year."""

    path: Path
    expected: ByDraw  # That year's log biomass, before its noise.
    log_weight: ByDraw


def _back_through_noise(later: _Potential, variance: ByDraw) -> _Potential:
    """Integrate out the noise in δ = m + η, which leaves a potential in the mean m."""
    a, b, c, diagonal, d = later
    shrink = 1 / (1 + a * variance)
    return _Potential(shrink * a, shrink * b, shrink * c, diagonal, d - variance * shrink * c * b)


def _back_through_growth(later: _Potential, slope: ByDraw, offset: ByDraw) -> _Potential:
    """Substitute m = slope·δ + offset, which gives a potential in the deviation δ of the year before."""
    a, b, c, diagonal, d = later
    return _Potential(slope**2 * a, slope * b, slope * (c - a * offset), diagonal, d - offset * b)


class StateSpace(eqx.Module):
    """One stock's catches and observations, with the form of its growth. Amounts are in the data's units."""

    curve: Callable[..., Callable[[Array], Array]] = eqx.field(static=True)  # Makes f from its parameters.
    order: str = eqx.field(static=True)
    observation: ObservationModel
    catch: Float[Array, " year"]
    catch_known: Bool[Array, " year"]
    years: Int[Array, ""]  # Before padding.

    @classmethod
    def of(cls, series: Series, curve: Callable[..., Any], order: str, observation: ObservationModel) -> Self:
        """Lay a series out for the sampler, on the host."""
        catch, known = padded(np.nan_to_num(series.catch)), padded(~np.isnan(series.catch))
        return cls(curve, order, observation, catch, known, np.int32(series.year.size))  # type: ignore[arg-type]

    def next_stock(self, unknowns: Unknowns, year: Any, log_stock: ByDraw) -> ByDraw:
        """Next year's biomass before noise. If the catch cannot be taken, it is the shortfall, with a minus sign."""
        grow = self.curve(**unknowns.growth)
        stock, catch = jnp.exp(log_stock), self.catch[year]
        if self.order == "harvest-first":
            left = grow(jnp.maximum(stock - catch, 0)) + jnp.minimum(stock - catch, 0)
        else:
            left = grow(stock) - catch
        return jnp.where(self.catch_known[year], left, stock)

    def process_variance(self, unknowns: Unknowns, year: Any) -> ByDraw:
        """Of the noise on arriving in a year."""
        after_unknown_catch = (year > 0) & ~self.catch_known[year - 1]
        return unknowns.sigma_g**2 + after_unknown_catch * UNKNOWN_CATCH_SD**2

    def draw(
        self, unknowns: Unknowns, state_noise: Path, catchability_noise: Float[Array, "series draw"]
    ) -> Trajectories:
        """Trajectories from standard normal noise. With none, they are the most probable, with Laplace's weight."""

        def towards_mode(_: Array, path: Path) -> Path:
            guide = self._guide(unknowns, path)
            v, _ = self._catchabilities(unknowns, guide, jnp.zeros_like(catchability_noise))
            return self._improved(unknowns, path, guide, v)

        path = jax.lax.fori_loop(0, _LINEARISATIONS, towards_mode, self._first_path(unknowns))
        guide = self._guide(unknowns, path)
        v, log_density = self._catchabilities(unknowns, guide, catchability_noise)
        # The catchabilities set the level of the whole trajectory, so the guide is made again for those drawn.
        path = self._improved(unknowns, path, guide, v)
        walk = self._walk(unknowns, path, self._guide(unknowns, path), v, state_noise)
        log_weight = walk.log_weight - log_density
        log_q = unknowns.log_q + v + self.observation.centre[:, None]
        return Trajectories(walk.path, log_q, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight))

    def log_fishing_pressure(self, unknowns: Unknowns, path: Path) -> ByDraw:
        """Σ C·log(u/u_msy) / Σ C, for the harvest rate u = C/B of each year."""
        size = _COARSE_DEPLETIONS.astype(path.dtype)[:, None] * unknowns.growth["K"]
        grow = self.curve(**unknowns.growth)
        # The peak of the surplus is found as a mean with sharp weights, which is smooth in the parameters.
        weight = jax.nn.softmax(_PEAK_SHARPNESS * jnp.log(jnp.maximum(grow(size) - size, 0)), axis=0)
        best = (weight * size).sum(0)
        u_msy = (grow(best) - best) / (grow(best) if self.order == "harvest-first" else best)
        share = self.catch / self.catch.sum()
        return xlogy(share, self.catch).sum() - (share[:, None] * path).sum(0) - jnp.log(u_msy)

    def _noise_mean(self, unknowns: Unknowns) -> ByDraw | float:
        return -(unknowns.sigma_g**2) / 2 if self.observation.mean_one else 0.0

    def _first_mean(self, unknowns: Unknowns) -> ByDraw:
        return jnp.log(unknowns.depletion * unknowns.growth["K"]) + self._noise_mean(unknowns)

    def _first_path(self, unknowns: Unknowns) -> Path:
        """It follows the curve until the first observation, though never into a crash; and then the data's trend."""

        def step(year: Array, path: Path) -> Path:
            trend = self.observation.trend[year]
            by_curve = jnp.fmax(jnp.log(self.next_stock(unknowns, year, path[year])), path[year] - _MAX_FIRST_FALL)
            return path.at[year + 1].set(jnp.where(jnp.isnan(trend), by_curve, path[year] + trend))

        return jax.lax.fori_loop(0, self.years, step, jnp.tile(self._first_mean(unknowns), (self.catch.size, 1)))

    def _softened_growth(self, unknowns: Unknowns, year: Array, log_stock: ByDraw, reference: ByDraw) -> ByDraw:
        """g(x), continued along a tangent well below next year's reference, so that it is finite for any catch."""
        floor = reference - _MAX_MOVE
        ratio = self.next_stock(unknowns, year, log_stock) * jnp.exp(-floor)
        return floor + jnp.log(jnp.maximum(ratio, 1)) + jnp.minimum(ratio - 1, 0)

    def _guide(self, unknowns: Unknowns, path: Path) -> _Guide:
        """Linearise about a path, and gather the data's information backwards from the last year."""
        diffuse = self.observation.diffuse[:, None]

        def step_back(done: Array, guide: _Guide) -> _Guide:
            year = self.years - 1 - done
            grown, slope = jax.jvp(
                lambda x: self._softened_growth(unknowns, year, x, path[year + 1]),
                (path[year],),
                (jnp.ones_like(path[year]),),
            )
            offset = grown + self._noise_mean(unknowns) - path[year + 1]
            later = _back_through_noise(guide.whole, self.process_variance(unknowns, year + 1))
            a, b, c, diagonal, d = _back_through_growth(later, slope, offset)

            # Each observation adds ½·weight·(residual − v − loading·δ)².
            log_stock, weight, timing = self.observation.readings(year, unknowns.log_q, unknowns.tau)
            residual = log_stock - (1 - timing) * path[year] - timing * grown
            loading = 1 - timing + timing * slope
            now = _Potential(
                a=a + (weight * loading**2).sum(0),
                b=b + diffuse * weight * loading,
                c=c + (weight * loading * residual).sum(0),
                diagonal=diagonal + diffuse * weight,
                d=d + diffuse * weight * residual,
            )
            return _Guide(
                a=guide.a.at[year].set(now.a),
                b=guide.b.at[year].set(now.b),
                c=guide.c.at[year].set(now.c),
                slope=guide.slope.at[year].set(slope),
                offset=guide.offset.at[year].set(offset),
                whole=now,
            )

        # A catchability that no observation bears on gets a standard normal v, which cancels from the weight.
        idle = ~self.observation.informed
        by_series = jnp.zeros_like(unknowns.tau)
        no_data = _Potential(by_series[0], by_series, by_series[0], idle[:, None] + by_series, by_series)
        by_year = jnp.zeros_like(path)
        empty = _Guide(by_year, by_year[:, None] + by_series, by_year, by_year, by_year, no_data)
        guide = jax.lax.fori_loop(0, self.years, step_back, empty)
        first = _back_through_noise(guide.whole, unknowns.sigma_g**2)
        return guide._replace(whole=_back_through_growth(first, by_series[0], self._first_mean(unknowns) - path[0]))

    def _catchabilities(
        self, unknowns: Unknowns, guide: _Guide, noise: Float[Array, "series draw"]
    ) -> tuple[Float[Array, "series draw"], ByDraw]:
        """Draw v from about N(Q⁻¹d, Q⁻¹), and give its log density. With Q = L·Lᵀ, v = L⁻ᵀ·(L⁻¹d + noise).

        The data tell the differences among the v well, but their sum, which sets the stock's level, has long and uneven
        tails. So the noise's component s in that direction, L⁻¹·1, is stretched to sinh(k·s)/k.
        """
        active = self.observation.informed[:, None]
        variance = jax.vmap(lambda year: self.process_variance(unknowns, year))(jnp.arange(self.catch.size))
        root = downdated_cholesky(guide.whole.diagonal, guide.b, variance / (1 + guide.a * variance), self.years)
        direction = solve_lower(root, active * jnp.ones_like(noise))
        direction /= jnp.sqrt((direction**2).sum(0) + ~active.any())
        noise = active * noise
        s = (direction * noise).sum(0)
        stretched = noise + direction * (jnp.sinh(_TAIL_STRETCH * s) / _TAIL_STRETCH - s)
        v = solve_upper(root, solve_lower(root, guide.whole.d) + stretched)
        log_volume = jnp.log(jnp.diagonal(root)).sum(-1) - jnp.log(jnp.cosh(_TAIL_STRETCH * s))
        return v, log_volume - (noise**2).sum(0) / 2

    def _improved(self, unknowns: Unknowns, path: Path, guide: _Guide, v: Float[Array, "series draw"]) -> Path:
        """A Gauss-Newton step: the most probable trajectory of the linearised model, given v."""

        def step(year: Array, state: _Step) -> _Step:
            variance = self.process_variance(unknowns, year)
            pull = guide.c[year] - (guide.b[year] * v).sum(0)
            deviation = (state.expected + variance * pull) / (1 + guide.a[year] * variance)
            moved = state.path.at[year].add(jnp.clip(deviation, -_MAX_MOVE, _MAX_MOVE))
            return _Step(moved, guide.slope[year] * deviation + guide.offset[year])

        return jax.lax.fori_loop(0, self.years + 1, step, _Step(path, self._first_mean(unknowns) - path[0])).path

    def _walk(
        self, unknowns: Unknowns, reference: Path, guide: _Guide, v: Float[Array, "series draw"], noise: Path
    ) -> _Walk:
        """Draw trajectories through the exact dynamics, given v, and weigh them."""

        def step(year: Array, walk: _Walk) -> _Walk:
            # With x = expected + σ·z, the density of z times exp(−potential) is normal with the variance 1/(1 + a·σ²).
            sd = jnp.sqrt(self.process_variance(unknowns, year))
            shrink = 1 / (1 + guide.a[year] * sd**2)
            pull = guide.c[year] - (guide.b[year] * v).sum(0) - guide.a[year] * (walk.expected - reference[year])
            z = sd * shrink * pull + jnp.sqrt(shrink) * noise[year]
            x = walk.expected + sd * z
            log_noise_ratio = (jnp.log(shrink) + noise[year] ** 2 - z**2) / 2

            grown = jnp.log(self.next_stock(unknowns, year, x))  # NaN if the catch cannot be taken.
            log_stock, weight, timing = self.observation.readings(year, unknowns.log_q, unknowns.tau)
            residual = log_stock - v - (1 - timing) * x - timing * grown
            log_fit = (jnp.log(jnp.where(weight > 0, weight, 1)) - weight * residual**2).sum(0) / 2
            log_weight = walk.log_weight + log_noise_ratio + log_fit
            return _Walk(walk.path.at[year].set(x), grown + self._noise_mean(unknowns), log_weight)

        start = _Walk(reference, self._first_mean(unknowns), jnp.zeros_like(reference[0]))
        return jax.lax.fori_loop(0, self.years + 1, step, start)
