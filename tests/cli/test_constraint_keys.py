"""Constraints from flags and experiment files, in `run` and in `solve`."""

import json

import pytest

from jaxdg._src.cli.main import main

FILES = {
    "arcs.txt": "hub a\nhub b\nhub c\na b\nc d\nd c\n",
    "costs.csv": "node,cost\nhub,3\nd,1\nc,2\nb,1\na,1\n",
    "groups.txt": "hub x\na y\nb y\nc y\nd y\n",
}
INFLUENCE = "arcs.txt --directed --no-header --chance 1 --worlds 32"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(line):
        status, (out, err) = main(line.split()), capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    return run


def test_solve_names_the_best_seeds(command):
    found = command(f"solve {INFLUENCE} --item-costs costs.csv --budget 2 --json")
    assert found["best"] == {"value": 4, "set": ["a", "d"], "exact": True}
    text = command(f"solve {INFLUENCE} --groups groups.txt --limits x=0,y=1")
    assert "Greedy, under limits of 0 to 1 on 2 groups: value 2\nSet of 1 of 5 items: a\n" in text
    assert command(f"solve {INFLUENCE} --max-size 1 --json")["set"] == ["hub"]
    assert command(f"solve {INFLUENCE} --costs 0.5 --json")["best"]["value"] == 7


def test_flags_and_a_file_give_the_same_grid_of_budgets(command, tmp_path):
    (tmp_path / "study.toml").write_text(
        "horizons = 1e9\nseeds = 2\nbudget = [2, 3]\n[[instances]]\nfile = 'arcs.txt'\n"
        "directed = true\nheader = false\nchance = 1\nworlds = 32\n"
        "item_costs = {a = 1, b = 1, c = 2, d = 1, hub = 3}"
    )
    flags = f"run {INFLUENCE} --item-costs costs.csv --budget 2 --budget 3 --seeds 2"
    by_flags, by_file = (command(f"{x} --json")["summary"] for x in (flags, "run study.toml"))
    assert [(x["policy"], x["budget"], x["optimum"]) for x in by_flags] == [
        ("etcg", 2, 4),
        ("etcg", 3, 5),
    ]
    assert [x["regret_mean"] for x in by_flags] == [x["regret_mean"] for x in by_file]
    assert "d = 5, under a budget of 3" in command(flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--budget 2", "(--item-costs and --budget) must be given together"),
        ("--budget 2 --item-costs costs.csv --limits 1", "not both"),
        ("--budget 2 --item-costs groups.txt", "groups.txt, line 2: the cost 'y' is not"),
        ("--groups groups.txt --limits x=1", "no entry for the group 'y'"),
        ("--max-size 1 --max-size 2", "--max-size only once"),
        ("--groups groups.txt --limits 1 --limits 2", "--limits only once"),
        ("--max-size 1 --seed 2", "--seed is for Double Greedy"),
    ],
)
def test_wrong_flags_are_explained(command, flags, message):
    assert message in command(f"solve {INFLUENCE} {flags}")
