"""Shows that a change of the source moves no seeded number: `python bench/unchanged.py COMMIT`.

It runs every engine and every public call on small cases, with the commit's source and with the
working copy's, and compares results, fingerprints, cells' seeds and warnings. It takes some
minutes. With no commit it prints the working copy's results as JSON.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings

os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # Compiling takes most of the time.

import harness
import jax
import numpy as np
import stored_code as code
import stored_limited as limited
import users_rules

import jaxdg as dg

ROUNDING = 1e-9
FAMILIES = ["signed-power", "modular", "directed-cut", "coverage", "facility-location", "log-det"]
KEY = jax.random.key(1)


def problem(family, d, noise=None, **options):
    return dg.Problem(dg.random_functions(family, d, 1)[0], noise or dg.Gaussian(0.3), **options)


def swept(*arguments, **options):
    """Returns a stored sweep's runs, coordinates and record."""
    with tempfile.TemporaryDirectory() as folder:
        data = dg.sweep(*arguments, out=folder, **options)
        found = {str(name): x.values for name, x in data.variables.items()}
    # The toolchain is a hash of the source itself.
    record = re.sub(r'"toolchain": "[^"]*"', '"toolchain": ""', data.attrs["experiment"])
    return found | {"record": json.loads(record)}


def played(policy, **options):
    live = dg.Live(policy, 4, 200, 2, 0.1, **options)
    sets = [(mask := live.ask(), live.tell(limited.WORTH @ mask))[0] for _ in range(40)]
    with tempfile.TemporaryDirectory() as folder:
        live.save(f"{folder}/live")
        header = json.loads(str(np.load(f"{folder}/live")["header"]))
    return sets, live.progress, header | {"code": [x["program"] for x in header["code"]]}


def cases():
    small, ordered = problem("directed-cut", 4), problem("coverage", 5, order=[4, 0, 2, 1, 3])
    tables = {family: problem(family, 4) for family in FAMILIES}
    large = {family: problem(family, 12) for family in ("directed-cut", "coverage", "log-det")}
    noises = [dg.Bernoulli(), dg.ClippedGaussian(0.3), dg.Uniform(0.2), code.EachItem()]
    noisy = [problem("directed-cut", 3, noise) for noise in noises]
    rules = [users_rules.Margin(), users_rules.Stop(), code.Banking(), code.Patient()]
    built_in = ["dg-etc", "rgl", "settled-dg-etc", "anytime-dg-etc"]
    learners = ["balancer", "gradient", "r-etcg", "uniform", code.Phased(), "anytime-dg-etc"]
    many = [dg.Problem(f) for f in dg.random_functions("concave-over-modular", 3, 20)]
    shuffled = problem("directed-cut", 4, order="random")
    own = dg.Problem(2 * code.Linear(code.WEIGHTS) + dg.Modular(-code.WEIGHTS))
    return {
        "leap": lambda: swept(tables, built_in, [1e6, 1e12], 6),
        "leap, large": lambda: swept(large, "dg-etc", 1e10, 3, keep="tau"),
        "leap, short": lambda: swept(small, "dg-etc", 3000, 6, engine="leap"),
        "leap, noises": lambda: swept(noisy, "dg-etc", 1e7, 3),
        "leap, rules": lambda: swept(small, rules, 1e9, 3, paired=True),
        "leap, many": lambda: swept(many, "rgl", 1e9, range(3, 8), seed=5, shard_size=7),
        "leap, orders": lambda: swept([ordered, shuffled, own], "dg-etc", 1e9, 3),
        "leap, cascade": lambda: swept(limited.unlimited_problems()["cascade"], "dg-etc", 1e6, 3),
        "batch": lambda: swept([small, shuffled], built_in, 9000, 3, engine="batch"),
        "batch, large": lambda: swept(large["coverage"], rules[:1], 9000, 2, engine="batch"),
        "step": lambda: swept([ordered], ["rgl", *learners], 300, 3, engine="step"),
        "step, limited": lambda: swept(**limited.studies()["limited"]),
        "simulate": lambda: [
            vars(dg.simulate(KEY, shuffled, dg.DGETC(), horizon, engine))
            for engine, horizon in (("leap", 1e9), ("batch", 5000), ("step", 500))
        ],
        "trace": lambda: {k: x.values for k, x in dg.trace(ordered, dg.DGETC(), 1e4, 60).items()},
        "Live": lambda: [played(code.Banking()), played(limited.Rotating(), max_size=2)],
        "predict": lambda: [dg.predict(ordered, x, 1e9) for x in (dg.DGETC(), dg.RGL(), rules[0])],
        "bounds": lambda: vars(dg.bounds(ordered, [1e6, 1e9])),
        "expected_regret": lambda: dg.expected_regret(small, dg.DGETC(scale=0.2), 1e12, 16),
        "search_order": lambda: dg.search_order(small, dg.DGETC(), 1e9, steps=2),
        "probe": lambda: dg.probe(small.f, steps=3).history,
        "as printed": lambda: dg.dg_etc_as_printed(small, 400, 2),
        "optimum": lambda: [
            (x.c, x.optimum, x.optimum_source)
            for x in (problem("coverage", d, max_size=k) for d, k in ((6, 2), (40, 3), (60, 20)))
        ],
    }


def results():
    found = {}
    for name, case in cases().items():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            outcome = case()
        texts = sorted({str(x.message) for x in said if x.category is UserWarning})
        for path, leaf in jax.tree.leaves_with_path({"result": outcome, "warnings": texts}):
            found[name + jax.tree_util.keystr(path)] = np.asarray(leaf).ravel().tolist()
    return found


def differences(old, new):
    def agree(a, b):
        if len(a) == len(b) and any(isinstance(x, float) for x in a):
            return np.allclose(a, b, ROUNDING, ROUNDING, equal_nan=True)
        return a == b

    missing = ["missing"]
    return [name for name in old | new if not agree(old.get(name, missing), new.get(name, missing))]


def results_with(source):
    environment = harness.environment(source=str(source))
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if commits := sys.argv[1:]:
        with harness.source_at(*commits) as source:
            before = results_with(source)
        changed = differences(before, results_with(harness.ROOT))
        print(*changed, f"{len(changed)} of {len(before):,} results differ.", sep="\n")
        sys.exit(bool(changed))
    print(json.dumps(results()))
