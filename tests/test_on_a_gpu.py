"""What only a real GPU can show. Without one, these tests skip.

The rest of the suite also runs on a GPU where that is JAX's default device.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import golden_problem, python

import jaxdg as dg

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
WEIGHTS = np.random.default_rng(0).random((64, 32)).astype(np.float32)


class Network(dg.SetFunction):
    """A user's monotone function of 32 items, with a matrix product in 32 bits."""

    d = 32

    def value(self, mask):
        return jnp.sqrt(WEIGHTS @ mask.astype(jnp.float32)).sum()


@pytest.mark.filterwarnings("error")
def test_a_product_in_32_bits_gives_the_regret_that_it_does_on_a_cpu():
    problem = dg.Problem(Network(), dg.Gaussian(0.0), max_size=1)
    on_gpu, on_cpu = (
        dg.sweep(problem, "etcg", 1e15, 256, device=device)["regret"] for device in ("gpu", "cpu")
    )
    xr.testing.assert_allclose(on_gpu, on_cpu, rtol=2e-6)


@pytest.mark.parametrize("engine", ["leap", "batch", "step"])
def test_a_store_that_a_cpu_began_ends_on_a_gpu_with_the_same_numbers(engine, tmp_path):
    def sweep(seeds, **options):
        problem = golden_problem("directed-cut-5")
        horizon = 1e12 if engine == "leap" else 2000
        return dg.sweep(problem, "settled-dg-etc", horizon, seeds, engine=engine, **options)

    sweep(32, device="cpu", out=tmp_path)
    both, on_cpu = sweep(64, device="gpu", out=tmp_path), sweep(64, device="cpu")
    xr.testing.assert_allclose(both, on_cpu, rtol=1e-9)


def test_a_problem_and_a_sweep_on_the_cpu_take_no_memory_on_the_gpu():
    done = python(
        "import jax, jaxdg as dg;"
        "problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), optimum=1.5, c=2);"
        "dg.sweep(problem, 'rgl', 1e9, 4, device='cpu');"
        "print(jax.devices()[0].memory_stats()['pool_bytes'])"
    )
    assert done.stdout == "0\n", done.stdout + done.stderr
