"""The exponent of a regret's growth."""

import numpy as np
import pytest
import scipy.stats
from examples.results import planted

import jaxdg as dg

T = np.array([1e6, 1e8, 1e9, 1e12])


def fit(means, noise=0.01, seeds=12, **options):
    """Fits means [instance, horizon], with runs that spread by a share of them."""
    spread = np.random.default_rng(0).normal(1, noise, (len(means), 1, len(T), seeds))
    return dg.fit_exponent(planted(np.array(means)[:, None, :, None] * spread, T), **options)


def assert_covers(table, true):
    covered = int(((table["ci_low"] < true) & (true < table["ci_high"])).sum())
    assert scipy.stats.binomtest(covered, len(table), 0.8).pvalue > 1e-4


def test_the_interval_over_seeds_covers_and_a_power_is_seldom_flagged():
    table = fit([3 * T**0.5] * 1500, np.array([[0.3], [0.1], [0.1], [0.05]]), 5, confidence=0.8)
    assert_covers(table, 0.5)
    assert table["flag"].str.contains("no power").mean() < 0.01


def test_the_interval_over_instances_covers():
    random = np.random.default_rng(1)
    slopes = random.normal(0.6, 0.1, (5, 1000, 1, 1))  # Each of many policies is one study.
    data = planted(T[:, None] ** slopes[:, :1] * np.ones(2), T).isel(policy=[0] * 1000)
    data["regret"][...] = T[:, None] ** slopes * random.lognormal(0, 0.3, data["regret"].shape)
    assert_covers(dg.fit_exponent(data, pool="instance", confidence=0.8), 0.6)


def test_it_says_when_the_growth_is_no_power():
    laws = [T ** (2 / 3) * np.log(T) ** (1 / 3), np.log(T), np.minimum(T, 1e9), np.log(T) ** 2]
    flags = fit(laws, noise=1e-3)["flag"].tolist()
    assert flags[:2] == ["", "no power: it grows as log T"]
    assert flags[2].startswith("no power: the slope goes from 1 to ") and "no power" in flags[3]
    assert "no power" in fit(np.outer([1, 50], laws[2]), pool="instance")["flag"].item()
    assert fit([T], since=1e9)["flag"].item() == "two horizons cannot show whether it is a power"
    assert fit([50 + np.log(T)])["flag"].item() == "no power: it grows more slowly than log T"


def test_it_says_what_it_left_out():
    means = [T, T**0.5, [1, 1, -1, 1] * T**0.8, [0, 1, 1, 1] * T]
    table = fit(means, noise=0)
    np.testing.assert_allclose(table["exponent"], [1, 0.5, 0.8, 1])
    assert table["left_out"][2] == "T = 1e9: no positive, finite mean"
    assert table["ci_low"].isna().all() and set(table["flag"]) == {"all runs equal"}
    row = fit(means, noise=0, pool="instance", since=1e7).iloc[0]
    assert (row["instances"], row["first_horizon"], row["horizons"]) == (3, 1e8, 3)
    assert row["exponent"] == pytest.approx(2.5 / 3) and row["left_out"].startswith(
        "1 instance ('2')"
    )
    with pytest.raises(ValueError, match="two horizons"):
        fit(means, since=1e10)


def test_it_says_when_runs_ended_alike_or_have_no_value():
    data = dg.sweep(dg.Problem(dg.Table([0, 1])), ["dg-etc", "rgl"], [1e9, 1e12], 8)
    assert dg.fit_exponent(data)["endings"].tolist() == ["all alike"] * 2
    data["some"] = data["regret"].where(data["seed"] > 2)
    assert set(dg.fit_exponent(data, measure="some")["left_out"]) == {"6 runs with no value"}
