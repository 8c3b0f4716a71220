"""GML, GraphML and Pajek, which NetworkX parses."""

import collections
import numbers
import re
from typing import Any

from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.options import Options
from jaxdg._src.readers.source import Source

MARKS = {
    "gml": re.compile(
        r'(?:\s*(?:#|Creator|Version)[^\n]*\n)*\s*(?:Creator "[^"]*"\s*)?graph\s*\[', re.I
    ),
    "graphml": re.compile(r"\s*<.{0,2000}?graphml", re.DOTALL),
    "pajek": re.compile(r"(?:\s*(?:%|\*network)[^\n]*\n)*\s*\*vertices\b", re.IGNORECASE),
}


def read_marked_up(source: Source, text: str, options: Options) -> Cut:
    """Reads a graph with its nodes in the file's order, directed as the file says unless told."""
    import networkx  # It is slow to import.

    try:
        if source.format == "gml":
            graph = networkx.parse_gml(text, label=None)
        elif source.format == "pajek":
            graph = _pajek(source, text, networkx)
        elif "<!ENTITY" in text:
            raise ValueError("it declares XML entities")
        else:
            graph = networkx.parse_graphml(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except Exception as error:  # Its parsers raise many kinds.
        raise source.error(
            None, f"cannot read this {source.format} file: {error or 'it ends early'}"
        ) from None
    check_size(source, None, len(graph))
    labels = [str(data.get("label", node)) for node, data in graph.nodes(data=True)]
    labels = labels if len(set(labels)) == len(labels) else list(map(str, graph))
    edges = _edges(source, graph, options)
    directed = graph.is_directed() if options.directed is None else options.directed
    return build_cut(
        source,
        edges.both_ways() if directed and not graph.is_directed() else edges,
        labels,
        directed,
    )


def _edges(source: Source, graph: Any, options: Options) -> Edges:
    """Returns the edges, with parallel ones summed as NetworkX does."""
    listed, index = list(graph.edges(data=True)), {node: k for k, node in enumerate(graph)}
    defaults = graph.graph.get("edge_default", {})
    names = {
        k
        for *_, data in listed
        for k, v in data.items()
        if isinstance(v, numbers.Real) or k.lower() == "weight"
    }
    names |= set(defaults)
    key = next(
        (k for wanted in ("weight", "value") for k in sorted(names) if k.lower() == wanted), None
    )
    if options.columns:
        key = options.columns[2] if options.columns[2:] else None
        if key is not None and key not in names:
            raise source.error(None, f"no edge has a number called {key!r}")
    elif key is None and (others := sorted(names - {"id", "key"})):
        source.note(
            f"every edge weighs 1; for their {others[0]!r}, pass --columns u,v,{others[0]}",
            warn=True,
        )
    totals: dict[tuple[int, int], float] = collections.defaultdict(float)
    for tail, head, data in listed:
        try:
            totals[index[tail], index[head]] += float(data.get(key, defaults.get(key, 1)))
        except (TypeError, ValueError):
            raise source.error(None, f"the weight {data[key]!r} is not a number") from None
    if len(totals) < len(listed):
        source.note(f"{counted(len(listed) - len(totals), 'parallel edge')} summed", warn=True)
    return Edges(
        [0] * len(totals), [a for a, _ in totals], [b for _, b in totals], list(totals.values())
    )


def _pajek(source: Source, text: str, networkx: Any) -> Any:
    """Checks and completes a Pajek file first, as NetworkX silently skips what it cannot read."""
    sections: dict[str, list[str]] = collections.defaultdict(list)
    name, nodes = "", 0
    for line in filter(None, (x.strip() for x in text.split("\n") if not x.startswith("%"))):
        if line.startswith("*"):
            name = line.split()[0].lower()
            nodes = int(line.split()[1]) if name == "*vertices" else nodes
        else:
            sections[name].append(line)
    if unknown := set(sections) - {"*vertices", "*edges", "*arcs"}:
        raise ValueError(f"the section {min(unknown)!r} is not read")
    if not 0 < nodes <= 10**6:
        raise ValueError(f"{nodes:,} nodes is outside the limit of 1 to 1,000,000")
    described = {line.split()[0]: line for line in sections["*vertices"] if line.split()[1:]}
    top = [f"*vertices {nodes}", *(described.get(str(k), f"{k} {k}") for k in range(1, nodes + 1))]
    for line in sections["*edges"] + sections["*arcs"]:
        tail, head, *rest = [*line.split(), ""][: max(2, len(line.split()))]
        if not all(x.isdecimal() and 0 < int(x) <= nodes for x in (tail, head)):
            raise ValueError(f"the line {line[:40]!r} does not join two of its {nodes:,} nodes")
        if rest and not rest[0].isalpha():
            float(rest[0])
    edges, arcs = (
        networkx.parse_pajek([*top, kind, *sections[kind]]) for kind in ("*edges", "*arcs")
    )
    if len(edges) < nodes:
        raise ValueError("two of its nodes have the same name")
    if not arcs.number_of_edges():
        return edges
    arcs.add_edges_from(edges.to_directed().edges(data=True))
    return arcs
