"""Small environments whose best policies are known."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpomdp as jp


class Pond(jp.Environment):
    """Logistic growth with noise, seen exactly. The best escapement is (1 + r − 1/γ)/2r, by Reed's theorem."""

    r: float = 0.8
    sd: float = 0.1
    low, high = 0.0, 3.0

    def reset(self, key):
        return 1, 1

    def step(self, stock, quota, key):
        left = stock - jnp.minimum(quota, stock)
        grown = (left + self.r * left * (1 - left)) * jnp.exp(self.sd * jax.random.normal(key) - self.sd**2 / 2)
        return jp.Step(grown, grown, reward=stock - left, cost=left < 0.3)


class Ledge(jp.Environment):
    """A year pays the action a, unless a + noise passes 1, which ends the run with a fine."""

    fine: float = 0.0

    def reset(self, key):
        return 0.0, 0.0

    def step(self, state, action, key):
        reach = action + 0.2 * jax.random.normal(key)
        done = jnp.stack([reach, -1 - reach]).max() > 1
        return jp.Step(state, state, jnp.where(done, -self.fine, action), done)


class Gamble(jp.Environment):
    """A year pays a − a² and a normal noise, and costs 1 with the chance a."""

    def reset(self, key):
        return 0.0, 0.0

    def step(self, state, action, key):
        noise_key, cost_key = jax.random.split(key)
        reward = action - action**2 + 0.1 * jax.random.normal(noise_key)
        return jp.Step(state, state, reward, cost=jax.random.bernoulli(cost_key, action))


class Doors(jp.Environment):
    """The door that pays is shown in the first year alone."""

    actions = 3

    def reset(self, key):
        door = jax.random.randint(key, (), 0, 3)
        return door, jax.nn.one_hot(door, 3)

    def step(self, door, action, key):
        return jp.Step(door, jnp.zeros(3), action == door)


class Constant(eqx.Module):
    level: float

    def __call__(self, observation, memory):
        return self.level, memory
