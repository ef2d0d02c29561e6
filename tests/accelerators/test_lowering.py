"""No accelerator is needed: each kernel is lowered for one, which fails on anything that it could not run."""

import jax
import jax.numpy as jnp
import pytest

from jaxpomdp.numerics import schedule
from tests.accelerators.kernels import KERNELS


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "wide"), [("cuda", True), ("tpu", False)])
@pytest.mark.parametrize("name", KERNELS)
def test_lowers_without_host_callbacks(name, platform, wide):
    with jax.enable_x64(wide), schedule.use(schedule.ACCELERATOR):
        text = jax.export.export(jax.jit(KERNELS[name]), platforms=[platform])(jnp.asarray(0.7)).mlir_module()
    assert not [line for line in text.splitlines() if "custom_call" in line and "callback" in line]
    assert wide or "xf64>" not in text
    if name != "nuts":
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert all("HIGHEST" in line for line in products)
