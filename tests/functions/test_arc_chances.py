import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from examples.names import ARCS, BY_NAME, graph, values_of

import jaxdg as dg
from jaxdg._src.cli.experiments import sweep_arguments
from jaxdg._src.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CHANCES = np.array([[0, 0.5, 0.25], [0, 0, 0], [0, 0.75, 0]])


@pytest.mark.parametrize(
    ("adjacency", "chance"),
    [
        (graph(), ARCS),
        (graph(), pd.Series(ARCS)),
        (graph("activation"), "activation"),
        (graph(), nx.DiGraph([(*arc, {"weight": x}) for arc, x in reversed(ARCS.items())])),
        (CHANCES > 0, {(0, 1): 0.5, (0, 2): 0.25, (2, 1): 0.75}),
    ],
    ids=["dict", "series", "attribute", "graph in another order", "dict by number"],
)
def test_each_arc_gets_its_own_chance(adjacency, chance):
    f, right = (dg.Influence(*x, worlds=32) for x in ((adjacency, chance), (CHANCES > 0, CHANCES)))
    assert (f.chance == CHANCES).all() and (values_of(f) == values_of(right)).all()


@pytest.mark.parametrize("directed", [True, False])
def test_an_undirected_edge_needs_its_chance_only_once(directed):
    f = dg.Influence(graph("p", nx.Graph), "p", directed=directed, worlds=32)
    assert (f.chance == CHANCES + CHANCES.T).all()


def test_a_sparse_matrix_that_is_also_a_dict_is_a_matrix():
    f = dg.Influence(np.ones((3, 3)), scipy.sparse.dok_array(CHANCES), worlds=32)
    assert (f.chance == CHANCES).all()


def test_repeated_entries_in_a_saved_matrix_are_no_chances(tmp_path):
    scipy.sparse.save_npz(tmp_path / "twice.npz", TWICE)
    with pytest.raises(ValueError, match="parallel arcs"):
        dg.Influence(*[dg.load(tmp_path / "twice.npz", directed=True)] * 2)


def test_the_weighted_cascade_divides_by_the_in_degree():
    f = dg.Influence(graph("weight"), "weighted-cascade", worlds=32)
    assert f.chance.tolist() == [[0, 0.5, 1], [0, 0, 0], [0, 0.5, 0]]


def with_an_edge(attribute, **own):
    (changed := graph(attribute)).add_edge("ant", "yak", **own)
    return changed


TWICE = scipy.sparse.coo_array(([0.5, 0.5], ([0, 0], [1, 1])), shape=(2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([with_an_edge("weight")] * 2, r"\('ant', 'yak'\) has no chance"),
        ([with_an_edge("p"), "p"], r"\('ant', 'yak'\) has no chance"),
        ([with_an_edge("p", p="high"), "p"], "must be a number, not 'high'"),
        ([with_an_edge("p", p=np.nan), "p"], "must be finite"),
        ([with_an_edge("p", p=-0.5), "p"], r"must be in \[0, 1\]"),
        ([graph("prob"), "prop"], "Did you mean 'prob'"),
        ([graph(), {**ARCS, ("ant", "yak"): 1}], "no arc of the graph"),
        ([graph(), dict(BY_NAME)], "pairs of nodes"),
        ([TWICE, TWICE], "parallel arcs"),
        ([dg.Cut(TWICE, directed=True)] * 2, "parallel arcs"),
        ([dg.Cut(with_an_edge("weight"))] * 2, "has no chance"),
        ([nx.star_graph(2), "weighted-cascade", 1, 0, False], "one coin serves both ways"),
    ],
)
def test_a_chance_that_is_missing_unreadable_or_given_twice_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dg.Influence(*arguments)


def test_the_default_chance_warns_of_an_attribute_that_it_ignores():
    with pytest.warns(UserWarning, match="pass chance='activation'"):
        dg.Influence(graph("activation"), worlds=32)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (with_an_edge("weight"), "1 edge with no 'weight'"),
        (nx.MultiDiGraph([(0, 1, {"weight": 0.5})] * 2), "1 parallel edge"),
    ],
)
def test_a_files_weights_are_no_chances_once_filled_in_or_summed(tmp_path, written, message):
    nx.write_graphml(written, tmp_path / "graph")
    with pytest.warns(UserWarning, match=message):
        loaded = dg.load(tmp_path / "graph")
    with pytest.raises(ValueError, match=f"cannot be chances, as it has {message}"):
        dg.Influence(loaded, loaded)


@pytest.fixture
def optimum(tmp_path, capsys):
    """Runs a file, and gives what the best single node earns, or else the error."""

    def run(text, *flags):
        (tmp_path / "graph").write_text(text)
        usual = [
            "--max-size",
            "1",
            "--horizon",
            "10",
            "--seeds",
            "2",
            "--policy",
            "uniform",
            "--worlds",
            "32",
            "--json",
        ]
        status = main(["run", str(tmp_path / "graph"), *flags, *usual])
        said = capsys.readouterr()
        return said.err if status else json.loads(said.out)["summary"][0]["optimum"]

    return run


TABLE = "source,target,weight,prob\nyak,ant,7,0.5\nyak,fox,-1,0.25\nfox,ant,2,0.75\n"
IN_ORDER = ["ant", "fox", "yak"]  # As an edge list's nodes are.


def best_single(chance, written=None):
    (arcs := nx.DiGraph()).add_nodes_from(IN_ORDER)
    arcs.add_edges_from((written or graph("prob")).edges(data=True))
    return dg.Influence(arcs, chance, worlds=32)(np.eye(3, dtype=bool)).max()


@pytest.mark.parametrize("chance", ["prob", "weighted-cascade", 0.5])
def test_the_command_line_names_the_chances_and_ignores_other_weights(optimum, chance):
    assert optimum(TABLE, "--directed", "--chance", str(chance)) == best_single(chance)


def test_the_command_line_names_an_attribute(optimum):
    right = dg.Influence(graph("prob"), "prob", worlds=32)(np.eye(3, dtype=bool)).max()
    assert optimum("\n".join(nx.generate_graphml(graph("prob"))), "--chance", "prob") == right


@pytest.mark.parametrize(
    ("text", "chance", "message"),
    [
        (TABLE, "prop", "no column or attribute"),
        (TABLE, "weights", "negative, so it is no chance"),
        (TABLE.replace("0.25", "n/a"), "prob", "line 3"),
        ("yak ant\nyak fox\nfox ant\n", "weights", "none were read"),
    ],
)
def test_the_command_line_refuses_chances_that_the_file_lacks(optimum, text, chance, message):
    assert message in optimum(text, "--directed", "--chance", chance)


def test_lists_and_tables_of_costs_make_a_grid(tmp_path, capsys):
    (tmp_path / "graph").write_text("ant fox\nfox yak\n")
    (tmp_path / "grid.toml").write_text(
        'horizons = 10\nseeds = 2\nmax_size = 1\npolicies = "uniform"\n[[instances]]\n'
        'file = "graph"\nchance = 0\ncosts = [[1, 2, 4], {yak = 0, fox = 2, ant = 3}, 1]\n'
    )
    assert main(["run", str(tmp_path / "grid.toml"), "--json"]) == 0
    assert [x["optimum"] for x in json.loads(capsys.readouterr().out)["summary"]] == [7, 6, 3]


def test_an_empty_name_is_no_chance(tmp_path):
    (tmp_path / "arcs.csv").write_text("from,to,weight\na,b,0.5\n")
    spec = {"instances": [{"file": "arcs.csv", "chance": ""}], "horizons": 9}
    with pytest.raises(ValueError, match="the chance '' is no number"):
        sweep_arguments(spec, tmp_path)
