"""How often pooled 95% intervals hold the mean of a family of random functions."""

import numpy as np

import jaxdg as dg

FAMILY, STUDY, STUDIES, SEEDS = 4000, 20, 600, 16
POLICIES, HORIZONS = ["settled-dg-etc", "rgl"], [1e6, 1e8, 1e10, 1e12]


def estimates(data):
    """Returns each kind of estimate, as columns of its value and its interval's two ends."""
    last = dg.summarize(data.isel(horizon=[-1]), measure="regret", pool="instance")
    test = dg.compare(data, *POLICIES, pool="instance")
    fit = dg.fit_exponent(data, since=1e8, pool="instance")
    return {
        "regret at the last horizon, by policy": last.filter(regex="regret_(mean|ci)").values.T,
        "difference, by horizon": test[["difference", "ci_low", "ci_high"]].values.T,
        "exponent, by policy": fit[["exponent", "ci_low", "ci_high"]].values.T,
    }


def main():
    functions = dg.random_functions("coverage", d=8, count=FAMILY)
    problems = [dg.Problem(f, dg.Gaussian(0.5)) for f in functions]
    data = dg.sweep(problems, POLICIES, HORIZONS, SEEDS, keep=[])
    random = np.random.default_rng(0)
    draws = (random.choice(FAMILY, STUDY, replace=False) for _ in range(STUDIES))
    studies = [estimates(data.isel(instance=drawn)) for drawn in draws]
    for name, (true, _, _) in estimates(data).items():
        _, low, high = np.stack([study[name] for study in studies], axis=1)
        print(f"{name}: {np.mean((low < true) & (true < high), axis=0).round(3)}")


if __name__ == "__main__":
    main()
