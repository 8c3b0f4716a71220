"""Edge lists: SNAP, KONECT, NetworkX, CSV and TSV, with numbers or names as nodes."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.columns import Layout, find_layout, is_konect
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.options import Options
from jaxdg._src.readers.rows import Row, Rows, is_number, read_numbers, split, whole
from jaxdg._src.readers.source import Line, Source

_DATA = re.compile(r"(.*?)([\s,;|])\{((?:'|\").*|)\}")


def layout_of(source: Source, table: Rows, options: Options) -> Layout:
    """Returns the layout, minding what an index column has already shown of a header."""
    is_headed = table.has_header and options.header is None
    return find_layout(source, table, options._replace(header=True) if is_headed else options)


def read_edge_list(source: Source, table: Rows, options: Options) -> Cut:
    """Reads `node node [weight]` rows."""
    layout = layout_of(source, table, options)
    (start, columns, width, _), least = layout, max(layout.columns) + 1
    rows, header = table.rows[start:], table.rows[start - 1].fields if start else None
    for number, fields in rows:
        if not least <= len(fields) <= width or not (fields[columns[0]] and fields[columns[1]]):
            found = sum(map(bool, fields))
            raise source.error(number, f"expected {width} fields, as elsewhere, but found {found}")
        if fields == header and not is_number(fields[0]):
            raise source.error(number, "the header is repeated here: remove this line")
    check_comments(source, table, layout, options, len(rows), rows[-1].number)
    index: dict[str, int] = {}
    ends = [index.setdefault(row.fields[k], len(index)) for k in columns[:2] for row in rows]
    cells = ((number, fields[columns[2]] if columns[2:] else "1") for number, fields in rows)
    lines, (tails, heads) = [row.number for row in rows], np.reshape(ends, (2, -1))
    edges, labels = with_labels(
        source, Edges(lines, tails, heads, None), list(index), layout, options
    )
    edges = edges._replace(weights=read_numbers(source, cells, "weight", table.delimiter))
    return build_cut(source, edges, labels, bool(options.directed))


def with_labels(
    source: Source, edges: Edges, names: Sequence[str], layout: Layout, options: Options
) -> tuple[Edges, list[str]]:
    """Renumbers edges between these names, so that nodes are ordered by number, or else by name."""
    names = [_canonical(name) for name in names]
    if layout.is_bipartite:
        used = [np.unique(x) for x in edges[1:3]]
        tails, heads = (np.searchsorted(u, x) for u, x in zip(used, edges[1:3], strict=True))
        edges = edges._replace(tails=tails, heads=heads + len(used[0]))
        names = [f"{side}{names[k]}" for side, own in zip("uv", used, strict=True) for k in own]
        source.notes.append("bipartite, with sides u and v")
    check_size(source, None, len(distinct := set(names)))
    if options.format is None:
        _check_names(source, edges, names, distinct)
    labels = sorted(distinct, key=_natural)
    _warn_of_twins(source, labels)
    index = {label: k for k, label in enumerate(labels)}
    place = np.array([index[name] for name in names], np.int32)
    return edges._replace(tails=place[edges.tails], heads=place[edges.heads]), labels


def without_attributes(source: Source, lines: list[Line], options: Options) -> list[Line] | None:
    """Rewrites the lines of NetworkX's `write_edgelist` as `node node weight`, if they are such."""
    first = next((line for line in lines[:50] if not line.text.startswith(("#", "%"))), None)
    if first is None or not _DATA.fullmatch(first.text):
        return None
    named = (
        options.columns[2:]
        if options.columns and isinstance(options.columns[0], str)
        else ("weight",)
    )
    weight = re.compile(
        rf"(?:^|, )'{re.escape(named[0] if named else '')}': (?:[\w.]+\()?'?([^,')]*)"
    )
    rewritten, others = [], set()
    for number, text in lines:
        if (match := _DATA.fullmatch(text)) is None and text.startswith(("#", "%")):
            continue
        ends = match[1].split(None if match[2] == " " else match[2]) if match else []
        if match is None or len(ends) != 2:
            raise source.error(
                number,
                "expected 'node node {attributes}', as NetworkX writes; if names hold the "
                "delimiter, save the graph with another, or as GraphML",
            )
        if (found := weight.search(match[3])) is None:
            others.update(re.findall(r"'([^']+)': (?:np\.\w+\()?-?\d", match[3]))
        fields = (field.strip().replace('"', '""') for field in (*ends, found[1] if found else "1"))
        rewritten.append(Line(number, "\t".join(f'"{field}"' for field in fields)))
    if others and named:
        name = min(others)
        note = f"edges with no {named[0]!r} weigh 1; for their {name!r}, pass --columns u,v,{name}"
        source.note(note, warn=True)
    return rewritten


def _canonical(name: str) -> str:
    """Reads 7.0 as 7, as spreadsheets confuse them, but keeps 007 a name of its own."""
    if name.isdigit() or (number := whole(name)) is None:
        return name
    return str(number)


_DIGITS = re.compile(r"([0-9]{1,30})")


def _natural(name: str) -> tuple[list[Any], str]:
    """Orders n2 before n10, whatever the case and accents."""
    parts: list[Any] = _DIGITS.split(unicodedata.normalize("NFKD", name.casefold()))
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def _check_names(source: Source, edges: Edges, names: list[str], labels: set[str]) -> None:
    """Refuses fractions and edge attributes as nodes, and a stray word among numbered ones."""
    if torn := [label for label in labels if "{'" in label and "':" in label]:
        raise source.error(
            None,
            f"{min(torn)[:40]!r} is part of NetworkX's edge attributes, but not every line is "
            "'node node {attributes}': remove any title and added separators",
        )
    odd = {label for label in labels if not label.removeprefix("-").isdecimal()}
    if odd and (2 * len(odd) < len(labels) or all(map(is_number, odd))):
        is_odd = np.array([name in odd for name in names])
        k = int(np.argmax(is_odd[edges.tails] | is_odd[edges.heads]))
        name = names[edges.tails[k] if is_odd[edges.tails[k]] else edges.heads[k]]
        raise source.error(
            edges.lines[k],
            f"the node {name[:40]!r} is not a whole number like the others; if it is a name, "
            "pass format='edges' (--format edges)",
        )


def _warn_of_twins(source: Source, labels: list[str]) -> None:
    """Warns of two nodes whose names may be one name typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if twin != label:
            source.note(f"{twin!r} and {label!r} look alike, but are read as two nodes", warn=True)
            return


def check_comments(
    source: Source, table: Rows, layout: Layout, options: Options, count: int, last: int
) -> None:
    """Holds the count of edges against a header, and checks that no edge passed for a comment."""
    for number, text in table.comments:
        claim = re.search(
            r"nodes:\s*(?P<n>\d{1,30})\s+edges:\s*(?P<m>\d{1,30})", text, re.IGNORECASE
        )
        if is_konect(table) and number <= 2:
            claim = re.fullmatch(r"%\s*(?P<m>\d{1,30})\s+(?P<n>\d{1,30})\s+\d+", text)
        if claim:
            check_size(source, number, int(claim["n"]))
            if count < int(claim["m"]):
                raise source.error(
                    last,
                    f"the file is truncated: it ends after {count:,} edges, and the comment "
                    f"on line {number} promises {int(claim['m']):,}",
                )
        elif re.match(r"#\s*directed graph", text, re.IGNORECASE) and options.directed is None:
            source.note("the file calls itself directed: see --directed", warn=True)
        elif options.comments is None and (name := _as_edge(text, table, layout)):
            raise source.error(
                number,
                f"this could be a comment or an edge from {name!r}: pass comments=True or False "
                "(--comments, --no-comments)",
            )


def _as_edge(text: str, table: Rows, layout: Layout) -> str | None:
    """Returns the first name on a comment line that has the form of the file's edges."""
    if not re.match(r'"?[#%][^\s#%]', text):
        return None
    fields = split(text.replace('"', ""), table.delimiter, comments=False)[table.skipped :]
    sample: Row = table.rows[-1]
    has_names = not all(is_number(sample.fields[k]) for k in layout.columns[:2])
    if (
        not has_names
        or len(fields) != layout.width
        or not all(is_number(fields[k]) for k in layout.columns[2:])
    ):
        return None
    return None if re.fullmatch(r"#(source|src|from)\w*", fields[0].lower()) else fields[0]
