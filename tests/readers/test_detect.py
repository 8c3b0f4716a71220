"""Whatever a file holds is used, warned of or refused, and its size changes nothing."""

import ast
import concurrent.futures
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import ROOT

import jaxdg as dg
from jaxdg._src.readers import body, dialect

FILES = ROOT / "tests/files/strict"
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
PAIR = '<node id="a"/><node id="b"/><edge source="a" target="b"/>'
GML = "graph [ node [ id 1 {} ] node [ id 2 ] edge [ source 1 target 2 {} ] ]\n"


@pytest.fixture
def load(tmp_path):
    """Loads a text, or the file of that name. It gives the function, and its warnings as one."""

    def load(text, **options):
        if re.fullmatch(r"[\w.-]+", text):
            path = FILES / text
        else:
            (path := tmp_path / "file").write_text(text, "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return dg.load(path, **options), "; ".join(str(x.message) for x in caught)

    return load


@pytest.fixture
def small_pieces(monkeypatch):
    """A table is parsed in pieces, and this gives a short one several."""
    monkeypatch.setattr(body, "_PIECE_BYTES", 4000)
    monkeypatch.setattr(body, "_COLUMN_BYTES", 0)


def edges(f):
    matrix = scipy.sparse.coo_array(f.adjacency)
    entries = zip(matrix.row, matrix.col, matrix.data, strict=True)
    return {(f.labels[i], f.labels[j]): w for i, j, w in entries if w and (f.directed or i < j)}


@pytest.mark.parametrize(
    ("text", "nodes", "weights", "warning"),
    [
        ("exponent.gml", 3, [0.5, 2e-5], ""),
        ("nested.graphml", 4, [1, 1], "1 nested graph"),
        ("default-for-all.graphml", 3, [3, 2], ""),
        ("string-length.graphml", 3, [1, 1], "--columns u,v,length"),
        ("two-relations.net", 3, [1, 1], "'feeds', 'shades' are pooled"),
        ("directed-type.csv", 3, [2, 1, 3], "calls itself directed"),
        ("no-banner.mtx", 4, [1, 1, 1], "banner is missing"),
        ("isolated.txt", 3, [1, 1], "promises 5 nodes"),
        ("repeated-edge.gml", 3, [3, 4], "1 parallel edge summed"),
        ("padded-boolean.graphml", 2, [1], ""),
        ("infinite-attribute.gml", 2, [2], ""),
        ("same-label.net", 3, [3, 1], ""),
        ("title.net", 3, [3, 1], ""),
        ("blank-diagonal.csv", 4, [2, 1, 3, 5], ""),
        ("na-diagonal.csv", 4, [2, 1, 3, 5], ""),
        ("note-with-newline.csv", 3, [2, 1], ""),
        ("starts-with-0-1.csv", 4, [1] * 4, "read as an edge: see --header"),
        (GML.format("", "weight 2") * 2, 2, [2], "2 graphs, and only the first"),
        (GML.format("", "weight 2 ] edge [ source 2 target 1"), 2, [3], "1 edge with no 'weight'"),
        (GRAPHML.format(f"<graph>{PAIR}</graph><graph/>"), 2, [1], "2 graphs"),
        (GRAPHML.format(f'<graph parse.nodes="3">{PAIR}</graph>'), 2, [1], "promises 3 nodes"),
        ("*Vertices 2\n1 O'Brien\n*Edges\n1 2 c Blue\n", 2, [1], ""),
        ("p sp 2 1\na 1 2 5\n", 2, [5], "calls itself directed"),
        ("# Nodes: 4 Edges: 2\n1 2\n2 3\n3 4\n", 4, [1] * 3, "promises 2 edges, and 3"),
        ("Roads\n1 2 {'k': {'weight': 9}, 'weight': 5},\n2 3 {'weight': 1},\n", 3, [5, 1], ""),
        ('from,to,w,note\na,b,2,"first\n# second"\nb,c,1,\n', 3, [2, 1], ""),
        ("007,8\n7,8\n", 3, [1, 1], "'007' and '7' look alike"),
        ("Ann Lee Bo 5\nBo Cy 1\nCy Di 2\n", 3, [1, 2], "line 1 is taken for a title"),
        (",12,30,7\n12,,5,8\n30,5,,4\n7,8,4,\n", 4, [12, 30, 7, 5, 8, 4], "read as weights"),
        ("NA,1,0,1\n1,NA,2,0\n0,2,NA,3\n1,0,3,NA\n", 4, [1, 1, 2, 3], ""),
        ("name,a,b,c,d\na,,1,,1\nb,1,,2,\nc,,2,,\nd,1,,,\n", 4, [1, 1, 2], ""),
        ("a\tb\tmy w\n" + "".join(f"{k}\t{k + 1}\t2\n" for k in range(5, 35)), 31, [2] * 30, ""),
        ("source,target,weight,tags\na,b,1,x;y\nb,c,2,x;y\nc,d,3,x;y\n", 4, [1, 2, 3], ""),
        ('from,to\nA,5" disk\n# note, more\nA,B\n', 3, [1, 1], ""),
        ('from,to,w,note\na,b,2,"\nb,c,3,"\nc,d,4,y\n', 4, [2, 4], "line 2 opens a quotation"),
        ("from,to\nA,Room # 5\nA,B\n", 3, [1, 1], "line 2 is taken to end in a comment"),
        ("a b {\"weight\": 2}\nb c {'weight':3, 'k':1}\n", 3, [2, 3], ""),
        ('"V1" "V2"\n"2" 1 2\n"5" 2 3\n"7" 3 4\n', 4, [1] * 3, ""),
        ("1 2\n2 3\n3 9\n\f\n", 4, [1] * 3, ""),
        ("id,friend,n\nAna,Bo,5\nBo,Cy,1\nCy,Di,2\n", 4, [5, 1, 2], ""),
        (GML.format("", "length NaN"), 2, [1], "'length' cannot all be weights"),
        ("1,2,5\n2;3;1\n3;4;1\n", 3, [1, 1], "line 1 is taken for a title"),
        ("a\xa0b 2\nb\u3000c\xa03\n\xa0\n", 3, [2, 3], ""),
        ("a b,c,\xa02\n\xa0\na\xa0b\xa0,c,3\n", 3, [2, 3], "look alike"),
        ('1 2 3 # the "long" way\n2 3 1 # 5" wide\n', 3, [3, 1], ""),
        ('from,to\n"a # b",c\nc,7 # "last"\n', 3, [1, 1], ""),
        ("a b {'weight': True}\nb c {'weight': 2}\n", 3, [1, 2], ""),
        ("from,to\n1,2.\n2.0,3\n", 3, [1, 1], ""),
        ("0;1,5;2;1e-04\n1,5;0;;1\n2;;0;1\n1e-04;1;1;0\n", 4, [1.5, 2, 1e-4, 1, 1], ""),
        ('source,target\nAnn,Bo\nBo,The "Rock\n# to do, check\nCy,Ann\n', 4, [1] * 3, ""),
        ('a b # the "old road\nb c\n# bridges\nc d\n', 4, [1] * 3, ""),
        ("source target time weight meta\n5 6 2001 2 {}\n6 7 2002 3 {}\n", 3, [2, 3], ""),
        ("source,target,weight,note\na,b,2,see {}\nb,c,3,x\n", 3, [2, 3], ""),
        ("Li, J\tDoe, A\t{'weight': 2, 1: 3} # A remark\n", 2, [2], ""),
        (
            """a b {'weight': 2, 'note': "x, 'weight': 9"}\nb c {'weight': np.True_}\n""",
            3,
            [2, 1],
            "",
        ),
        ("from\tto\nint\t#\nint\tx\n", 3, [1, 1], ""),
        ("from,to\nAnn,Bus 12 # 1\nBo,Bus 12 # 2\n", 3, [1, 1], "line 2 is taken to end in"),
        ("sep=:\n8:007\n8:7\n", 3, [1, 1], "look alike"),
        (",12.0,30.0,7.0\n12.0,,5,8\n30.0,5,,4\n7.0,8,4,\n", 4, [12, 30, 7, 5, 8, 4], "as weights"),
        (",2,3,4,5\n1,0,1,0,0\n2,1,0,0,0\n3,0,0,0,2\n4,0,0,2,0\n", 4, [1, 2], "other numbers"),
        ("who,whom\n", 2, [1], "could be a header or an edge"),
    ],
    ids=lambda x: x[:25] if isinstance(x, str) else "",
)
def test_what_a_file_holds_is_used_or_warned_of(load, text, nodes, weights, warning):
    f, warned = load(text)
    assert (f.d, list(edges(f).values())) == (nodes, weights)
    assert warning in warned if warning else not warned


def test_arguments_settle_a_short_header_and_an_index(load):
    f, _ = load("from to\n1 1 2\n2 2 3\n3 3 5\n", columns="1,2")
    assert f.labels == ("1", "2", "3", "5")
    assert load("S,f\n0,0\n1,3\n2,4\n3,5\n", format="table")[0].values.tolist() == [0, 3, 4, 5]
    assert "for an index" in load("0,0\n1,3\n2,4\n3,5\n", format="table")[1]
    labelled = ",12,30,7\n12,,5,8\n30,5,,4\n7,8,4,\n"
    assert load(labelled, format="adjacency", header=True)[0].labels == ("12", "30", "7")


@pytest.mark.parametrize("name", ["1.50", "1e3", "10e+01", "-07", "True"])
def test_a_name_far_down_keeps_its_spelling(load, name):
    path = "".join(f"{k},{k + 1}\n" for k in range(2000, 2500))
    assert name in load(f"{path}{name},1000\n", format="edges")[0].labels


def test_a_matrix_that_is_cut_short_is_warned_of(load):
    text = ",a,b,c,d\na,0,1,0,0\nb,0,0,1,0\nc,0,0,0,1\nd,1,0"
    assert "line 5 has too few cells" in load(text, directed=True)[1]


def test_a_number_that_is_stored_as_text_can_be_the_weight(load):
    f, _ = load("string-length.graphml", columns="u,v,length")
    assert edges(f) == {("ash", "elm"): 120.5, ("elm", "fir"): 40}


def test_each_edge_keeps_its_own_direction(load):
    arc = '<node id="c"/><edge source="c" target="b" directed="true"/>'
    f, _ = load(GRAPHML.format(f'<graph edgedefault="undirected">{PAIR}{arc}</graph>'))
    assert edges(f) == {("a", "b"): 1, ("b", "a"): 1, ("c", "b"): 1}
    assert "calls its edges undirected" in load("% sym\n1 2\n", directed=True)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("missing-weight.net", "line 3: the weight 'NA'"),
        ("header-only.csv", "line 1: no data follow"),
        ("matrix.net", r"line 5: expected .*not '\*Matrix'"),
        ("r-names.csv", "line 2: row 'ash tree' has no column"),
        ("tuples.txt", r"line 1: .*expected one in '\(0, 0\)"),
        ("names.sif", "line 1: the weight 'elm'.*expected"),
        ("numbers.sif", "line 1: the node 'pp'.*expected"),
        ("edge-table.csv", "line 1: expected 'node node"),
        ("set-cover.txt", "line 2: expected 2 fields"),
        (GML.format("graph [ node [ id 3 ] ]", ""), "nested graphs"),
        (GML.format("", "weight 1 weight 2"), "the weight '1 2'"),
        (GML.format("", "")[:-3], "truncated"),
        (GML.format("] node [ id 1", ""), "node 2 needs an id of its own"),
        (GML.format("", "] edge [ source 1 target 7"), "ends at '7', which is no node"),
        (GRAPHML.format(f"<graph>{PAIR}<hyperedge/></graph>"), "<hyperedge> is not read"),
        ("*Vertices 2\n*Edges\n1 2\n*Vertices 2\n", r"line 4: expected one '\*Vertices"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n2 1 7\n", "line 3: expected"),
        ('from,to,note\na,b,"one\nb,c,"two\nc,d,x\n', "line 2: a quotation mark"),
        (",a,b,c,d\na,0,NA,0,1\nb,1,0,0,0\nc,0,0,0,1\nd,1,0,1,0\n", "line 2: the weight 'NA'"),
        ("from,to,km\n1,2,n/a\n2,3,2\n1,3,3\n", "line 2: the weight 'n/a'"),
        ("from,to\n1,\n2,\n1,\n3,\n", "line 2: expected 2 fields"),
        (
            "\"1 2 {'weight': 5\",\" 'k': 1}\"\n\"2 3 {'weight': 1\",\" 'k': 1}\"\n",
            "edge attributes",
        ),
        ("a b {'weight': Fraction(1, 3)}\n", "the weight '1, 3'"),
        ("*Vertices 2\n1 a\n2 b\n1 2\n", "line 4: expected each vertex once"),
        (GML.format("", "value NaN"), "the weight 'NaN'"),
        ("a,0,1,2,0\nb,1,0,3,0\nc,2,3,0,4\nd,0,0,4,0\n", "line 1: expected 'node node"),
        ("name,e1,e2,e3,e4\nAnn,1,0,1,1\nBo,0,1,1,0\nCy,1,1,0,1\n", "expected 'node node"),
        ("1,2,1\n1,2,5\n", "line 2: .*may have only one"),
    ],
    ids=lambda x: x[:25],
)
def test_a_refusal_names_the_cause_and_offers_no_flag_that_would_not_help(load, text, message):
    with pytest.raises(ValueError, match=message) as error:
        load(text)
    assert "--" not in str(error.value).split(": ", 1)[1]


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("p-median.txt", [(5, 5), (5, 4)]),
        ("no-banner-weighted.mtx", [(5, 3), (6, 3)]),
        ("9 40\n1 2\n", [(4, 2), (2, 1)]),  # As a Gset file it is truncated.
        ("0,1,0,0\n3,0,2,0\n0,0,0,3\n0,0,0,0\n", [(4, 4)]),  # It cannot be half of a graph.
        ("source\ttarget\t# of letters\na\tb\t2\nb\tc\t3\n", [(3, 2)]),
        (",a,b,c\n0,0,1,1\n1,1,0,1\n2,1,1,0\n", [(2, 1), (3, 3)]),
        ("from,to,km,rise\na,b,2,-7\n", [(2, 1)]),
    ],
)
def test_the_flags_that_are_offered_are_those_that_load(load, text, sizes):
    with pytest.raises(ValueError, match="; pass ") as error:
        load(text)
    offers = re.findall(r"(\w+)=('[^']*'|True|False) \(--", str(error.value))
    graphs = [load(text, **{name: ast.literal_eval(value)})[0] for name, value in offers]
    assert [(f.d, len(edges(f))) for f in graphs] == sizes


ODD_NAMES = ["007", "7.0", "+7", "NA", "True", "1e5", "n7", "Zoë", "-3", "1.50"]
ODD_NAMES += [str(2**53 + 1), str(2**70)]
ODD_WEIGHTS = ["0.30000000000000004", "2e-05", "7.", "0", "0.1234567890123456789"]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.usefixtures("small_pieces")
def test_a_file_gives_the_same_graph_whatever_its_size(load, seed):
    """The same odd edges come before or after a long path."""
    rng, mark = np.random.default_rng(seed), ",;\t|"[seed % 5 % 4]
    names = rng.permutation([ODD_NAMES[seed % 12], rng.choice([*ODD_NAMES, *"123456"]), "7", "8"])
    weights = rng.choice(ODD_WEIGHTS + ["1 250"] * (mark != "\t"), 4)  # Spaces may stand for tabs.
    lines = [mark.join([name, str(20 + k), weights[k]]) for k, name in enumerate(names)]
    extra = rng.choice(["", "# A remark", 3 * mark, f"5{mark}6{mark}1{mark} "])
    header, odd = mark.join(["source", "target", "weight\n"]), "\n".join([extra, *lines, ""])
    length = 1000
    path = "".join(f"{k}{mark}{k + 1}{mark}1.5\n" for k in range(200_000, 200_000 + length))
    small, _ = load(header + odd, format="edges")
    for text in (path + odd, odd + path):
        large, _ = load(header + text, format="edges")
        assert large.d == small.d + length + 1
        assert [x for x in large.labels if x in small.labels] == list(small.labels)
        kept = np.flatnonzero(pd.Index(large.labels).isin(small.labels))
        assert (large.adjacency[kept][:, kept] != small.adjacency).sum() == 0


def test_weights_are_read_to_the_last_bit(load):
    weights = np.random.default_rng(0).random(2000)
    f, _ = load("".join(f"{k + 1} {k + 2} {w!r}\n" for k, w in enumerate(weights.tolist())))
    assert list(edges(f).values()) == weights.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,-1", "the edge weight -1"),
        ("1,2,x", "the weight 'x'"),
        ("1,2", "expected 3 fields"),
        ("1,2,3,4", "expected 3 fields"),
        ("1,x,3", "the node 'x'"),
        ('1,"2,3', "a quotation mark"),
        ("12,11,3", "the edge .* on line 5"),
    ],
)
def test_a_bad_line_far_down_is_named(load, line, message):
    path = "".join(f"{k},{k + 1},1.5\n\n" for k in range(10, 510))
    with pytest.raises(ValueError, match=f"line 1005: {message}"):
        load(f"Title\nfrom,to,weight\n{path}# A remark\n,,\n{line}\n9,10,1\n")


@pytest.mark.usefixtures("small_pieces")
def test_a_row_that_starts_a_piece_is_read_like_any_other(load, monkeypatch):
    monkeypatch.setattr(body, "_PIECE_BYTES", 1)
    top = "from,to,weight\n1,2,3\n"
    for line, message in (("2,3,4,5", "expected 3 fields"), ("2,3,True", "the weight 'True'")):
        with pytest.raises(ValueError, match=f"line 3: {message}"):
            load(f"{top}{line}\n3,4,1\n")
    f, _ = load("from;to;weight\n1;2;1,5\n2;3;1e+05\n")
    assert list(edges(f).values()) == [1.5, 1e5]
    f, _ = load('from\tto\tnote\na\tb\tsaid "hello\nb\tc\t"one\ntwo"\nc\td\t\n')
    assert len(edges(f)) == 3
    f, _ = load(f'{top}"a\nb",2,5\n\n007,{2**40},1.5\n', format="edges")
    assert edges(f) == {("1", "2"): 3, ("2", "a\nb"): 5, ("007", str(2**40)): 1.5}


def test_each_quoted_field_is_searched_for_its_end_about_once(load, monkeypatch):
    searched, search = [], dialect._unquoted_until

    def counted(text, start, end, delimiter):
        searched.append(end - start)
        return search(text, start, end, delimiter)

    monkeypatch.setattr(dialect, "_unquoted_until", counted)
    text = "from,to\n" + "".join(f'"Room # {k}",hall\n' for k in range(300))
    assert load(text)[0].d == 301 and sum(searched) < 3 * len(text)


def test_loading_in_threads_leaves_the_warnings_as_they_were(tmp_path):
    (path := tmp_path / "file").write_text("".join(f"{k} {k + 1}\n" for k in range(5, 20_000)))
    dg.load(path)
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert {f.d for f in pool.map(dg.load, [path] * 16)} == {19_996}
    assert warnings.filters == before


def test_names_that_come_again_only_far_down_are_nodes(load):
    path = "".join(f"n{k},n{k + 1}\n" for k in range(500))
    assert load(f"ann,bob\n{path}bob,n0\n")[0].d == 503
    with pytest.raises(ValueError, match=r"line 1: 'u' is a node below.*--no-header"):
        load(f"u,v\n{path}u,n0\n")


def test_symmetry_is_judged_to_the_rounding_of_the_type(load):
    matrix = np.load(FILES / "float32.npy")
    assert matrix.dtype == np.float32 and (matrix != matrix.T).any()
    right = dg.Cut((matrix.astype(float) + matrix.T) / 2)
    np.testing.assert_array_equal(load("float32.npy")[0].weights, right.weights)
    for form in (np.asarray, jnp.asarray, pd.DataFrame, scipy.sparse.csr_array):
        np.testing.assert_array_equal(dg.Cut(form(matrix)).weights, right.weights)
        kernel = dg.LogDet(form(matrix)).kernel
        np.testing.assert_array_equal(kernel, kernel.T)
    one_way = np.float32([[1e9, 1e8, 0], [1e8, 1e9, 2], [0, 0, 1e9]])
    coarse = np.float16([[4000, 1000, 1000], [1000, 4000, 1], [1000, 0, 4000]])
    for wrong in (matrix.astype(float), one_way, coarse):
        for family in (dg.Cut, dg.LogDet):
            with pytest.raises(ValueError, match="symmetric"):
                family(wrong)


@pytest.mark.parametrize(
    "text",
    [
        "4 4\n10 20 0.5\n10 35 0.5\n20 35 0.25\n35 70 0.5\n",
        "4\n0 1\n0 2\n1 3\n2 3\n3 0\n",
        "4 9\n0 1\n0 2\n1 3\n2 3\n3 0\n",
        "4\t5\n10\t20\n10\t35\n20\t35\n35\t70\n70\t10\n",
        "4,3\nant,bee\nbee,cat\ncat,dog\n",
    ],
)
def test_a_size_line_is_no_edge_and_the_advice_skips_it(load, text):
    with pytest.raises(ValueError, match=r"--header\) to skip") as error:
        load(text, directed=True)
    *_, offer = re.findall(r"(?:pass|or) (\w+=[^(]*) \(--", str(error.value))
    options = {k: ast.literal_eval(x) for k, x in re.findall(r"(\w+)=([^,]*)", offer)}
    assert load(text, directed=True, **options)[0].d == 4


def test_a_first_edge_that_counts_the_rest_by_chance_loads_with_a_warning(load):
    f, said = load("3 2\n3 7\n7 9\n")
    assert f.d == 4 and "could be an edge, or a header" in said


@pytest.mark.parametrize(
    ("comment", "is_directed"),
    [
        ("# Directed", True),
        ("% directed network", True),
        ("# Directed: true", True),
        ("# directed: false", False),
        ("# Undirected", False),
        ("# Directed by hand", False),
    ],
)
def test_a_comment_that_says_directed_warns(load, comment, is_directed):
    _, said = load(f"{comment}\n0 1 0.5\n0 2 0.25\n1 3 0.75\n2 3 0.5\n")
    assert ("--directed" in said) == is_directed


@pytest.mark.parametrize("text", ["# a\nb 0.5\nc 2\n# b\nc 4\n", "# 0\n1\n2\n# 1\n2\n3\n"])
def test_lgl_is_refused_by_name(load, text):
    with pytest.raises(ValueError, match="LGL"):
        load(text)


def test_edges_grouped_under_their_first_node_are_no_lgl(load):
    f, said = load("# a\na b\na c\n# b\nb c\n")
    assert f.d == 3 and not said
    f, said = load("# 0\n1 2\n2 3\n# 1\n3 4\n0 4\n")
    assert f.d == 5 and "could be LGL" in said
