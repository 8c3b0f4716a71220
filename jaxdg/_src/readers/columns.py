"""Works out, from an edge list's head, where it starts and which columns it has."""

import itertools
import re
from typing import NamedTuple

from jaxdg._src.readers.dialect import TOP, Row, Rows, usual_width
from jaxdg._src.readers.numbers import is_number, whole
from jaxdg._src.readers.source import Options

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
NOT_WEIGHT = re.compile("time|date|year|id$|type|kind|label|key|index|stamp|epoch|^(unix)?ts$")
INDEX = re.compile(r"|unnamed\d+|index|idx|level0|x|row")


class Layout(NamedTuple):
    """An edge list's shape."""

    start: int  # The place in the head of the first edge's row.
    width: int
    columns: list[int] | None  # Those of the two ends and any weight, if something names them.
    header: list[str]  # Empty if there is none.


def words_of(fields: list[str]) -> list[str]:
    """Returns columns' names with no capitals, units or punctuation."""
    return [re.sub(r"\(.*\)|[\W_]", "", field.lower()) for field in fields]


def konect_kind(rows: Rows) -> str | None:
    """Returns "sym", "asym" or "bip" if a file opens with KONECT's line."""
    match = re.match(r"%\s*(sym|asym|bip)\b", next(iter(rows.comments.values()), ""))
    return match and match[1]


def find_layout(rows: Rows, options: Options) -> Layout:
    """Returns the layout, and reports the columns that it ignores."""
    head, width = rows.head, usual_width(rows.head)
    if konect_kind(rows) and not options.columns:
        if width > 3:
            rows.source.notes.append("KONECT's times ignored")
        return Layout(0, max(2, width), [0, 1, 2][: max(2, width)], [])
    if options.columns and isinstance(options.columns[0], str):
        return _by_name(rows, options.columns)
    columns = options.columns and list(options.columns)
    if columns and max(columns) >= width:
        raise rows.source.error(None, f"columns count from 0, and most lines have only {width}")
    for k, row in enumerate(head[:TOP] if options.header is not False else []):
        # Names that come again lower down are nodes, and so are numbers.
        if k and len(head[k - 1].fields) >= width and all(map(is_number, head[k - 1].fields[:2])):
            break
        if _is_header(row.fields) and not any(_recurs(rows, x) for x in head[: k + 1]):
            if columns and len(row.fields) < width:
                return Layout(k + 1, width, columns, [])
            columns = columns or _named_columns(rows, row, head[k + 1 :])
            return Layout(k + 1, len(row.fields), columns, row.fields)
    above = _commented_header(rows) if options.header is None and not columns else None
    if above and _is_header(above.fields):
        return Layout(0, width, _named_columns(rows, above, head), above.fields)
    if rows.header is not None and options.header is not False:
        return Layout(rows.header + 1, len(names := head[rows.header].fields), None, names)
    start = _after_header(rows, columns, options.header)
    width = max([usual_width(head[start:]), *(k + 1 for k in columns or [])])
    header = head[start - 1].fields if start and len(head[start - 1].fields) == width else []
    return Layout(start, width, columns, header)


def with_chances(rows: Rows, layout: Layout) -> list[int] | None:
    """Returns the columns of the two ends and the chance, if the header has the one asked for."""
    names = [name.casefold() for name in layout.header]
    if (wanted := rows.source.use.column) is None or names.count(wanted.casefold()) != 1:
        return None
    ends, place = (layout.columns or [0, 1])[:2], names.index(wanted.casefold())
    if place in ends or (not layout.columns and layout.width != 3):
        return None
    rows.source.has_used_column = True
    return [*ends, place]


def _commented_header(rows: Rows) -> Row | None:
    """Returns the comment just above the first row, if it has a word for each column."""
    for number in [n for n in rows.comments if n < rows.head[0].number][-1:]:
        for delimiter in (rows.delimiter, ",", None):
            fields = rows.comments[number].lstrip('#%/" \t').replace('"', "").split(delimiter)
            if len(fields) == usual_width(rows.head):
                return Row(number, [field.strip() for field in fields])
    return None


def _by_name(rows: Rows, names: tuple[str, ...]) -> Layout:
    """Returns the layout under the header that has the columns which the user named."""
    for start, row in [*enumerate(rows.head[:TOP], 1), (0, _commented_header(rows))]:
        fields = [field.casefold() for field in row.fields] if row else []
        if row and all(name.casefold() in fields for name in names):
            return Layout(
                start, len(fields), [fields.index(x.casefold()) for x in names], row.fields
            )
    first = rows.source.quoted(rows.head[0].number)
    raise rows.source.error(
        None, f"no header has the columns {', '.join(names)}; the first line is {first}"
    )


def named_ends(fields: list[str]) -> list[int]:
    """Returns the columns of the two ends, if a header names them in a way that we know."""
    words = words_of(fields)

    def find(pattern: str) -> list[int]:
        return [k for k, w in enumerate(words) if re.fullmatch(f"({pattern})(node)?(id|name)?", w)]

    for tail, head in _ENDS:
        if len(find(tail)) == len(find(head)) == 1:
            return find(tail) + find(head)
    others = [k for k, word in enumerate(words) if not _WEIGHT.fullmatch(word)]
    return others if (len(words), len(others)) == (3, 2) and all(words) else []


def _is_header(fields: list[str]) -> bool:
    ends = named_ends(fields)
    # pandas calls an unnamed Series "0".
    numbers = [x for k, x in enumerate(fields) if is_number(x) and (x != "0" or k in ends)]
    return bool(ends) and not numbers


def _named_columns(rows: Rows, header: Row, below: list[Row]) -> list[int]:
    """Returns the columns of the two ends and any weight, as a header's names show them."""
    source, names, words = rows.source, header.fields, words_of(header.fields)
    ends = named_ends(names)
    if source.use.column:  # `with_chances` adds that one.
        return ends
    others = [k for k, word in enumerate(words) if k not in ends and not INDEX.fullmatch(word)]
    weights = [k for k in others if words[k] == "weight"]
    weights = weights or [k for k in others if _WEIGHT.fullmatch(words[k])]
    cells = {k: [is_number(x) for row in below for x in row.fields[k : k + 1] if x] for k in others}
    numeric = [k for k, own in cells.items() if 2 * sum(own) >= max(1, len(own))]
    weights = weights or [k for k in numeric if not NOT_WEIGHT.search(words[k])]
    if len(weights) > 1:
        ways = {
            repr(names[k]): {"columns": ",".join(names[j] for j in [*ends, k])} for k in weights
        }
        raise source.error(header.number, "several columns could be the weight", ways)
    if weights and not _WEIGHT.fullmatch(words[weights[0]]):
        source.warn(f"column {names[weights[0]]!r} read as the weight")
    if unused := [names[k] for k in others if k not in weights]:
        source.notes.append(f"ignored columns {', '.join(map(repr, unused))}")
        if not weights:
            source.warn("no column is named 'weight', so every edge weighs 1")
    return ends + weights


def _after_header(rows: Rows, columns: list[int] | None, header: bool | None) -> int:
    """Returns how many rows are titles, or a header of names that we do not know."""
    head, width = rows.head, usual_width(rows.head)

    def used(row: Row) -> list[str]:
        return [x for k in columns or range(width) for x in row.fields[k : k + 1]]

    def is_title(row: Row) -> bool:
        own, last = ([is_number(x) for x in used(y)] for y in (row, head[-1]))
        if any(own[:1]) or _recurs(rows, row):
            return False
        is_header = not any(own[:2]) and (all(last[:2]) or (any(last[2:]) and not any(own)))
        return len(row.fields) != width or (is_header and header is not False)

    if header is None and _is_numbered_header(rows):
        return 1
    start = len(list(itertools.takewhile(is_title, head[:-1][:TOP])))
    return start + bool(header and (not start or len(head[start - 1].fields) != width))


def _is_numbered_header(rows: Rows) -> bool:
    """Tells whether the first row is `0,1,2`, as pandas heads columns that have no names."""
    first, *rest = rows.head
    is_first = all(number > first.number for number in rows.comments)
    if first.fields != ["0", "1", "2", "3"][: max(2, len(first.fields))] or not (rest and is_first):
        return False
    is_again = len(re.findall(rb"(?:^|\n)0[\t ,;|]1[\s,;|]", rows.text)) > 1
    has_numbers = any(is_number(x) for row in rest for x in row.fields[:2])
    if not has_numbers or (is_again and not first.fields[2:]):
        return True
    has_decimal_weights = all("." in "".join(row.fields[2:3]) for row in rest)  # Unlike 2.
    is_header = is_again or has_decimal_weights
    if is_header or rows.delimiter or "\t" in rows.source.line(first.number):
        doubt = f"{rows.source.quoted(first.number)} is what pandas calls unnamed columns"
        reading = "a header: see --no-header" if is_header else "an edge: see --header"
        rows.source.warn(f"{doubt}, and is read as {reading}")
    return is_header


def _recurs(rows: Rows, own: Row) -> bool:
    """Tells whether a word in a row's first two fields is a node of a different, later row."""
    names = {x for x in own.fields[:2] if x and not is_number(x)}
    later = (x for x in rows.head if x.number > own.number and x.fields != own.fields)
    return any(names & set(row.fields[:2]) for row in later)


def skip_index(rows: Rows) -> None:
    """Leaves out the index that pandas and R write, which has no name in the header."""
    head, width = rows.head, usual_width(rows.head[1:])
    top = next((k for k, row in enumerate(head[:TOP]) if len(row.fields) >= width - 1), None)
    if top is None or not (body := head[top + 1 :]) or width < 2:
        return
    names = head[top].fields
    counts = len({whole(row.fields[0]) for row in body} - {None}) == len(body)
    is_quoted = all(rows.source.line(x.number).startswith('"') for x in head[top : top + 2])
    if len(names) == width - 1 and counts and is_quoted:  # R's write.table.
        names = ["", *names]
    count = next((k for k, x in enumerate(names) if not re.fullmatch(r"|Unnamed: [\d.]+", x)), 0)
    if not count or len(names) < width or (count > 1 and len(names) - count < 2):
        return
    if len(names) - count == 1:  # A Series: values by their index.
        head[top] = Row(head[top].number, ["index", "value"])
    else:
        rows.source.notes.append("index column ignored")
        head[top], rows.header = Row(head[top].number, names), top
        rows.skip(count, top)
