import numpy as np

from jaxdg._src.base.statistics import rests_on_few


def test_a_mean_that_rests_on_a_few_runs_is_told_from_one_that_does_not():
    rng = np.random.default_rng(0)
    for n in (24, 1024):
        samples = rng.normal(size=(1000, n))
        assert np.mean([rests_on_few(x) for x in samples]) < 0.01
        samples[:, :2] += 1e4
        assert all(map(rests_on_few, samples))
