"""What changes and restarts cost: `python bench/changing.py [SECTION ...]`."""

import numpy as np
from harness import main, process, race, result

import jaxdg as dg


def problem(phases, **schedule):
    """Eight items, on which ten of the paper's examples take turns."""
    functions = dg.random_functions("signed-power", 8, min(phases, 10))
    schedule = schedule or {"at_shares": np.arange(1, phases) / phases}
    return dg.Problem(dg.Changing(functions, **schedule), dg.Gaussian(0.5))


def sweep(problem, horizon, policy="dg-etc"):
    return lambda: dg.sweep(problem, policy, horizon, 1024, engine="leap"), 1024


def first():
    """1,024 seeds of DG-ETC and of RGL with ten phases at T = 1e12, in a fresh process"""
    code = "from changing import *; dg.sweep(problem(10), ['dg-etc', 'rgl'], 1e12, 1024)"
    result("seconds, with imports and compiling", process(code)[0])


def horizon():
    """the cost at T = 1e12 against 1e8, for even phases and for phases that grow"""
    for phases in (10, 100):
        growing = np.geomspace(1e3, 5e7, phases - 1).round()
        cases = {"even": problem(phases), "growing": problem(phases, at_rounds=growing)}
        for name, case in cases.items():
            jobs = {f"{phases} {name} phases, T = {t:g}": sweep(case, t) for t in (1e8, 1e12)}
            short, long = race(jobs, 3)
            result("cost at 1e12 / at 1e8", long / short)


def anytime():
    """Anytime's regret against DG-ETC's, on the README's instance"""
    still = dg.Problem(dg.SignedPower([0.9, -0.7, 0.5, -0.8], nu=0.8), dg.Gaussian(0.5))
    policies = [dg.DGETC(), dg.Anytime(), dg.Anytime(power=2)]
    data = dg.sweep(still, policies, 10 ** np.arange(9, 15.1, 0.5).round(1) // 1, 256, keep=[])
    regret = data["regret"].mean("seed").squeeze("instance", drop=True)
    print((regret / regret.sel(policy="dg-etc", drop=True)).to_pandas().T.round(2))


if __name__ == "__main__":
    main(__doc__, first, horizon, anytime)
