import numpy as np
import scipy.stats

import jaxdg as dg


def test_summary_is_what_scipy_says(swept):
    table = dg.summarize(swept).set_index(["instance", "policy", "horizon"])
    row, runs = table.loc["small", "dg-etc", 10**9], swept.isel(instance=1, policy=0, horizon=1)
    for name, x in (("regret", runs["regret"].values), ("exploration", runs["tau"].values.sum(1))):
        interval = scipy.stats.ttest_1samp(x, 0).confidence_interval()
        expected = [x.mean(), scipy.stats.sem(x), *interval, np.quantile(x, 0.05)]
        columns = [f"{name}_{s}" for s in ("mean", "se", "ci_low", "ci_high", "q05")]
        np.testing.assert_allclose(row[columns].to_numpy(float), expected, rtol=1e-9)
    assert (row["committed"], row["stopped_early"], row["runs"]) == (1, 0.5, 24)
    np.testing.assert_array_equal(
        table["committed"], swept["committed"].mean("seed").values.ravel()
    )
    assert dg.summarize(runs)["regret_mean"].item() == row["regret_mean"]
