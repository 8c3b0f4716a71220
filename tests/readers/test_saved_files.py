"""Files as the field's tools write them: each loads as the same graph, or is clearly refused."""

import bz2
import itertools
import lzma
import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from support import ROOT

import jaxdg as dg
from jaxdg._src.cli.main import main

FILES = ROOT / "tests/files"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CUTS = {
    **dict.fromkeys(
        ["01_nx_two_attributes.txt", "03_pandas_012_header.csv", "11a_nx_comma.csv"], (4, 8)
    ),
    **dict.fromkeys(
        ["11b_nx_numpy_weight.txt", "11d_unsigned.mtx", "12.gml", "12.graphml", "12.net"], (4, 8)
    ),
    **dict.fromkeys(
        ["02a_pandas_index.csv", "02b_r_write.csv", "02c_unnamed0.csv", "06_timestamps.txt"], (4, 3)
    ),
    **dict.fromkeys(["04_konect_bip.txt", "12_adjacency4.csv"], (4, 4)),
    "06b_savetxt_header.csv": (4, 24),
    "09_ring.graph": (6, 6),
    "11c_nx_some_weights.txt": (4, 6),
    "11e_konect_time.txt": (3, 2),
}


@pytest.mark.parametrize("name", CUTS)
def test_a_case_has_its_cut(name):
    f = dg.load(FILES / name)
    assert (f.d, f.table().max()) == CUTS[name]


def test_the_other_cases():
    assert dg.load(FILES / "02d_series.csv").values.tolist() == [0, 3, 2, 4]
    for name, cut in (("05a_hashtags.csv", 10), ("05b_hashtags.txt", 3)):
        with pytest.raises(ValueError, match=r"comment or an edge.*--no-comments"):
            dg.load(FILES / name)
        assert dg.load(FILES / name, comments=False).table().max() == cut
    with pytest.raises(ValueError, match=r"edges, or an adjacency matrix.*--format"):
        dg.load(FILES / "07_adjacency3.csv")
    assert dg.load(FILES / "07_adjacency3.csv", format="adjacency").table().max() == 2
    with pytest.warns(UserWarning, match="SciPy would sum"):
        dg.load(FILES / "08_duplicates.mtx")


def test_costs_are_explained(capsys):
    path = str(FILES / "13_cost_optimum.txt")
    assert main(["solve", path]) == 0 and main(["run", path, "--optimum", "14"]) == 1
    out, error = capsys.readouterr()
    assert "No site is open" in out and "f = 29 - cost" in out and "cost of 14, give 15" in error


def frame(graph):
    return nx.to_pandas_edgelist(graph)


def unnamed(graph):
    return pd.DataFrame(frame(graph).to_numpy(object).tolist())


def metis(graph, path):
    index = {node: k + 1 for k, node in enumerate(graph)}
    rows = (
        " ".join(f"{index[j]} {data.get('weight', 1)}" for j, data in graph[i].items())
        for i in graph
    )
    path.write_text(f"{len(graph)} {graph.size()} 1\n" + "\n".join(rows) + "\n")


def writers(graph):
    """Yields (name, writer, whether it keeps the names, whether it keeps the weights)."""
    for sep in (" ", ",", "\t"):
        for data in (True, False, ["weight"]):
            yield (
                f"edgelist {sep!r} {data}",
                lambda p, s=sep, d=data: nx.write_edgelist(graph, p, delimiter=s, data=d),
                True,
                data,
            )
    for write in (nx.write_gml, nx.write_graphml, nx.write_pajek):
        yield write.__name__, lambda p, w=write: w(graph, p), True, True
    tables = {
        "edges": frame(graph),
        "unnamed": unnamed(graph),
        "matrix": nx.to_pandas_adjacency(graph),
    }
    for kind, sep, index, header in itertools.product(tables, ",;\t", (True, False), (True, False)):
        options = {"sep": sep, "index": index, "header": header}
        yield (
            f"pandas {kind} {options}",
            lambda p, k=kind, o=options: tables[k].to_csv(p, **o),
            kind != "matrix" or header,
            True,
        )
    dense, sparse = nx.to_numpy_array(graph), nx.to_scipy_sparse_array(graph)
    for sep, form in itertools.product(" ,", ("%.18e", "%g")):
        yield (
            f"savetxt {sep!r} {form}",
            lambda p, s=sep, f=form: np.savetxt(p, dense, f, s),
            False,
            True,
        )
        if all(isinstance(node, int) for node in graph):
            yield (
                f"savetxt edges {sep!r} {form}",
                lambda p, s=sep, f=form: np.savetxt(p, frame(graph), f, s),
                True,
                True,
            )
    for name, write in (
        ("npy", lambda file: np.save(file, np.asfortranarray(dense))),
        ("npz", lambda file: scipy.sparse.save_npz(file, sparse)),
        ("mm", lambda file: scipy.io.mmwrite(file, sparse)),
        ("mm dense", lambda file: scipy.io.mmwrite(file, dense)),
    ):
        yield name, lambda p, w=write: (w(file := p.open("wb")), file.close()), False, True
    if not graph.is_directed():
        yield "metis", lambda p: metis(graph, p), False, True


def random_graph(rng):
    n = int(rng.choice([3, 4, 5, 9]))
    graph = nx.gnp_random_graph(n, 0.6, int(rng.integers(10**6)), directed=rng.random() < 0.3)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    weights = rng.choice(["none", "whole", "real"])
    for *_, data in graph.edges(data=True) if weights != "none" else ():
        data["weight"] = (
            int(rng.integers(1, 6)) if weights == "whole" else round(rng.uniform(0.1, 9), 2)
        )
    name = [
        int,
        lambda k: k + 1,
        lambda k: 7 * k + 3,
        lambda k: f"n{k}",
        lambda k: "ABCDEFGHI"[k] + "né",
    ]
    return nx.relabel_nodes(graph, name[rng.integers(5)])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_round_trip_or_are_refused(tmp_path, seed):
    rng, path, outcomes, misread = np.random.default_rng(seed), tmp_path / "graph", [], []
    # One edge behind an index, with no header, is byte for byte a weighted edge or a table.
    for graph in (x for x in (random_graph(rng) for _ in range(15)) if len(x.edges) > 1):
        for name, write, has_names, has_weights in writers(graph):
            write(path)
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", ".*pandas calls unnamed columns.*an edge")
                    f = dg.load(path, graph.is_directed() or None)
            except (ValueError, UserWarning) as error:
                assert str(error).startswith(str(path))
                outcomes.append(False)
                continue
            right = dg.Cut(
                nx.to_numpy_array(graph, weight="weight" if has_weights else None),
                graph.is_directed(),
            )
            order = np.arange(len(graph))
            if has_names and sorted(f.labels) == sorted(map(str, graph)):
                order = np.array([[*map(str, graph)].index(label) for label in f.labels])
            sets = (np.arange(1 << len(graph))[:, None] >> np.arange(len(graph)) & 1) @ (1 << order)
            outcomes.append(True)
            if f.d != right.d or not np.allclose(f.table(), right.table()[sets]):
                misread.append((name, path.read_bytes()[:80]))
    assert not misread
    assert np.mean(outcomes) > 0.7


def test_the_karate_graph_saved_with_its_index(tmp_path):
    frame(nx.karate_club_graph()).set_axis(["a", "b", "w8"], axis=1)[["a", "b"]].to_csv(
        tmp_path / "k.csv"
    )
    assert "34 nodes, 78 edges" in dg.load(tmp_path / "k.csv").origin


@pytest.mark.parametrize(
    ("text", "message", "way_out", "cut"),
    [
        ("0,5,7\n1,7,9\n2,9,4\n", "nodes, or an index", {"columns": "1,2"}, 3),
        ("1 2 1500000000\n2 3 1500000060\n", "weights, or times", {"columns": [0, 1]}, 2),
        ("from,to,km,toll\na,b,2,7\n", "several columns", {"columns": "from,to,toll"}, 7),
        ("0,1,0,0\n0,0,2,0\n0,0,0,3\n0,0,0,0\n", "not symmetric", {"directed": False}, 6),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", "each node's neighbours", {"format": "metis"}, 4),
    ],
)
def test_two_readings_name_the_flag_that_settles_them(tmp_path, text, message, way_out, cut):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=f"{message}.*--{next(iter(way_out))}"):
        dg.load(path)
    assert dg.load(path, **way_out).table().max() == cut


def test_compression_and_formats_that_are_not_read(tmp_path):
    path = tmp_path / "file"
    for compress in (bz2.compress, lzma.compress):
        path.write_bytes(data := compress(b"a,b,5\nb,c,1\n"))
        assert dg.load(path).table().max() == 6
        path.write_bytes(data[:-9])
        with pytest.raises(ValueError, match="truncated or damaged"):
            dg.load(path)
    for name, write in (
        ("GEXF", nx.write_gexf),
        ("adjacency list", nx.write_adjlist),
        ("graph6", nx.write_graph6),
        ("pickle", lambda graph, path: path.write_bytes(pickle.dumps(graph))),
        ("JSON", lambda graph, path: frame(graph).to_json(path)),
    ):
        write(nx.path_graph(4), path)
        with pytest.raises(ValueError, match=f"this is .*{name}.*not read"):
            dg.load(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Bo Cy {}\nAnn Lee Bo {'weight': 5, 'k': 'a'}\nCy Di {}\n", "line 2: .*attrib"),
        ("1 2 {'weight': 5}2 3 {'weight': 1}\n3 4 {}\n", "line 1: the weight"),
        (",a,b\n0,10,\n1,20,\n2,30,\n", "line 2: expected 2 fields, as in the header"),
        ("b,a,\n20,10,0\n30,20,1\n40,30,2\n", "counts the rows"),
    ],
)
def test_attributes_and_an_index_never_pass_for_nodes_or_weights(tmp_path, text, cause):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(ValueError, match=cause):
        dg.load(tmp_path / "graph")
