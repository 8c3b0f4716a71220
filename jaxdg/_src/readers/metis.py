"""METIS graphs: `nodes edges [fmt [ncon]]`, then each node's neighbours on a line of its own."""

import bisect
import itertools

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.dialect import Rows
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.numbers import read_numbers, whole
from jaxdg._src.readers.source import Options


def read_metis(rows: Rows, options: Options) -> Cut:
    """Reads a METIS file. Weights of nodes are left out."""
    source, header, comments = rows.source, rows.head[0], list(rows.comments)
    counts = [count for count in map(whole, header.fields) if count is not None]
    flags = header.fields[2].zfill(3) if header.fields[2:] else "000"
    if not 2 <= len(counts) == len(header.fields) <= 4 or len(flags) > 3 or set(flags) - set("01"):
        raise source.error(header.number, "expected a METIS header: nodes edges [fmt [ncon]]")
    nodes, promised, *_ = counts
    check_size(source, header.number, nodes)
    has_sizes, has_node_weights, has_weights = map(int, flags)
    skip = rows.skipped + has_sizes + has_node_weights * (counts[3] or 1 if counts[3:] else 1)
    # A blank line is a node with no neighbours, and a comment is none.
    first, number = header.number + 1 - bisect.bisect(comments, header.number), header.number
    lines, tails, heads, weights = [], [], [], []
    for number, fields in itertools.islice(rows, 1, None):
        node = number - bisect.bisect(comments, number) - first
        others = [whole(field) or 0 for field in fields[skip :: 1 + has_weights]]
        is_whole = (len(fields) - skip) % (1 + has_weights) == 0
        if node >= nodes or not is_whole or not all(0 < other <= nodes for other in others):
            raise source.expected(number, f"the neighbours of one of {nodes:,} nodes, from 1")
        lines += [number] * len(others)
        tails += [node] * len(others)
        heads += [other - 1 for other in others]
        weights += fields[skip + 1 :: 2] if has_weights else []
    if len(tails) != 2 * promised or not promised:
        fault = "is truncated: it lists" if len(tails) < 2 * promised else "lists"
        cause = f"{len(tails):,} neighbours, and {promised:,} edges need twice as many"
        raise source.error(number, f"the file {fault} {cause}")
    if lone := set(zip(tails, heads, strict=True)) - set(zip(heads, tails, strict=True)):
        tail, head = min(lone)
        raise source.error(None, f"node {tail + 1} lists node {head + 1}, which does not list it")
    if has_sizes or has_node_weights:
        source.warn("node weights ignored")
    numbers = read_numbers(source, weights, lines.__getitem__, "weight", rows.delimiter)
    edges = Edges(tails, heads, numbers if has_weights else None, lines.__getitem__)
    labels = list(map(str, range(1, nodes + 1)))
    return build_cut(source, edges, labels, bool(options.directed), is_matrix=True)
