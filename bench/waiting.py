"""Time to the first answer, in fresh processes, against release 0.3: `python bench/waiting.py`."""

import tempfile

import networkx
from harness import ROOT, command, main, process, result
from release import against_the_release, warm_against_the_release

PAGES = ["README.md"] + [
    f"docs/{name}.md"
    for name in ("walkthrough", "constraints", "extending", "fast-paths", "settled", "theory")
]
SWEEP = (
    "import time, jaxdg as dg; dg.sweep; start = time.perf_counter(); "
    "[dg.sweep(dg.Problem(dg.random_functions({!r}, d, 1)[0], dg.Gaussian(0.5)), 'dg-etc', 1e12, "
    "1024) for d in {}]; print(time.perf_counter() - start)"
)


def printed(code):
    return lambda source: float(process(code, source=source)[2][-1])


def first():
    """one sweep of 1,024 seeds on a new shape, with its Problem and without the imports"""
    for family, d in (("signed-power", 8), ("directed-cut", 8), ("coverage", 20), ("cut", 60)):
        against_the_release(f"{family}, d = {d}", printed(SWEEP.format(family, [d])))


def manual():
    """the examples of each page of the manual: the programs that they compile, and the wait"""
    for page in PAGES:
        code = f"import manual_pages; manual_pages.run({str(ROOT / page)!r})"
        print(f"  {page}: {process(code)[2][-1]}", flush=True)


def sizes():
    """twelve sizes from 4 to 26 against d = 12 alone, as whole processes"""
    for family in ("signed-power", "directed-cut"):
        one, twelve = (process(SWEEP.format(family, x))[0] for x in ([12], range(4, 27, 2)))
        result(f"{family}: {twelve:.1f} s against {one:.1f}", twelve / one)


def cli():
    """`jaxdg run` as a whole process"""

    def cold(source):
        with tempfile.TemporaryDirectory() as cache:
            return command("run", cache=cache, source=source)[0]

    against_the_release("cold cache", cold)
    with tempfile.TemporaryDirectory() as cache:
        result("warm cache, seconds", min(command("run", cache=cache)[0] for _ in range(3)))


def live():
    """Live with DG-ETC at d = 8"""
    code = (
        "import time, jaxdg as dg; live = dg.Live(dg.DGETC(), 8, 1e9, 1, 0.1); "
        "play = lambda n: [live.tell(0.1 * live.ask().sum()) for _ in range(n)]; play(9); "
        "start = time.perf_counter(); play(10_000); print(1e4 / (time.perf_counter() - start))"
    )
    against_the_release("speed", printed(code), "rounds/s")


def second():
    """a process that repeats a sweep of 1,024 seeds on the karate graph, against the first"""
    with tempfile.TemporaryDirectory() as folder:
        networkx.write_edgelist(
            networkx.karate_club_graph(), path := f"{folder}/karate.txt", data=False
        )
        words = ["run", path, "--policy", "dg-etc", "--horizon", "1e4", "--horizon", "1e12"]
        words += ["--seeds", "1024"]
        jobs = {
            "Python": f"dg.sweep(dg.Problem(dg.load({path!r})), 'dg-etc', [1e4, 1e12], 1024)",
            "the command line": f"main({words})",
        }
        setup = (
            "import harness, jaxdg as dg; from jaxdg._src.cli.main import main; dg.sweep, dg.load"
        )
        for name, job in jobs.items():
            code = f"{setup}; print(harness.seconds(lambda: {job}))"
            runs = [process(code, cache=f"{folder}/{name}") for _ in range(3)]
            first, *later = ((whole, float(output[-1])) for whole, _, output in runs)
            parts = zip(("as whole processes", "after the imports"), first, min(later), strict=True)
            for part, one, two in parts:
                result(f"{name}, {part}: {two:.1f} s against {one:.1f}", two / one)


def warm():
    """leap once it is compiled: on the example's table, on cuts and on many instances"""
    example = "dg.Problem(dg.Table(LONG['values']), dg.Gaussian(LONG['sigma']))"
    small = "dg.Problem(dg.random_functions('directed-cut', 8, 1)[0], dg.Gaussian(0.5))"
    large = "dg.Problem(dg.Cut(harness.sparse_graph(800)), dg.Gaussian(0.5))"
    tables = "[dg.Problem(dg.Table(f.table())) for f in dg.random_functions('cut', 8, 1000)]"
    cases = {
        "DG-ETC": (example, "'dg-etc'", 1 << 18),
        "RGL": (example, "'rgl'", 1 << 18),
        "a user's margin": (example, "users_rules.Margin()", 1 << 16),
        "a directed cut with 8 nodes": (small, "'dg-etc'", 1 << 16),
        "a cut with 800 nodes": (large, "'dg-etc'", 1024),
        "1,000 tables": (tables, "'dg-etc'", 100),
    }
    for name, (problems, policy, seeds) in cases.items():
        setup = (
            "import users_rules, jaxdg as dg; from jaxdg._src.conformance.reference import LAWS; "
            f"LONG = LAWS['example-8-long']; problems = {problems}"
        )
        warm_against_the_release(name, setup, f"dg.sweep(problems, {policy}, 1e12, {seeds})")


def users():
    """users' code: a rule with a margin, and a function with a fast path, first and then warm"""
    setup = "import harness, stored_code as mine, jaxdg as dg; dg.sweep"
    jobs = {
        "a rule": "dg.sweep(dg.Problem(dg.Modular([1, -1, 0.5])), mine.Patient(), 1e12, 4096)",
        "a function": "dg.sweep(dg.Problem(mine.Linear(mine.WEIGHTS)), 'dg-etc', 1e12, 4096)",
    }
    for name, job in jobs.items():
        once = f"{setup}; print(harness.seconds(lambda: {job}))"
        against_the_release(f"{name}, first", printed(once))
        warm_against_the_release(f"{name}, warm", setup, job)


if __name__ == "__main__":
    main(__doc__, first, second, manual, sizes, cli, live, warm, users)
