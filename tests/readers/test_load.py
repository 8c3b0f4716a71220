"""Every spelling of a file reads alike, and a damaged one names its line."""

import gzip
import io

import jax
import numpy as np
import pytest
from support import public_instance

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRIANGLE = np.array([[0, 1.5, 3, 0], [1.5, 0, 2, 0], [3, 2, 0, 1], [0, 0, 1, 0]])
EDGES = "1,2,1.5\n2,3,2\n1,3,3\n3,4,1\n"
SPACED = EDGES.replace(",", " ")
NAMED = "Ana,Émile B,1.5\nÉmile B,Zoë,2\nAna,Zoë,3\nZoë,Zygmunt,1\n"
GRAPHS = {
    "csv": EDGES,
    "header": "source,target,weight\n" + EDGES,
    "header in another case": " Source , TARGET ,Weight\n" + EDGES,
    "unknown header": "left,right,km\n" + EDGES,
    "unknown weight column": "source,target,km\n" + EDGES,
    "numpy's savetxt": "".join(
        " ".join(f"{float(x):.18e}" for x in line.split(",")) + "\n" for line in EDGES.split()
    ),
    "title": "Road lengths, 2020\n\nfrom,to,weight\n" + EDGES,
    "title without header": "Road lengths\n" + EDGES,
    "columns moved": "weight,kind,to,from\n1.5,a,2,1\n2,a,3,2\n3,b,3,1\n1,b,4,3\n",
    "pandas index": ",source,target,weight\n0,1,2,1.5\n1,2,3,2\n2,1,3,3\n3,3,4,1\n",
    "snap": "# Nodes: 4 Edges: 4\n\n" + EDGES.replace(",", "\t") + "\n% end\n",
    "semicolons": "sep=;\nsource;target;weight\n" + EDGES.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "empty cells": EDGES.replace("\n", ",,\n") + ",,,\n",
    "from 0": "0 1 1.5\n1 2 2\n0 2 3\n2 3 1",
    "gaps": "5 20 1.5\n20 100 2\n5 100 3\n100 7000 1\n",
    "both ways and a loop": EDGES + "2,1,1.5\n4,4,9\n3,4,1\n",
    "networkx": "".join(f"{x[:4]}{{'weight': {x[4:]}}}\n" for x in SPACED.splitlines()),
    "names": NAMED,
    "quoted names": "".join('"{}","{}",{}\n'.format(*x.split(",")) for x in NAMED.splitlines()),
    "gset": "4 4 \n" + SPACED,
    "gset with a title": "my graph\n4 4\n" + SPACED,
    "gset from a spreadsheet": "4,4,\n" + EDGES,
    "dimacs": 'c a comment, "quoted\np edge 4 4\n'
    + "".join(f"e {x}\n" for x in SPACED.splitlines()),
    "matrix market": "%%MatrixMarket matrix coordinate real symmetric\n% x\n4 4 4\n" + SPACED,
    "dense matrix market": "%%MatrixMarket matrix array real general\n4 4\n"
    + "\n".join(map(str, TRIANGLE.ravel())),
}
SAVINGS = {
    "utf-8": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (path := tmp_path / "file").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return dg.load(path, **options)

    return load


@pytest.mark.parametrize("name", GRAPHS)
def test_every_spelling_reads_as_the_same_graph(load, name):
    for save in SAVINGS.values():
        f = load(save(GRAPHS[name]))
        np.testing.assert_array_equal(f.weights, dg.Cut(TRIANGLE).weights)
        assert "4 nodes, 4 edges, undirected" in f.origin
        assert "names" not in name or f.labels == ("Ana", "Émile B", "Zoë", "Zygmunt")


def test_what_was_dropped_and_merged_is_reported(load):
    origin = load(GRAPHS["both ways and a loop"]).origin
    assert "1 self-loop dropped; 1 reversed edge merged; 1 repeated edge merged" in origin


def test_clear_thousands_marks_are_read(load):
    for text in ('1,2,"1,250.5"', "1;2;1.250,5", "1;2;1\xa0250,5"):
        assert load(text).weights.max() == 1250.5


def test_names_that_look_alike_warn(load):
    with pytest.warns(UserWarning, match="'ANA' and 'Ana' look alike"):
        load(NAMED + "ANA,Zoë,1\n")


def test_direction(load):
    f = load("1 2 1\n2 1 5\n", directed=True)
    assert f.table().tolist() == [0, 1, 5, 0]
    symmetric = load(GRAPHS["matrix market"], directed=True)
    np.testing.assert_allclose(symmetric.table(), dg.Cut(TRIANGLE).table())


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "0\n1\n1.5\n0.5\n",
        "My table\nValue\n0\n1\n1.5\n0.5\n",
        "0,1,1.5,0.5",
        "value,remark\n0,empty\n1,\n1.5,best\n0.5,full\n",
        "0\n1\n1,5\n0,5\n",
        "value\n0,0\n1,0\n1,5\n0,5\n",
        "index;value\n3;0,5\n0;0\n1;1\n2;1,5\n",
        ",value\n0,0\n1,1\n2,1.5\n3,0.5\n",
        npy(np.array([0, 1, 1.5, 0.5], ">f4")),
        gzip.compress(npy(np.array([[0], [1], [1.5], [0.5]]))),
    ],
    ids=range(10),
)
def test_value_tables(load, content):
    assert load(content).values.tolist() == [0, 1, 1.5, 0.5]


def test_or_library(load):
    f = load("2 2\n capacity 3.\n capacity 1.\n 7\n 1. 5.\n 9\n 4.\n 2.\n")
    assert (13 - f.table()).tolist() == [9, 8, 8, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("4 5\n" + SPACED, "line 5: the file is truncated"),
        ("4 4\n" + SPACED[:-3], "line 5: expected 'node node weight'.*truncated"),
        ("4 3\n" + SPACED, "line 5: more edges"),
        ("3 4\n" + SPACED, "line 5: node 4 is outside 1 to 3"),
        ("800 4694\n", "line 1: .*truncated"),
        ("1000000000 1\n1 2 1\n", "line 1: 1,000,000,000 nodes is past the limit of 1,000,000"),
        ("p edge 1000000000 0\n", "line 1: .*past the limit"),
        ("%%MatrixMarket matrix array real general\n1000000000 1000000000\n", "line 2: .*limit"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 0\n", "line 1: .*complex"),
        ("e 1 2\ne 2 3\n", "line 1: the DIMACS line"),
        ("# Nodes: 4 Edges: 9\n" + EDGES, "line 5: the file is truncated"),
        (EDGES + "2,4,-1\n", "line 5: .*negative.*not submodular"),
        (EDGES + "2,4,nan\n", "line 5: .*NaN"),
        (EDGES + "2,4\n", "line 5: expected 3 fields"),
        ("1,2,x\n" + EDGES, "line 1: the weight 'x'"),
        (EDGES + "2,x,1\n", "line 5: the node 'x'.*--format edges"),
        (EDGES + "2,1,7\n", "line 5: .*7 here but 1.5 on line 1.*--directed"),
        (EDGES + '"2,4,1\n', "line 5: a quotation mark"),
        ("1\t2\t1,234\n2\t3\t5\n", "line 1: .*ambiguous"),
        ("1;2;1,5\n2;3;2.25\n", "line 1: .*mixes"),
        ("3 2\n1 2\n2 3\n", "line 1: .*could be an edge, or a header.*--format"),
        ("who,whom\nann,bob\nbob,cy\n", "line 1: .*--header"),
        ("ann,bob\n#tag,bob\nbob,cy\n", "line 2: .*comment or an edge"),
        ("#DIV/0!,2,1\n" + EDGES, "line 1: the node '#DIV/0!'"),
        ("value\nn/a\n1\n2\n", "line 2: the value 'n/a'"),
        ("0\n1\n2\n", "line 3: .*power of two"),
        ("0\n1\n-2\n1\n", "line 3: .*negative"),
        ("2 2\n5 3.\n5 1.\n7\n1. 5.\n9\n4.\n", "line 7: the file is truncated"),
        (gzip.compress(EDGES.encode())[:-6], "gzip data is truncated"),
        (npy(np.ones(4))[:-3], "truncated"),
        (npy(np.array([{}, {}])), "real numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00", "binary"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_damaged_and_ambiguous_files_name_the_line_and_cause(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_overrides_settle_what_is_ambiguous(load):
    assert "3 nodes, 2 edges" in load("3 2\n1 2\n2 3\n", format="gset").origin
    assert "1 reversed edge merged" in load("3 2\n1 2\n2 3\n", format="edges").origin
    assert load("who,whom\nann,bob\nbob,cy\n", header=True).d == 3
    assert load("who,whom\nann,bob\nbob,cy\n", header=False).d == 5
    assert load(EDGES + "2,x,1\n", format="edges").labels[-1] == "x"


@pytest.mark.long
def test_mangled_files_never_raise_anything_else(load):
    rng, outcomes = np.random.default_rng(0), set()
    texts = [*GRAPHS.values(), "0\n1\n1.5\n0.5\n", "2 1\n5 3.\n5 1.\n7\n1. 5.\n"]
    for _ in range(3000):
        text = list(texts[rng.integers(len(texts))])
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(text) + 1)
            text[start : start + rng.choice([0, 1, 3, 99])] = rng.choice([*'0 9,;\t\n"#-.ep²', ""])
        try:
            outcomes.add(type(load("".join(text))))
        except ValueError as error:
            assert "file" in str(error).split(":")[0], "".join(text)
    assert {dg.Cut, dg.Table} <= outcomes


@pytest.mark.parametrize(
    ("name", "directed", "facts", "known"),
    [
        ("G14.txt", False, "800 nodes, 4,694 edges", 3064),
        ("g05_60.0", False, "60 nodes, 885 edges", 536),
        ("karate.mtx", False, "34 nodes, 78 edges", 61),
        ("myciel4.col", False, "23 nodes, 71 edges", 55),
        ("email-Eu-core.txt", False, "1,005 nodes, 16,064 edges, undirected; 642 self-loops", None),
        ("email-Eu-core.txt", True, "1,005 nodes, 24,929 edges, directed; 642 self-loops", None),
    ],
)
def test_public_graphs(name, directed, facts, known):
    f = dg.load(public_instance(name), directed)
    assert facts in f.origin
    if known:
        found = dg.solve(f, jax.random.key(0), 64).value
        flips = f(np.random.default_rng(0).random((1024, f.d)) < 0.5)  # These reach half too.
        assert max(known / 2, flips.max() + 1) <= found <= known


def test_public_optima():
    assert dg.Problem(dg.load(public_instance("myciel4.col"))).optimum == 55
    table = np.asarray(dg.load(public_instance("cap71.txt")).table())
    assert table.max() - table[0] == pytest.approx(4529734.5, abs=1e-6)
    assert table.argmax() == sum(1 << j for j in (0, 1, 2, 3, 5, 6, 7, 8, 10, 11, 12))
    with pytest.raises(ValueError, match=r"line 3: .*negative.*not submodular"):
        dg.load(public_instance("G11.txt"))
