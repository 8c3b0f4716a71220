"""Works out where an edge list starts and which columns it has, or says what would settle that."""

import re
from typing import NamedTuple

from jaxdg._src.readers.options import Options
from jaxdg._src.readers.rows import Row, Rows, is_number, note_skipped, split, usual_width, whole
from jaxdg._src.readers.source import Source

_ENDS = (
    (
        "source|src|from|tail|start|origin|sender",
        "target|tgt|dst|dest|destination|to|head|end|receiver",
    ),
    ("(node|vertex|id|name|person|user)[1au]", "(node|vertex|id|name|person|user)[2bv]"),
    ("u", "v"),
    ("i", "j"),
)
_WEIGHT = re.compile("(edge)?(weights?|wt|w|value|cost|capacity|count|strength)")
_NOT_WEIGHT = re.compile("time|date|year|id$|type|kind|label|key|index|stamp|epoch|^(unix)?ts$")
_INDEX = re.compile(r"|unnamed\d+|index|idx|level0|x|row")
_KONECT = re.compile(r"%\s*(sym|asym|bip)\b")
_TOP = 20  # Titles and the header lie within this many rows.
_BY_COLUMNS = "name the columns, as in columns='{}' (--columns {})"


class Layout(NamedTuple):
    """An edge list's shape."""

    start: int  # The index of the first edge's row.
    columns: list[int]  # Those of the two ends and any weight.
    width: int
    is_bipartite: bool = False  # Whether the two columns number their nodes apart.


def _words(row: Row) -> list[str]:
    return [re.sub(r"\(.*\)|[\W_]", "", field.lower()) for field in row.fields]


def _way_out(columns: str) -> str:
    return _BY_COLUMNS.format(columns, columns)


def is_konect(table: Rows) -> bool:
    """Tells whether a file opens with KONECT's line."""
    return bool(table.comments and _KONECT.match(table.comments[0].text))


def find_layout(source: Source, table: Rows, options: Options) -> Layout:
    """Returns the layout, and reports what it skips and ignores."""
    rows, width = table.rows, usual_width(table.rows)
    if is_konect(table) and not options.columns:
        kind = _KONECT.match(table.comments[0].text)[1]  # type: ignore[index]
        if kind == "asym" and options.directed is None:
            source.note("the file calls itself directed: see --directed", warn=True)
        source.notes += ["KONECT's times ignored"] * (width > 3)
        return Layout(0, [0, 1, 2][: max(2, width)], width, kind == "bip")
    if options.columns and isinstance(options.columns[0], str):
        return _by_name(source, table, options.columns)
    if options.columns:
        if max(options.columns) >= width:
            raise source.error(None, f"columns count from 0, and most lines have only {width}")
        chosen = [
            Row(n, [x for k in options.columns for x in fields[k : k + 1]]) for n, fields in rows
        ]
        named = (
            k + 1
            for k, row in enumerate(rows[:_TOP])
            if _ends(_words(row)) and not _recurs(rows, k)
        )
        start = next(named, 0) if options.header is not False else 0
        start = start or _after_header(source, table, chosen, options.header)
        return _noted(source, rows, Layout(start, list(options.columns), width))
    for k, row in enumerate(rows[:_TOP] if options.header is not False else []):
        # Names that come again lower down are nodes, and so are numbers.
        if k and len(rows[k - 1].fields) >= width and all(map(is_number, rows[k - 1].fields[:2])):
            break
        if _is_header(row) and not any(_recurs(rows, j) for j in range(k + 1)):
            columns = _named_columns(source, row, rows[k + 1 : k + 2])
            return _noted(source, rows, Layout(k + 1, columns, len(row.fields)))
    if options.header is None and (above := _commented_header(table)) and _is_header(above):
        return Layout(0, _named_columns(source, above, rows[:1]), width)
    start = _after_header(source, table, rows, options.header)
    width = usual_width(rows[start:]) or width
    return _noted(
        source, rows, Layout(start, _unnamed_columns(source, rows, start, width, options), width)
    )


def _noted(source: Source, rows: list[Row], layout: Layout) -> Layout:
    if layout.start:
        note_skipped(source, rows[: layout.start])
    if layout.start == len(rows):
        raise source.error(rows[-1].number, "no edges follow the header")
    return layout


def _commented_header(table: Rows) -> Row | None:
    """Returns the comment just above the first row, if it has a word for each column."""
    above = [line for line in table.comments if line.number < table.rows[0].number][-1:]
    for number, text in above:
        for delimiter in (table.delimiter, ",", None):
            fields = split(text.lstrip('#%/" \t').replace('"', ""), delimiter, comments=False)
            if len(fields) == usual_width(table.rows):
                return Row(number, fields)
    return None


def _by_name(source: Source, table: Rows, names: tuple[str, ...]) -> Layout:
    commented = _commented_header(table)
    for start, row in [*enumerate(table.rows[:_TOP], 1), *[(0, commented)] * bool(commented)]:
        fields = [field.casefold() for field in row.fields]  # type: ignore[union-attr]
        if all(name.casefold() in fields for name in names):
            columns = [fields.index(name.casefold()) for name in names]
            return _noted(source, table.rows, Layout(start, columns, len(fields)))
    first = ", ".join(table.rows[0].fields)[:80]
    raise source.error(
        None, f"no header has the columns {', '.join(names)}; the first line has {first}"
    )


def _ends(words: list[str]) -> list[int]:
    """Returns the columns of the two ends, if a header names them in a way that we know."""

    def find(pattern: str) -> list[int]:
        return [k for k, w in enumerate(words) if re.fullmatch(f"({pattern})(node)?(id|name)?", w)]

    for tail, head in _ENDS:
        if len(find(tail)) == len(find(head)) == 1:
            return find(tail) + find(head)
    others = [k for k, word in enumerate(words) if not _WEIGHT.fullmatch(word)]
    return others if (len(words), len(others)) == (3, 2) and all(words) else []


def ends_named(names: list[str]) -> bool:
    """Tells whether these are the names of an edge list's columns."""
    return bool(_ends(_words(Row(0, names))))


def _is_header(row: Row) -> bool:
    ends = _ends(_words(row))
    # pandas calls an unnamed Series "0".
    numbers = [x for k, x in enumerate(row.fields) if is_number(x) and (x != "0" or k in ends)]
    return bool(ends) and not numbers


def _named_columns(source: Source, row: Row, below: list[Row]) -> list[int]:
    words = _words(row)
    ends = _ends(words)
    others = [k for k, word in enumerate(words) if k not in ends and not _INDEX.fullmatch(word)]
    weights = [k for k in others if words[k] == "weight"]
    weights = weights or [k for k in others if _WEIGHT.fullmatch(words[k])]
    numeric = [k for k in others for first in below if any(map(is_number, first.fields[k : k + 1]))]
    numeric = [k for k in numeric if not _NOT_WEIGHT.search(words[k])]
    if len(weights := weights or numeric) > 1:
        example = ",".join(row.fields[k] for k in [*ends, weights[0]])
        raise source.error(row.number, f"several columns could be the weight: {_way_out(example)}")
    if weights and not _WEIGHT.fullmatch(words[weights[0]]):
        source.note(f"column {row.fields[weights[0]]!r} read as the weight", warn=True)
    if unused := [row.fields[k] for k in others if k not in weights]:
        source.notes.append(f"ignored columns {', '.join(map(repr, unused))}")
        if not weights:
            source.note("no column is named 'weight', so every edge weighs 1", warn=True)
    return ends + weights


def _unnamed_columns(
    source: Source, rows: list[Row], start: int, width: int, options: Options
) -> list[int]:
    """Takes the columns for `node node [weight]`, unless they could well be something else."""
    body = [row.fields for row in rows[start:] if len(row.fields) == width]
    if not body:
        return [0, 1]
    line = rows[start].number
    if width not in (2, 3):
        raise source.error(
            line,
            f"expected 'node node [weight]', but most lines have {width} field(s); with more "
            f"columns, add a header that names source, target and weight, or {_way_out('0,1,2')}",
        )
    words = _words(rows[start - 1]) if start and len(rows[start - 1].fields) == width else ["?"] * 3
    first, second, *last = (
        [whole(field) for field in column] for column in zip(*body, strict=True)
    )
    is_counting = len(body) > 1 and first == list(range(len(body)))
    above = rows[start - 1].fields if start else []
    has_index = len(above) == width + 1 and not above[0] and all(above[1:])
    if (has_index and is_counting) or (len(above) == 2 and last == [list(range(len(body)))]):
        raise source.error(
            line, f"a column with no name counts the rows, as an index does: {_way_out('0,1')}"
        )
    if width == 2:
        has_decimals = all("." in b and "." not in a for a, b in body)
        if is_counting and has_decimals and options.format is None:
            raise source.error(
                line,
                "these could be edges, or values with their index: say which with format='edges' "
                "or 'table' (--format)",
            )
        return [0, 1]
    if _NOT_WEIGHT.search(words[2]) and not any(map(_NOT_WEIGHT.search, words[:2])):
        source.note(
            f"column {rows[start - 1].fields[2]!r} ignored, so every edge weighs 1", warn=True
        )
        return [0, 1]
    if None in last[0]:
        return [0, 1, 2]
    if all(3e8 <= x < 4.2e9 or 3e11 <= x < 4.2e12 for x in last[0] if x is not None):
        raise source.error(
            line, f"the third column could be weights, or times: {_way_out('0,1')}, or '0,1,2'"
        )
    is_named = _INDEX.fullmatch(words[0]) or words[0] == "id"
    if (is_counting and not start) or (is_named and len(set(first)) == len(first)):
        # A path or a ring counts in its first column too, with each next node in the second.
        steps = [(a or 0) + 1 for a in first], [(b or 0) + 1 for b in second]
        if is_named or second[:-1] != steps[0][:-1] or last[0] == steps[1]:
            raise source.error(
                line, f"the first column could be nodes, or an index: {_way_out('1,2')}, or '0,1,2'"
            )
        source.note(
            "the first column counts from 0, and is read as nodes, not as an index", warn=True
        )
    return [0, 1, 2]


def _after_header(source: Source, table: Rows, rows: list[Row], header: bool | None) -> int:
    """Returns how many rows are titles, or a header of names that we do not know."""
    width, has_ids = usual_width(rows), all(map(is_number, rows[-1].fields[:2]))
    if header is None and _is_numbered_header(source, table, has_ids):
        return 1
    start = 0
    while start < min(_TOP, len(rows) - 1):
        fields = rows[start].fields or [""]
        is_words = not is_number(fields[0]) and (len(fields) != width or not _recurs(rows, start))
        if not is_words or (not has_ids and _recurs(rows, start) and len(fields) < width):
            break
        if len(fields) == width and not is_number(fields[1 % width]):
            if header is False:
                break
            is_plain = has_ids or (width == 3 and not is_number(fields[2]))
            if not is_plain and header is None and width == 2:
                raise _header_or_edge(source, rows[start], "appear nowhere else")
            if not is_plain:
                break
        elif len(fields) == width:
            break
        start += 1
    return start + bool(header and (not start or len(rows[start - 1].fields) != width))


def _header_or_edge(source: Source, row: Row, why: str) -> ValueError:
    return source.error(
        row.number,
        f"{row.fields[0]!r} and {row.fields[1]!r} {why}, so this could be a header or an edge: "
        "pass header=True or False (--header, --no-header)",
    )


def _is_numbered_header(source: Source, table: Rows, has_ids: bool) -> bool:
    """Tells whether the first row is `0,1,2`, as pandas heads columns that have no names."""
    first, *rest = table.rows
    if (
        first.fields != ["0", "1", "2", "3"][: max(2, len(first.fields))]
        or not rest
        or table.comments
    ):
        return False
    weights = [field for row in rest for field in row.fields[2:3]]
    if not has_ids or (weights and all("." in field for field in weights)):
        return not _recurs(table.rows, 0) or bool(weights and all("." in x for x in weights))
    if any(row.fields[:2] == ["0", "1"] for row in rest):
        return True  # The edge is there in any case.
    if table.delimiter is None and not table.has_tabs:
        return False
    raise _header_or_edge(source, first, "are also what pandas calls unnamed columns")


def _recurs(rows: list[Row], k: int) -> bool:
    """Tells whether one of row k's first two fields is a node of a different, later row."""
    own = rows[k].fields
    names = {x for x in own[:2] if x}
    return any(row.fields != own and not names.isdisjoint(row.fields[:2]) for row in rows[k + 1 :])


def without_index(source: Source, table: Rows) -> Rows:
    """Drops the index columns that pandas and R write, which have no name in the header."""
    rows, width = table.rows, usual_width(table.rows[1:])
    top = next((k for k, row in enumerate(rows[:_TOP]) if len(row.fields) >= width - 1), None)
    if top is None or not (body := rows[top + 1 :]) or width < 2:
        return table
    header = rows[top]
    counts = [whole(row.fields[0]) for row in body] == list(range(1, len(body) + 1))
    if (
        len(header.fields) == width - 1
        and counts
        and table.is_quoted(header)
        and table.is_quoted(body[0])
    ):
        header = Row(header.number, ["", *header.fields])  # R's write.table.
    count = next(
        (k for k, x in enumerate(header.fields) if not re.fullmatch(r"|Unnamed: [\d.]+", x)), 0
    )
    if not count or len(header.fields) != width or (count > 1 and width - count < 2):
        return table
    if width - count == 1:  # A Series: values by their index.
        return table._replace(rows=[*rows[:top], Row(header.number, ["index", "value"]), *body])
    source.notes.append("index column ignored")
    rows = [*rows[:top], *(Row(n, fields[count:]) for n, fields in (header, *body))]
    return table._replace(rows=rows, skipped=table.skipped + count, has_header=True)
