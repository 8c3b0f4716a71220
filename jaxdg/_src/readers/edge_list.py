"""Edge lists: SNAP, CSV and TSV, with numbers or names as nodes."""

import re
import unicodedata
import warnings

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.rows import (
    Row,
    Rows,
    is_number,
    note_skipped,
    read_numbers,
    usual_width,
    whole,
)
from jaxdg._src.readers.source import Source

_ENDS = (
    (
        "source|src|from|tail|start|origin|sender",
        "target|dst|dest|destination|to|head|end|receiver",
    ),
    ("(node|vertex|id|name|person|user)[1au]", "(node|vertex|id|name|person|user)[2bv]"),
    ("u", "v"),
    ("i", "j"),
)
_WEIGHT = re.compile("(edge)?(weights?|wt|w|value|cost|capacity|count|strength)")
_NOT_WEIGHT = re.compile("time|date|year|id$|type|kind|label|key|index")
_TOP = 20  # Titles and the header lie within this many rows.


def read_edge_list(
    source: Source, table: Rows, directed: bool, header: bool | None, is_forced: bool
) -> Cut:
    """Reads `node node [weight]` rows. Nodes are ordered by number, or else by name."""
    start, columns = _find_body(source, table.rows, header)
    top, rows = table.rows[:start], table.rows[start:]
    if top:
        note_skipped(source, top)
    if not rows:
        raise source.error(top[-1].number, "no edges follow the header")
    width = len(top[-1].fields) if columns else usual_width(rows)
    if not columns and width not in (2, 3):
        raise source.error(
            rows[0].number,
            f"expected 'node node [weight]', but most lines have {width} field(s); with more "
            "columns, add a header that names source, target and weight",
        )
    columns = columns or list(range(width))
    least = max(columns) + 1
    for number, fields in rows:
        if not least <= len(fields) <= width or not (fields[columns[0]] and fields[columns[1]]):
            found = sum(map(bool, fields))
            raise source.error(number, f"expected {width} fields, as elsewhere, but found {found}")
        if top and fields == top[-1].fields:
            raise source.error(number, "the header is repeated here: remove this line")
    _check_comments(source, table, rows, directed)

    names = [_canonical(row.fields[column]) for row in rows for column in columns[:2]]
    labels = sorted(set(names), key=_natural)
    check_size(source, None, len(labels))
    if not is_forced:
        _check_names(source, rows, names, labels)
    _warn_of_twins(source, labels)
    index = {label: k for k, label in enumerate(labels)}
    ends = [index[name] for name in names]
    cells = ((number, fields[columns[2]] if columns[2:] else "1") for number, fields in rows)
    weights = read_numbers(source, cells, "weight", table.delimiter)
    edges = Edges([row.number for row in rows], ends[::2], ends[1::2], weights)
    return build_cut(source, edges, labels, directed)


def _canonical(name: str) -> str:
    """Reads 7.0 as 7, as spreadsheets confuse them, but keeps 007 a name of its own."""
    if name.isdigit() or (number := whole(name)) is None:
        return name
    return str(number)


def _natural(name: str) -> tuple[list[str | int], str]:
    """Orders n2 before n10, whatever the case and accents."""
    parts = re.split(r"([0-9]{1,30})", unicodedata.normalize("NFKD", name.casefold()))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def _named_columns(source: Source, row: Row, below: list[Row]) -> list[int] | None:
    """Returns the columns of the two ends and any weight, if the row is a header that we know."""
    words = [re.sub(r"\(.*\)|[\W_]", "", field.lower()) for field in row.fields]

    def find(pattern: str) -> list[int]:
        return [k for k, w in enumerate(words) if re.fullmatch(f"({pattern})(node)?(id|name)?", w)]

    for tail, head in _ENDS:
        if len(ends := find(tail) + find(head)) == 2 and find(tail) and find(head):
            break
    else:
        return None
    others = [k for k, word in enumerate(words) if k not in ends and word]
    weights = [k for k in others if words[k] == "weight"]
    weights = weights or [k for k in others if _WEIGHT.fullmatch(words[k])]
    if not weights and len(others) == 1 and not _NOT_WEIGHT.search(words[k := others[0]]):
        weights = [k for first in below if any(map(is_number, first.fields[k : k + 1]))]
        source.notes += [f"column {row.fields[k]!r} read as the weight"] * len(weights)
    if len(weights) > 1:
        raise source.error(row.number, "several columns could be the weight: name one 'weight'")
    if any(is_number(row.fields[k]) for k in others):
        return None
    if unused := [row.fields[k] for k in others if k not in weights]:
        source.notes.append(f"ignored columns {', '.join(map(repr, unused))}")
        if not weights:
            source.notes.append("no column is named 'weight', so every edge weighs 1")
    return ends + weights


def _find_body(source: Source, rows: list[Row], header: bool | None) -> tuple[int, list[int]]:
    """Returns the index of the first edge's row, and the columns if a header names them."""
    width = usual_width(rows)
    for k, row in enumerate(rows[:_TOP] if header is not False else []):
        # Names that come again lower down are nodes, and so are numbers.
        if k and len(rows[k - 1].fields) >= width and all(map(is_number, rows[k - 1].fields[:2])):
            break
        notes = len(source.notes)
        if (columns := _named_columns(source, row, rows[k + 1 : k + 2])) is not None:
            if not _recurs(rows, k) and not any(_recurs(rows, j) for j in range(k)):
                return k + 1, columns
            del source.notes[notes:]

    has_ids = all(map(is_number, rows[-1].fields[:2]))
    start = 0
    while start < min(_TOP, len(rows) - 1):
        fields = rows[start].fields
        is_words = not is_number(fields[0]) and (len(fields) != width or not _recurs(rows, start))
        if not is_words or (not has_ids and _recurs(rows, start) and len(fields) < width):
            break
        if len(fields) == width and not is_number(fields[1 % width]):
            if header is False:
                break
            is_plain = has_ids or (width == 3 and not is_number(fields[2]))
            if not is_plain and header is None and width == 2:
                raise source.error(
                    rows[start].number,
                    f"{fields[0]!r} and {fields[1]!r} appear nowhere else, so this could be a "
                    "header or an edge: pass header=True or False (--header, --no-header)",
                )
            if not is_plain:
                break
        elif len(fields) == width:
            break
        start += 1
    if header and (not start or len(rows[start - 1].fields) != width):
        start += 1
    return start, []


def _recurs(rows: list[Row], k: int) -> bool:
    """Tells whether one of row k's first two fields is a node of a different, later row."""
    own = rows[k].fields
    names = set(own[:2]) - {""}
    return any(row.fields != own and not names.isdisjoint(row.fields[:2]) for row in rows[k + 1 :])


def _check_names(source: Source, rows: list[Row], names: list[str], labels: list[str]) -> None:
    """Refuses fractions as nodes, and a stray word among numbered ones."""
    odd = {label for label in labels if not re.fullmatch(r"-?\d+", label)}
    if odd and (2 * len(odd) < len(labels) or all(map(is_number, odd))):
        k = next(k for k, name in enumerate(names) if name in odd)
        raise source.error(
            rows[k // 2].number,
            f"the node {names[k][:40]!r} is not a whole number like the others; if it is a name, "
            "pass format='edges' (--format edges)",
        )


def _warn_of_twins(source: Source, labels: list[str]) -> None:
    """Warns of two nodes whose names may be one name typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if twin != label:
            message = f"{source.path}: {twin!r} and {label!r} look alike, but are read as two nodes"
            warnings.warn(message, stacklevel=6)
            return


def _check_comments(source: Source, table: Rows, rows: list[Row], directed: bool) -> None:
    """Holds the rows against a SNAP header, and makes sure that no edge passed for a comment."""
    known = None
    for number, text in table.comments:
        if claim := re.search(r"nodes:\s*(\d{1,30})\s+edges:\s*(\d{1,30})", text, re.IGNORECASE):
            check_size(source, number, int(claim[1]))
            if len(rows) < int(claim[2]):
                raise source.error(
                    rows[-1].number,
                    f"the file is truncated: it ends after {len(rows):,} edges, and the comment "
                    f"on line {number} promises {int(claim[2]):,}",
                )
        elif re.match(r"#\s*directed graph", text, re.IGNORECASE) and not directed:
            source.notes.append("the file calls itself directed: see --directed")
        elif table.delimiter and re.match(r'"?[#%][^\W\d]', text) and table.delimiter in text:
            known = known or {field for row in rows for field in row.fields[:2]}
            fields = [field.strip(' "') for field in text.split(table.delimiter)]
            if any(field in known and not is_number(field) for field in fields[:2]):
                raise source.error(
                    number,
                    f"this could be a comment or an edge from {fields[0]!r}: put a space after "
                    "the mark for a comment, or else rename the node",
                )
