"""The commands, from their flags to what they print."""

import csv
import json
import os

import jax
import numpy as np
import pytest
from support import public_instance, python

import jaxdg as dg
from jaxdg._src.cli.main import main
from jaxdg._src.conformance import parts, reference
from jaxdg._src.policies.registry import policy_options


@pytest.fixture
def jaxdg(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tie.csv").write_text("0\n1\n1\n0.5\n")

    def run(line, status=0):
        assert main(line.split() if isinstance(line, str) else line) == status
        return capsys.readouterr()

    return run


def test_help_does_not_import_jax():
    done = python(
        "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))\n"
        "from jaxdg._src.cli.main import main; main(['run', '--help'])"
    )
    assert "--horizon" in done.stdout and done.stdout.endswith("False\n")
    assert all(name in done.stdout for name in policy_options())


@pytest.mark.long
def test_the_demonstration_shows_the_headline(jaxdg, tmp_path):
    out = jaxdg("run --out demo").out
    assert "dg-etc: from T = 1e13 to 1e15, regret grows as log T" in out
    assert "rgl: from T = 1e13 to 1e15, regret grows as T^0.68" in out
    assert len(list(tmp_path.glob("demo/*.png"))) == 4
    with open("demo/summary.csv") as file:
        rows = list(csv.DictReader(file))
    reported = json.loads(jaxdg("report demo --json").out)["summary"]
    assert [float(row["regret_mean"]) for row in rows] == [row["regret_mean"] for row in reported]


def test_flags_reach_the_sweep(jaxdg):
    flags = "--horizon 1e9 --seeds 24 --seed 5 --sigma 0.2 --delta 0.5 --c 2 --json"
    row = json.loads(jaxdg(f"run tie.csv {flags}").out)["summary"][0]
    problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), dg.Gaussian(0.2), c=2)
    expected = dg.sweep(problem, dg.DGETC(0.5), 1e9, 24, 5)["regret"].mean()
    assert row["regret_mean"] == pytest.approx(float(expected), rel=1e-12)


def test_experiment_files_have_grids_and_relative_paths(jaxdg, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/e.toml").write_text(
        'horizons = [1e9]\nseeds = 24\npolicies = [{policy = "dg-etc", delta = [1, 0.1]}, "rgl"]\n'
        '[[instances]]\nfile = "../tie.csv"\nsigma = [0.1, 0.5]\n',
        encoding="utf-8-sig",
    )
    result = json.loads(jaxdg("run sub/e.toml --json").out)
    assert [(row["instance"], row["policy"]) for row in result["summary"]] == [
        (f"tie.csv sigma={sigma}", policy)
        for sigma in (0.1, 0.5)
        for policy in ("dg-etc", "dg-etc(delta=0.1)", "rgl")
    ]
    assert result["instances"]["tie.csv sigma=0.5"]["sigma"] == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizon = 1e9", "unknown key 'horizon'. Did you mean 'horizons'?"),
        ('horizons = 1\ninstances = [{file = "tie.csv", sigam = 1}]', "Did you mean 'sigma'?"),
        ("horizons = 1\ninstances = [{values = [0, 1], nu = 1}]", "key beside 'values'"),
        ('horizons = 1\ninstances = [{file = "tie.csv", directed = "no"}]', "true or false"),
        ('horizons = 1\ninstances = ["tie.csv", "tie.csv"]', "twice"),
        ('horizons = "many"\ninstances = ["tie.csv"]', "horizon must be a number"),
        ("horizons = [", "not valid TOML"),
        ("seeds = 1", "needs 'instances'"),
    ],
)
def test_bad_experiment_files(jaxdg, tmp_path, text, message):
    (tmp_path / "e.toml").write_text(text)
    assert message in jaxdg("run e.toml", 1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run missing.txt", "no such file"),
        ("run . ", "a folder"),
        ("run tie.csv --sigma -1", "sigma must be at least 0"),
        ("run tie.csv --delta 2", "delta must be in (0, 1]"),
        ("run tie.csv --horizon 1e16", "past the limit"),
        ("run tie.csv --optimum 0.5", "below the function's maximum"),
        ("run tie.csv --policy rgl --delta 0.5", "applies only to dg-etc"),
        ("run tie.csv --noise bernoulli --sigma 1", "takes no sigma"),
        ("run tie.csv --directed", "directed is for graphs"),
        ("run tie.csv --out tie.csv", "is a file"),
        ("run tie.csv --device tpu:x", "device must look like"),
        ("solve tie.csv --repeats 0", "repeats"),
        ("report nowhere", "holds no results.zarr"),
    ],
)
def test_errors_are_one_plain_line(jaxdg, line, message):
    error = jaxdg(line, 1).err
    assert error.startswith("jaxdg: error: ") and message in error and error.count("\n") == 1


def test_hardness_and_solve(jaxdg, tmp_path):
    (tmp_path / "g.csv").write_text("from,to\nhub,a\nhub,b\n")
    result = json.loads(jaxdg("hardness g.csv --json").out)
    assert result["total"] == "inf" and result["read"]["edges"] == 2
    assert [item["label"] for item in result["items"]] == ["a", "b", "hub"]
    assert "Hardness H = 40" in jaxdg("hardness tie.csv").out
    assert "Set of 1 of 3 items: hub" in jaxdg("solve g.csv --directed").out


def test_solve_gives_a_facility_files_cost(jaxdg):
    result = json.loads(jaxdg(["solve", str(public_instance("cap71.txt")), "--json"]).out)
    assert result["cost"] == pytest.approx(932615.75)


def test_users_text_stays_text(jaxdg, tmp_path):
    (tmp_path / "g.csv").write_text("from,to\n[red]$\\oops$,\x1b[2J\n")
    (tmp_path / "e.toml").write_text(
        "horizons = 1e9\nseeds = 24\npolicies = 'rgl'\n"
        "[[instances]]\nfile = 'g.csv'\nname = '=SUM(A1)[/x]$\\bad$'\n"
    )
    out = jaxdg("run e.toml --out out").out + jaxdg("hardness g.csv").out
    assert "=SUM(A1)[/x]$\\bad$" in out and "[red]$\\oops$" in out and "\x1b" not in out
    assert (tmp_path / "out/summary.csv").read_text().splitlines()[1].startswith("'=SUM(A1)")
    assert "[red]$\\oops$" in dg.open_results("out")["label"].values.tolist()[0]


@pytest.mark.long
def test_compiled_code_is_kept_in_the_users_cache(tmp_path):
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    flags = ["run", "--policy", "rgl", "--horizon", "1e9", "--seeds", "2"]
    assert (
        python(f"from jaxdg._src.cli.main import main; exit(main({flags}))", env=env).returncode
        == 0
    )
    assert list(tmp_path.glob("**/jaxdg/programs/*.jaxdg-program"))


def test_the_new_policies_and_pairing_work_from_flags_and_files(jaxdg, tmp_path):
    flags = "--policy r-etcg --k 1 --policy balancer --policy settled-dg-etc --delta 0.5"
    out = jaxdg(f"run tie.csv {flags} --horizon 500 --seeds 8:32 --paired --engine step").out
    assert "balancer has full information" in out and "balancer minus r-etcg(k=1), paired" in out
    (tmp_path / "e.toml").write_text(
        "horizons = 500\nseeds = 24\npaired = true\nengine = 'step'\ninstances = 'tie.csv'\n"
        "policies = [{policy = 'r-etcg', k = 1}, 'balancer', "
        "{policy = 'settled-dg-etc', delta = 0.5}]"
    )
    result = json.loads(jaxdg("run e.toml --json").out)
    assert [row["k"] for row in result["summary"]] == [1, None, None]
    assert [row["a"] for row in result["comparisons"]] == ["balancer", "settled-dg-etc(delta=0.5)"]


def test_solve_prints_the_best_set_known_and_wide_spaces(jaxdg, tmp_path):
    ring = "".join(
        f"n\u3000{k},n\u3000{(k + 1) % 30},1\n" for k in np.random.default_rng(0).permutation(30)
    )
    (tmp_path / "ring.csv").write_text(ring, encoding="utf-8")
    out = jaxdg("solve ring.csv --repeats 1").out
    assert "Best known, after annealing" in out and "value 30" in out and "n\u30001" in out


def test_devices_without_64_bits_are_refused_and_others_left_alone(jaxdg, monkeypatch):
    assert "lacks the 64-bit operations" in jaxdg("run tie.csv --device tpu", 1).err
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    with pytest.raises(ValueError, match="lacks the 64-bit operations"):
        dg.simulate(jax.random.key(0), dg.Problem(dg.Table([0, 1])), dg.RGL(), 10)


@pytest.mark.long
def test_the_driver_computes_nothing_on_a_device_that_it_was_not_given():
    done = python(
        "import jax, jaxdg as dg; jax.config.update('jax_num_cpu_devices', 3)\n"
        "jax.config.update('jax_default_device', jax.devices('cpu')[2])  # It stands for GPU 0.\n"
        "used = set(); dg.sweep\n"
        "def value(mask):\n"
        "    used.add(jax.config.values['jax_default_device'].id); return mask.sum() ** 0.5\n"
        "problem = dg.Problem(dg.FromCallable(value, 17))\n"
        "dg.sweep(problem, 'uniform', 10, 2, device='cpu:1'); print(sorted(used))"
    )
    assert done.stdout.strip() == "[0, 1]", done.stderr


@pytest.mark.long
def test_check_passes_here_and_fails_on_a_wrong_law(jaxdg, monkeypatch):
    few = {name: reference.LAWS[name] for name in ("example-4", "horizon-ends-exploring")}
    monkeypatch.setattr(reference, "LAWS", few)
    monkeypatch.setattr(reference, "runs_a_second", lambda device: 1.0)
    monkeypatch.setattr(reference, "LEARNERS", {"etcg": reference.LEARNERS["etcg"]})
    monkeypatch.setattr(parts, "trials", tuple)
    report = jaxdg("check").out
    assert "PASSED: all 4 tests" in report and f"jax {jax.__version__}" in report
    crash = reference.Trial("leap", "cut", 1, lambda device: 1 / 0)
    monkeypatch.setattr(parts, "trials", lambda: [crash])
    assert "ZeroDivisionError" in jaxdg("check", 1).out
    monkeypatch.setitem(few, "example-4", few["example-4"] | {"sigma": 0.51})
    assert "FAILED: leap on example-4" in jaxdg("check --device cpu", 1).out


@pytest.mark.long
def test_influence_with_a_limit_runs_from_flags_and_from_a_file_alike(jaxdg, tmp_path):
    (tmp_path / "arcs.csv").write_text("source,target,weight\na,b,0.5\nb,c,1\nd,c,0.25\n")
    (tmp_path / "same.toml").write_text(
        'horizons = [1e6]\nseeds = 8\nmax_size = [1, 2]\nratio = "1-1/e"\n[[instances]]\n'
        'file = "arcs.csv"\ndirected = true\nchance = "weights"\ncosts = 0.1\nworlds = 64\n'
        'worlds_seed = 5\noptimum = "greedy"\n'
    )
    flags = "--directed --chance weights --costs 0.1 --worlds 64 --worlds-seed 5 --optimum greedy"
    flags += " --max-size 1 --max-size 2 --horizon 1e6 --seeds 8 --ratio 1-1/e"
    out = jaxdg(f"run arcs.csv {flags} --out out").out
    assert "sets of at most 2, noise Cascade()" in out and "(1 − 1/e)-regret" in out
    table, plain = ((tmp_path / f"out/{x}summary.tex").read_text() for x in ("ratio_", ""))
    assert "(greedy)" in out and "0.632121" in table and "0.632121" not in plain
    assert "greedy's value" in table and "expected_regret" not in out
    assert len([*tmp_path.glob("out/*regret_by_round.png")]) == 2
    graph = dg.load(tmp_path / "arcs.csv", directed=True)
    f = dg.Influence(graph, graph, costs=0.1, worlds=64, seed=5)
    problems = [dg.Problem(f, dg.Cascade(), optimum="greedy", max_size=k) for k in (1, 2)]
    right = dg.summarize(dg.sweep(problems, "etcg", 1e6, 8), ratio=1 - np.exp(-1))
    for line in ("run same.toml --out out --json", "report out --ratio 1-1/e --json"):
        rows = json.loads(jaxdg(line).out)["summary"]
        assert [row["max_size"] for row in rows] == [1, 2]
        assert [x["ratio_regret_mean"] for x in rows] == pytest.approx(
            [*right["ratio_regret_mean"]]
        )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run tie.csv --chance 0.1", "chance is for a graph"),
        ("run tie.csv --costs 1", "needs a chance too"),
        ("run tie.csv --noise cascade", "needs an influence function"),
        ("run --chance 0.1", "--chance needs a FILE"),
        ("run tie.csv --max-size 1 --policy rgl", "RGL cannot keep to max_size"),
        ("run tie.csv --policy etcg", "needs a limit"),
        ("run tie.csv --ratio 2 --out out", "ratio must be in (0, 1]"),
    ],
)
def test_a_wrong_limit_or_influence_is_explained(jaxdg, tmp_path, line, message):
    assert message in jaxdg(line, status=1).err and not (tmp_path / "out").exists()


def test_k_without_a_limit_says_what_regret_is_against(jaxdg):
    assert "does not limit the optimum" in jaxdg("run tie.csv --policy r-etcg --k 1 --seeds 2").out


def test_what_an_earlier_report_left_is_named(jaxdg, tmp_path):
    run = "run tie.csv --policy uniform --horizon 10 --keep none --out out"
    assert "earlier report" not in jaxdg(f"{run} --seeds 2 --ratio 0.5 --figures svg").err
    said = jaxdg(f"{run} --seeds 3").err
    assert all(x in said for x in ("earlier report", "ratio_summary.tex", "regret_by_horizon.svg"))


@pytest.mark.parametrize(
    ("values", "flags", "cause"),
    [(1000, "", "8 GiB in memory"), (1001, "--out out", "number of policies")],
)
def test_too_large_a_grid_is_refused_before_it_is_built(
    jaxdg, tmp_path, monkeypatch, values, flags, cause
):
    axis = np.linspace(0.1, 1, values).tolist()
    (tmp_path / "e.toml").write_text(
        "horizons = 1e9\n[[instances]]\nxi = [0.9, -0.7]\n"
        f'[[policies]]\npolicy = "dg-etc"\ndelta = {axis}\nscale = {axis}\n'
    )
    monkeypatch.setattr(dg.DGETC, "__init__", lambda *_, **__: pytest.fail("one was built"))
    assert cause in jaxdg(f"run e.toml {flags}", 1).err


def test_a_function_changes_by_flags_or_in_an_experiment_file(jaxdg, tmp_path):
    (tmp_path / "other.csv").write_text("0\n0\n2\n1\n")
    (tmp_path / "e.toml").write_text(
        '[[instances]]\nchanging = ["tie.csv", {values = [0, 0, 2, 1]}]\nevery = [30, 70]\n'
    )
    flags = "--horizon 100 --seeds 8 --policy uniform"
    by_file = json.loads(jaxdg(f"run e.toml {flags} --json").out)["summary"]
    assert [row["optimum"] for row in by_file] == pytest.approx([1.4, 1.3])
    by_flags = json.loads(jaxdg(f"run tie.csv --then other.csv --every 70 {flags} --json").out)
    assert by_flags["summary"][0]["regret_mean"] == by_file[1]["regret_mean"]
    text = jaxdg(f"run tie.csv --then other.csv --at-shares 0.5 {flags}").out
    assert "its best fixed set earns 1.5 a round (exact)" in text and "dynamic" in text
    for words, message in (
        ("--then other.csv", "one of --at-shares"),
        ("--every 3", "needs --then"),
        ("--then other.csv --at-rounds 9 --at-rounds 3", "must increase"),
    ):
        assert message in jaxdg(f"run tie.csv {words} {flags}", status=1).err
