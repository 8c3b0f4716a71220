"""Small sweeps, and ways to plant results in them."""

import numpy as np
import pytest
import xarray as xr

import jaxdg as dg

# RGL drops item 0 in about one run of eleven, so its runs have few different results.
FEW_OUTCOMES = dg.Problem(dg.Table([0, 1, 0.6, 0.5]), dg.Gaussian(0.1))


def sweep(seed=0):
    return dg.sweep({"a": FEW_OUTCOMES}, "rgl", 1e9, 256, seed)


@pytest.fixture(scope="module")
def data():
    return sweep()


def with_regrets(data, **policies):
    """Returns a sweep in which these policies had these regrets."""
    parts = [
        data.assign(regret=0 * data["regret"] + np.resize(x, 256)).assign_coords(policy=[name])
        for name, x in policies.items()
    ]
    return xr.concat(parts, "policy")


def with_pairing(data, paired=True):
    return data.assign_coords(seed_paired=data["seed_paired"].variable | paired)


@pytest.fixture(scope="module")
def close_rivals(data):
    """Paired runs in which a beats b by 1, with a spread of 100 that they share."""
    random = np.random.default_rng(1)
    shared = random.normal(1000, 100, 256)
    return with_pairing(with_regrets(data, a=shared, b=shared + random.normal(1, 1, 256)))


def cells(data, **options):
    """Returns the first row of a table, without its instance and horizon."""
    row = dg.latex_table(data, **options).splitlines()[4].removesuffix(r" \\")
    _, _, *numbers = row.split(" & ")
    return numbers


def planted(regret, horizons=(10**6,), paired=False):
    """Returns a dataset with regrets [instance, policy, horizon, seed], of policies a, b, …"""
    dims, (instances, policies, _, seeds) = ("instance", "policy", "horizon", "seed"), regret.shape
    coordinates = {
        "instance": np.array([str(i) for i in range(instances)], object),
        "policy": np.array(list("abcdefgh"[:policies]), object),
        "horizon": np.array(horizons, np.int64),
        "seed": np.arange(seeds),
    }
    coordinates |= {"engine": "step", "optimum": 2.0, "optimum_source": "exact", "d": 1}
    variables = {"regret": (dims, regret), "done": (dims, np.ones(regret.shape, bool))}
    return xr.Dataset(variables, coordinates | {"seed_root": 0, "seed_paired": paired})
