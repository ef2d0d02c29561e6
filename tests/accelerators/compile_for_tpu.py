"""Compile every kernel with the real TPU compiler, which needs no TPU, and print its memory. See `make tpu`."""

import socket
import sys
import time

import jax
import jax.numpy as jnp
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

import jaxpomdp as jp
from experiments.models import paradox
from jaxpomdp.numerics import schedule
from tests.accelerators.kernels import KERNELS, lockstep_sweep


def simulated_headline(r):
    solution = jp.solve(paradox(r=r), max_iterations=1)
    return jp.simulate(solution.problem, solution, replicates=10_000, years=100).value


AT_FULL_SIZE = {
    "headline solve": lambda r: jp.solve(paradox(r=r), tolerance=2e-3).lower,
    "headline gradient": jax.grad(lambda r: jp.solve(paradox(r=r), tolerance=2e-3).lower),
    "headline, general solver": lambda r: jp.solve(paradox(r=r), method="general").lower,
    "headline sweep of 64": lambda r: lockstep_sweep(r, lambda r: paradox(r=r), 64),
    "headline, 10,000 replicates": simulated_headline,
}


def main(names):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("libtpu may ask a cloud's metadata server about its host, so run this with no network: make tpu")
    device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    argument = jax.ShapeDtypeStruct((), jnp.float32, sharding=SingleDeviceSharding(device))
    kernels, failed = AT_FULL_SIZE | KERNELS, []
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    print("| Kernel | Compiling, s | Temporaries, MB | Code, MB |\n|---|---|---|---|")
    for name in names or kernels:
        with schedule.use(schedule.ACCELERATOR):
            lowered = jax.jit(kernels[name]).lower(argument)
        began = time.perf_counter()
        try:
            memory = lowered.compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:
            failed.append(f"{name}: {error}")
            continue
        sizes = (f"{size / 1e6:,.0f}" for size in (memory.temp_size_in_bytes, memory.generated_code_size_in_bytes))
        print(f"| {name} | {time.perf_counter() - began:.0f} | {' | '.join(sizes)} |", flush=True)
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
