import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from support import FAMILIES

import jaxdg as dg

long = pytest.mark.long


@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[long] * (x != "directed-cut")) for x in FAMILIES]
)
def test_every_family_passes_its_own_check(family):
    dg.check_function(dg.random_functions(family, 9, 1)[0])


@long
@pytest.mark.parametrize("family", [dg.Coverage, dg.FacilityLocation, dg.ConcaveOverModular])
def test_ragged_rows_sums_and_reorderings_pass_it_too(family):
    rng = np.random.default_rng(0)
    rows = rng.random((500, 40)) * (rng.random((500, 40)) < 0.03)
    rows[3] = rng.random(40)
    f = family(scipy.sparse.csr_array(rows > 0 if family is dg.Coverage else rows))
    assert jax.tree.leaves(f)[0].ndim == 1
    dg.check_function((0.5 * f + dg.Modular(rng.normal(size=40))).reorder(rng.permutation(40)))


class NoisyOr(dg.SetFunction):
    """1 - Π(1 - chance), with every shortcut, and one planted fault."""

    def __init__(self, fault=None):
        self.d, self.chances, self.fault = 3, np.array([0.2, 0.5, 0.7]), fault

    def value(self, mask):
        return 1 - jnp.prod(1 - self.chances * mask)

    def mean_gains(self, order):
        return Missed(self.chances, self.fault)

    def maximiser(self):
        return jnp.arange(3) >= (self.fault == "maximiser")

    def upper_bound(self):
        return 0.8 if self.fault == "upper_bound" else 1.0

    def project(self):
        moved = NoisyOr(self.fault)
        moved.chances = self.chances if self.fault == "project" else jnp.clip(self.chances, 0, 1)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(moved))


class Missed(dg.LocalGains):
    def __init__(self, chances, fault):
        self.chances, self.fault = chances, fault

    def start(self):
        return jnp.zeros(3), jnp.ones(3)

    def gains(self, memo, item):
        x, y = (jnp.prod(1 - self.chances * z.at[item].set(0)) * self.chances[item] for z in memo)
        return {"gains": (x, -x), "count": x, "shape": (x[None], y)}.get(self.fault, (x, -y))

    def settle(self, memo, item, p):
        p = {"settle": jnp.round(p), "clip": jnp.clip(p, 0, 1)}.get(self.fault, p)
        memo = tuple(z.at[item].set(p) for z in memo)
        return memo[:1] if self.fault == "memo" else memo


def skewed(name):
    class Skewed(dg.Cut):
        def mean_gains(self, order):
            right, wrong = super().mean_gains(order), dg.LocalGains()
            for hook in ("start", "gains", "settle", "moments", "total_moments"):
                setattr(wrong, hook, getattr(right, hook))
            setattr(
                wrong, name, lambda *x: [*(found := getattr(right, name)(*x))[:-1], 2 * found[-1]]
            )
            return wrong

    return Skewed(np.ones((4, 4)))


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (NoisyOr("gains"), "mean_gains gives β"),
        (NoisyOr("settle"), "mean_gains gives α"),
        (NoisyOr("clip"), r"just outside \[0, 1\]"),
        (NoisyOr("count"), "Missed.gains must return 2 values"),
        (NoisyOr("shape"), r"Missed.gains must return float\[\], not float64\[1\]"),
        (NoisyOr("memo"), "Missed.settle must keep the shapes"),
        (NoisyOr("maximiser"), "maximiser gives a set worth"),
        (NoisyOr("upper_bound"), "upper_bound gives 0.8"),
        (NoisyOr("project"), "after project"),
        (skewed("moments"), "moments gives a wrong"),
        (skewed("total_moments"), "total_moments gives a wrong"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_function_catches_a_fault_in_each_hook(f, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_function(f)


def test_a_users_fast_family_passes():
    dg.check_function(NoisyOr())


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (dg.FromCallable(lambda m: m.sum() ** 2, 3), "not submodular"),
        (dg.FromCallable(lambda m: m.sum() - 1, 3), "negative"),
        (dg.FromCallable(lambda m: m.sum() ** 0.5, 3, lambda x: x.sum() ** 0.5), "mean gives"),
    ],
)
def test_check_function_catches_faults(f, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_function(f)
