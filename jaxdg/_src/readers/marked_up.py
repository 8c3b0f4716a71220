"""GML, GraphML and Pajek.

NetworkX's parsers are not used. They cut 2e-05 to 2, skip what they do not know in silence, and
stop at attributes that play no part here.
"""

import html
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut
from jaxdg._src.functions.graphs import MERGE_CHANCES
from jaxdg._src.readers.attributes import weights_among
from jaxdg._src.readers.dialect import TOP
from jaxdg._src.readers.edges import Edges, as_used, build_cut, check_size
from jaxdg._src.readers.numbers import read_numbers, whole
from jaxdg._src.readers.source import Options, Source

MARKS = {
    "gml": rb'(?i)(?:\s*+(?:#|Creator|Version).*\n)*\s*(?:Creator "[^"]*"\s*)?graph\s*\[',
    "graphml": rb"(?s)\s*<.{0,2000}?graphml",
    "pajek": rb"(?i)(?:(?:\s*+%%.*\n)*+\s*+.*\n){0,%d}?(?:\s*+%%.*\n)*+\s*\*vertices\b" % TOP,
}
_GML_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]]|[^\s\[\]"]+|"')
_PAJEK_WORD = re.compile(r"""'([^']*)'(?!\S)|"([^"]*)"|(\S+)""")
# The settings of an edge's look, which may stand where its weight would.
_PAJEK_LOOKS = re.compile("[wcpsal]|ap|l[prca]|lphi|fos|font|[hak][12]")


class _Link(NamedTuple):
    tail: str
    head: str
    is_arc: bool
    attributes: dict[str, str]
    line: int = 0


_Graph = tuple[list[tuple[str, str | None]], list[_Link]]  # Each node's id and label; the links.


def read_marked_up(source: Source, options: Options) -> Cut:
    """Reads a graph with its nodes in the file's order, directed as the file says unless told."""
    parse = {"gml": _gml, "graphml": _graphml, "pajek": _pajek}[source.format]
    nodes, links = parse(source, source.text.decode())
    check_size(source, None, len(nodes))
    index: dict[str, int] = {}
    for k, (node, _) in enumerate(nodes):
        if not node or index.setdefault(node, k) != k:
            raise source.error(None, f"node {k + 1} needs an id of its own, and has {node!r}")
    texts = weights_among(source, [x.attributes for x in links], options, ["weight", "value"])
    weights = read_numbers(source, texts, lambda k: links[k].line, "weight")
    weights = as_used(source, weights)
    totals: dict[tuple[int, int], float] = {}
    parallel, has_arcs = 0, any(link.is_arc for link in links)
    for link, weight in zip(links, weights, strict=True):
        if unknown := [end for end in (link.tail, link.head) if end not in index]:
            raise source.error(link.line, f"an edge ends at {unknown[0]!r}, which is no node")
        ends = index[link.tail], index[link.head]
        parallel += ends in totals
        for way in {ends} if link.is_arc else {ends, ends[::-1]}:
            totals[way] = totals.get(way, 0) + weight
    if parallel:
        source.warn(f"{counted(parallel, 'parallel edge')} summed")
        source.why_not_chances = f"it has {counted(parallel, 'parallel edge')}: {MERGE_CHANCES}"
    edges = Edges([a for a, _ in totals], [b for _, b in totals], list(totals.values()))
    labels = [label or node for node, label in nodes]
    labels = labels if len(set(labels)) == len(labels) else list(index)
    directed = has_arcs if options.directed is None else options.directed
    return build_cut(source, edges, labels, directed, is_matrix=not has_arcs)


def _first_graph(source: Source, graphs: list[Any]) -> Any:
    if not graphs:
        raise source.error(None, "the file holds no graph")
    if len(graphs) > 1:
        source.warn(f"the file holds {len(graphs):,} graphs, and only the first is read")
    return graphs[0]


def _gml(source: Source, text: str) -> _Graph:
    """Reads `key value` pairs, in which a value may be a list of more in square brackets."""
    lists: list[Any] = [[]]  # Those that are open.
    tokens = (match for match in _GML_TOKEN.finditer(text) if not match[0].startswith("#"))
    for key in tokens:
        if key[0] == "]" and len(lists) > 1:
            lists.pop()
        elif not key[0][0].isalpha() or not (value := next(tokens, None)) or value[0] in '"]':
            raise source.expected(text.count("\n", 0, key.start()) + 1, "a key and its value")
        elif key[0] == "graph" and value[0] == "[" and len(lists) > 1:
            raise source.error(text.count("\n", 0, key.start()) + 1, "nested graphs are not read")
        elif value[0] == "[":
            lists.append([])
            lists[-2].append((key[0], lists[-1]))
        else:
            lists[-1].append((key[0], html.unescape(value[0].strip('"'))))
    if len(lists) > 1:
        raise source.error(text.count("\n"), "the file is truncated: it ends inside a list")

    def parts(pairs: list[Any], name: str) -> list[Any]:
        return [value for key, value in pairs if key == name and isinstance(value, list)]

    def fields(pairs: list[Any]) -> dict[str, str]:
        """Returns a node's or an edge's attributes. A repeated key's values are joined as text."""
        if parts(pairs, "node") or parts(pairs, "edge"):
            raise source.error(None, "nested graphs are not read")
        return {key: " ".join(str(x) for k, x in pairs if k == key) for key, _ in pairs}

    graph = _first_graph(source, parts(lists[0], "graph"))
    links, usual = [], dict(graph).get("directed", "0")
    for edge in map(fields, parts(graph, "edge")):
        tail, head = (_gml_id(edge.pop(end, "")) for end in ("source", "target"))
        is_arc = str(edge.pop("directed", usual)).lower() not in ("0", "false")
        links.append(_Link(tail, head, is_arc, edge))
    nodes = map(fields, parts(graph, "node"))
    return [(_gml_id(node.get("id", "")), node.get("label")) for node in nodes], links


def _gml_id(text: str) -> str:
    """Writes a whole-number id in one form, so that 7, 07 and 7.0 are one node."""
    return text if (number := whole(text)) is None else str(number)


def _graphml(source: Source, text: str) -> _Graph:
    """Returns a GraphML text's nodes and links, with those of any nested graphs."""
    if "<!ENTITY" in text:
        raise source.error(None, "a GraphML file may not declare XML entities")
    try:
        root: Any = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise source.error(error.position[0], f"the XML is truncated or damaged: {error}") from None
    graph, keys = _first_graph(source, root.findall("{*}graph")), root.findall("{*}key")
    for tag in (x for x in ("hyperedge", "locator") if graph.find(f".//{{*}}{x}") is not None):
        raise source.error(None, f"GraphML's <{tag}> is not read")
    names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}
    defaults = [(x.get("for", "all"), x.get("id"), x.findtext("{*}default")) for x in keys]

    def attributes(element: Any, kind: str) -> dict[str, str]:
        values = [(key, value) for owner, key, value in defaults if owner in (kind, "all")]
        values += [(x.get("key", ""), x.text) for x in element.findall("{*}data")]
        return {names.get(key, key): value.strip() for key, value in values if value}

    links, nodes = [], []
    if nested := graph.findall(".//{*}graph"):
        source.warn(f"{counted(len(nested), 'nested graph')} read into the outer one")
    for own in (graph, *nested):
        usual = own.get("edgedefault") or graph.get("edgedefault", "")
        for edge in own.findall("{*}edge"):
            is_arc = edge.get("directed", usual).lower() in ("true", "1", "directed")
            tail, head = edge.get("source", ""), edge.get("target", "")
            links.append(_Link(tail, head, is_arc, attributes(edge, "edge")))
        for kind in ("node", "edge"):
            count = str(len(own.findall(f"{{*}}{kind}")))
            if (promised := own.get(f"parse.{kind}s", count)) != count:
                source.warn(f"the file promises {promised[:20]} {kind}s, and lists {count}")
    for node in graph.iterfind(".//{*}node"):
        drawn = node.findtext("{*}data//{*}NodeLabel")  # As yEd writes it.
        nodes.append((node.get("id", ""), drawn or attributes(node, "node").get("label")))
    listed = {"", *dict(nodes)}
    if unlisted := {x: None for link in links for x in (link.tail, link.head) if x not in listed}:
        source.warn(f"{counted(len(unlisted), 'node')} named only by edges")
    return [*nodes, *unlisted.items()], links


def _pajek(source: Source, text: str) -> _Graph:
    """Returns a Pajek text's vertices, and the links under *Edges and *Arcs."""
    labels: dict[str, str | None] = {}
    section, links, relations = "", [], set()
    for number, line in enumerate(text.split("\n"), 1):
        words = ["".join(parts) for parts in _PAJEK_WORD.findall(line)]
        if not words or words[0].startswith("%"):
            continue
        ends = [word.lstrip("0") for word in [*words, ""][: 1 if section == "*vertices" else 2]]
        if line.lstrip().startswith("*"):
            section = words[0].lower()
            if section == "*vertices" and not labels and (count := whole([*words, ""][1])):
                check_size(source, number, count)
                labels = dict.fromkeys(map(str, range(1, count + 1)))
            elif section in ("*edges", "*arcs") and labels:
                relations |= {words[-1]} if words[1:] and words[1].startswith(":") else set()
            elif section != "*network" or labels:
                raise source.expected(number, "one '*Vertices n', and then *Edges or *Arcs")
        elif not labels:
            source.notes.append(f"line {number} taken as a title")
        elif not all(end in labels for end in ends):
            raise source.expected(number, f"nodes from 1 to {len(labels):,}")
        elif section == "*vertices":
            if labels[ends[0]] is not None:
                raise source.expected(number, "each vertex once, and then *Edges or *Arcs")
            labels[ends[0]] = (words[1:] or ends)[0]
        else:
            has_weight = words[2:] and not (words[3:] and _PAJEK_LOOKS.fullmatch(words[2]))
            weight = {"weight": words[2]} if has_weight else {}
            links.append(_Link(ends[0], ends[1], section == "*arcs", weight, number))
    if len(relations) > 1:
        source.warn(f"the relations {', '.join(map(repr, sorted(relations)))} are pooled")
    return list(labels.items()), links
