"""METIS graphs: `nodes edges [fmt [ncon]]`, then each node's neighbours on a line of its own."""

import numpy as np

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.rows import Rows, read_numbers, whole
from jaxdg._src.readers.source import Source


def metis_edges(source: Source, table: Rows) -> tuple[Edges, int, bool]:
    """Returns the arcs, the number of nodes and whether those have weights, or raises."""
    header, *rows = table.rows
    counts = [whole(field) for field in header.fields]
    flags = header.fields[2].zfill(3) if header.fields[2:] else "000"
    if not 2 <= len(counts) <= 4 or None in counts or len(flags) > 3 or set(flags) - {"0", "1"}:
        raise source.error(header.number, "expected a METIS header: nodes edges [fmt [ncon]]")
    nodes, promised, *_ = (count or 0 for count in counts)
    check_size(source, header.number, nodes)
    skip = int(flags[0]) + int(flags[1]) * (counts[3] or 1 if counts[3:] else 1)
    step, comments = 1 + int(flags[2]), [line.number for line in table.comments]
    lines, tails, heads, cells = [], [], [], []
    for number, fields in rows:  # A blank line is a node with no neighbours.
        node = (
            number
            - header.number
            - 1
            - np.diff(np.searchsorted(comments, [header.number, number]))[0]
        )
        others = [whole(field) for field in fields[skip::step]]
        if (
            node >= nodes
            or (len(fields) - skip) % step
            or not all(x and x <= nodes for x in others)
        ):
            raise source.error(
                number, f"expected the neighbours of one of {nodes:,} nodes, numbered from 1"
            )
        lines += [number] * len(others)
        tails += [node] * len(others)
        heads += [(other or 0) - 1 for other in others]
        cells += [(number, x) for x in (fields[skip + 1 :: 2] if step == 2 else "1" * len(others))]
    if len(tails) != 2 * promised or not promised:
        fault = "is truncated: it lists" if len(tails) < 2 * promised else "lists"
        raise source.error(
            table.rows[-1].number,
            f"the file {fault} {len(tails):,} neighbours, and {promised:,} edges need twice as "
            "many",
        )
    if lone := set(zip(tails, heads, strict=True)) - set(zip(heads, tails, strict=True)):
        tail, head = min(lone)
        raise source.error(None, f"node {tail + 1} lists node {head + 1}, which does not list it")
    return (
        Edges(lines, tails, heads, read_numbers(source, cells, "weight", table.delimiter)),
        nodes,
        bool(skip),
    )


def read_metis(source: Source, table: Rows, directed: bool) -> Cut:
    """Reads a METIS file. Weights of nodes are left out."""
    edges, nodes, has_node_weights = metis_edges(source, table)
    if has_node_weights:
        source.note("node weights ignored", warn=True)
    return build_cut(source, edges, [str(k + 1) for k in range(nodes)], directed, is_matrix=True)
