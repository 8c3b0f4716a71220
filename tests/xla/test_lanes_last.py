"""With the lanes last, any code gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FAMILIES

import jaxdg as dg
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.xla.lanes_last import with_lanes_last

D = 11  # As many as one case has lanes, so that an axis can be mistaken for another.
RNG = np.random.default_rng(0)
SQUARE, ENDS = RNG.normal(size=(D, D)), RNG.integers(D, size=(2, 70))
KEYS = jax.random.split(jax.random.key(0), 2)
FUNCTIONS = {
    "edges": lambda m, w: jnp.sum(m[ENDS[0]] != m[ENDS[1]]) * w[0, 0],
    "a table of ends": lambda m, w: m[ENDS].any(axis=0).sum() + m[ENDS].all(axis=1).sum(),
    "indices out of range": lambda m, w: (m * w[0]).at[ENDS + 3].get(fill_value=7.0).sum(),
    "columns": lambda m, w: (w * m[None])[:, ENDS[0, :5]].max(axis=0).prod(),
    "rows by row": lambda m, w: jnp.take_along_axis(w * m[:, None], ENDS.T[:D], axis=1).sum(),
    "each lane's own index": lambda m, w: w[m.argmax(), m.sum() % D],
    "a product of matrices": lambda m, w: jnp.tanh(w @ m).sum() + m @ w @ ~m,
    "two axes at once": lambda m, w: jnp.where(m[:, None] & ~m[None], w, 1).min(),
    "an empty sum": lambda m, w: (m * w[0])[:0].sum() + m[3],
    "rearranged": lambda m, w: (jnp.pad(m, (1, 0)).reshape(3, 4)[1:].T * w[:4, :2]).sum(),
    "a scatter": lambda m, w: jnp.sqrt(jnp.zeros(D).at[ENDS[0]].add(m[ENDS[1]])).sum(),
    "sorted": lambda m, w: jnp.sort(m * w[1]).cumsum()[-3],
    "own derivatives": lambda m, w: jax.nn.softplus(jax.nn.relu(m - w[0])).sum(),
    "32 bits": lambda m, w: jnp.clip(m.astype(jnp.float32) * 0.25 + 2, 0, 2.125).sum(),
    "powers": lambda m, w: (m + 0.5).sum() ** m.sum() / (m.sum() + 1.0) ** 2,
    "a branch": lambda m, w: jax.lax.cond(m[0], lambda: w[0] @ m, lambda: -w[1, 1]),
    "a loop": lambda m, w: jax.lax.fori_loop(0, D, lambda j, x: x / 2 + m[j] * w[j, 0], 0.0),
    "random keys": lambda m, w: jax.random.uniform(jnp.where(m[0], KEYS[0], KEYS[1])),
    "NaN": lambda m, w: jnp.where(m, w[0], jnp.where(m[0], 0, jnp.nan)).max(),
    "16 bits": lambda m, w: jax.lax.reduce_sum((w * m[None]).astype(jnp.bfloat16), (0, 1)) * 1.0,
    "a mutable array": lambda m, w: doubled_first(jax.new_ref(m * w[0])).sum(),
    "a constant": lambda m, w: w[2].sum(),
    "a callback": lambda m, w: jax.pure_callback(
        lambda x: np.float32(np.sum(x)), jnp.float32(0), m, vmap_method="sequential"
    ),
}


def doubled_first(ref):
    ref[0] *= 2
    return ref[...]


def assert_as_vmap(function, transform, *arguments):
    def last(mask, data):
        return with_lanes_last(lambda mask: function(mask, data), mask)

    found, right = jax.jit(lambda *x: (transform(last)(*x), transform(function)(*x)))(*arguments)
    assert found.dtype == right.dtype and found.shape == right.shape
    np.testing.assert_allclose(found.astype(float), right.astype(float), rtol=1e-12)


def random_masks(*lanes):
    return np.random.default_rng(1).random((*lanes, D)) < 0.5


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_users_function(name):
    assert_as_vmap(FUNCTIONS[name], lambda f: jax.vmap(f, (0, None)), random_masks(D), SQUARE)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0)])
@pytest.mark.parametrize("name", ["columns", "two axes at once", "a constant"])
def test_each_lane_with_its_own_instance(name, axes):
    masks = random_masks() if axes[0] is None else random_masks(D)
    instances = np.random.default_rng(2).normal(size=(D, D, D))
    assert_as_vmap(FUNCTIONS[name], lambda f: jax.vmap(f, axes), masks, instances)


def test_instances_by_seeds():
    def twice(function):
        return jax.vmap(jax.vmap(function, (0, None)))

    assert_as_vmap(FUNCTIONS["columns"], twice, random_masks(2, 3), np.stack([SQUARE, -SQUARE]))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_built_in_family(family):
    (f,) = dg.random_functions(family, D, 1)
    each_lane = lambda function: jax.vmap(function, (0, None))  # noqa: E731
    assert_as_vmap(lambda mask, f: as_arrays(f)(mask), each_lane, random_masks(5), f)


def test_a_sum_does_not_depend_on_the_number_of_lanes():
    def total(mask):
        return with_lanes_last(lambda m: (m[None] * SQUARE).sum(), mask)

    masks = random_masks(40)
    one, all_lanes = (jax.jit(jax.vmap(total))(x) for x in (masks[:1], masks))
    assert one[0] == all_lanes[0]


def test_an_end_of_an_edge_is_read_as_one_row_for_all_lanes():
    def cut(mask):
        return with_lanes_last(lambda m: FUNCTIONS["edges"](m, SQUARE), mask)

    program = jax.jit(jax.vmap(cut)).trace(random_masks(40)).lower(lowering_platforms=("cpu",))
    assert "70x40xi1" in program.as_text() and "40x70xi1" not in program.as_text()
