"""Two published simulators that do not fit a small grid."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpomdp as jp

_AGE = np.arange(1.0, 21)
_LENGTH = 1 - np.exp(-0.23 * _AGE)  # Over the asymptotic length.
_WEIGHT = _LENGTH**3
_VULNERABILITY = 1 / (1 + np.exp(-(_AGE - 5) / 0.5))
_MATURITY = 1 / (1 + np.exp(-0.5 * (_AGE - 6)))
_SURVEYED = 0.7136 * _LENGTH**2.02
_SURVIVAL = 0.86
_BOOM_CHANCE = 0.04875


class Survey(NamedTuple):
    biomass: Any
    mean_weight: Any


class Walleye(jp.Environment):
    """Twenty ages with spasmodic recruitment (Montealegre-Mora and others, arXiv 2412.12400).

    The action is the harvest rate. The reward is the "yield", its power 0.6 ("utility"), or the number of "trophies",
    which are aged 11 or more.
    """

    objective: str = eqx.field(static=True, default="yield")
    low, high = 0.0, 1.0

    def _survey(self, numbers: Any, errors: Any) -> Survey:
        biomass = (_SURVEYED * _WEIGHT) @ numbers
        mean_weight = biomass / jnp.maximum(_SURVEYED @ numbers, jnp.finfo(biomass.dtype).tiny)  # It may die out.
        return Survey(jnp.minimum(biomass, 50) * (1 + 0.1 * errors[0]), mean_weight * (1 + 0.1 * errors[1]))

    def reset(self, key: Any) -> tuple[Any, Survey]:
        size_key, survey_key = jax.random.split(key)
        unfished = _SURVIVAL ** (_AGE - 1) / np.where(_AGE == 20, 1 - _SURVIVAL, 1)
        numbers = unfished * jax.random.uniform(size_key, minval=0.1, maxval=1)
        return numbers, self._survey(numbers, jax.random.normal(survey_key, (2,)))

    def step(self, state: Any, action: Any, key: Any) -> jp.Step:
        normals = jax.random.normal(key, (5,))
        boom, boom_size = jax.scipy.special.ndtr(normals[3:])
        caught = action * _VULNERABILITY * state
        survivors = _SURVIVAL * (state - caught)
        spawners = (_MATURITY * _WEIGHT) @ survivors
        strength = jnp.where(boom < _BOOM_CHANCE, 10 + 20 * boom_size, jnp.exp(0.3 * normals[2]))
        recruits = strength * 2.7036 * spawners / (1 + 2.2530 * spawners)
        numbers = jnp.concatenate([recruits[None], survivors[:-2], survivors[-2:].sum(keepdims=True)])
        rewards = {"yield": _WEIGHT @ caught, "utility": (_WEIGHT @ caught) ** 0.6, "trophies": caught[10:].sum()}
        return jp.Step(numbers, self._survey(survivors, normals[:2]), rewards[self.objective])


class Species(NamedTuple):
    x: Any
    y: Any
    z: Any  # The predator.


class ThreeSpecies(jp.Environment):
    """Two competitors and their predator (Montealegre-Mora and others, 2023). The action is a share of each competitor.

    A year that leaves any species at 0.05 or less ends the run, and earns nothing. With `drift`, X's growth rate falls.
    """

    drift: bool = eqx.field(static=True, default=False)
    low, high = (0.0, 0.0), (1.0, 1.0)

    def reset(self, key: Any) -> tuple[Any, Species]:
        species = Species(*(jnp.array([0.5, 0.5, 0.7]) + 0.02 * jax.random.normal(key, (3,))))
        return {"year": 0, "species": species}, species

    def step(self, state: Any, action: Any, key: Any) -> jp.Step:
        before, noise = state["species"], 0.1 * jax.random.normal(key, (3,))
        x, y, z = (1 - action[0]) * before.x, (1 - action[1]) * before.y, before.z
        rate = jnp.maximum(1 - state["year"] / 200, 0.5) if self.drift else 1
        after = Species(
            x + rate * x * (1 - x) - 0.30 * z * x**2 / (0.09 + x**2) - 0.1 * x * y + x * noise[0],
            y + y * (1 - y) - 0.33 * z * y**2 / (0.09 + y**2) - 0.1 * x * y + y * noise[1],
            z + z * (0.1 * (x + 1.1 * y) - 0.1) + z * noise[2],
        )
        done = jnp.stack(after).min() <= 0.05
        reward = jnp.where(done, 0, action[0] * before.x + action[1] * before.y)
        return jp.Step({"year": state["year"] + 1, "species": after}, after, reward, done)
