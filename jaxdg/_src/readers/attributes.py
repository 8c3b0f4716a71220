"""Finds the weights among edges' attributes, and reads NetworkX's edge lists, which have them."""

import collections
import io
import itertools
import re
from collections.abc import Sequence

from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.dialect import HEAD, Rows
from jaxdg._src.readers.edge_list import read_edge_list
from jaxdg._src.readers.edges import NO_WEIGHTS
from jaxdg._src.readers.numbers import as_digits, as_float, is_number
from jaxdg._src.readers.source import Options, Source

_DICT = rb"\{([^\n]*:.*|)\}[,; \t]*(?:#.*)?$"
_QUOTED = r"""'[^']*'|"[^"]*\""""
_ENTRY = re.compile(rf"({_QUOTED}) *: *({_QUOTED}|.*?) *(?=, *(?:{_QUOTED}|[\w.]+) *:|$)")
_WRAPPING = re.compile(r"""^[\w.]+\(|^np\.|[)_]$|['"]""")  # NumPy's scalars show their type.
_NOT_FINITE = re.compile(r"(?i)[-+]?(inf|nan?)")
_INNER = re.compile(r"\{[^{}]*\}")  # A dict as a value.


def weights_among(
    source: Source, edges: Sequence[dict[str, str]], options: Options, usual: Sequence[str]
) -> list[str]:
    """Returns each edge's weight: the attribute that `columns` names, or one of the usual ones."""
    given = collections.Counter(name for edge in edges for name in edge)
    values = ((name, text) for edge in edges for name, text in edge.items())
    numeric = collections.Counter(k for k, x in values if is_number(x) or _NOT_FINITE.fullmatch(x))
    if source.use.column in given:
        key, source.has_used_column = source.use.column, True
    elif options.columns:
        key = options.columns[2] if options.columns[2:] else None
        if key is not None and key not in given:
            raise source.error(None, f"no edge has a number called {key!r}")
    else:
        found = (k for name in usual for k, _ in given.most_common() if k.lower() == name)
        key = next((k for k in found if k.lower() == "weight" or numeric[k]), None)
        others = [k for k, _ in numeric.most_common() if not re.search("id$|^key$", k)]
        usable = (k for k in others if all(as_float(edge.get(k, "1")) >= 0 for edge in edges))
        if key is None and (name := next(usable, None)):
            source.warn(f"every edge weighs 1; for their {name!r}, pass --columns u,v,{name}")
        elif key is None and others:
            source.warn(f"every edge weighs 1, and their {others[0]!r} cannot all be weights")
    if key is None and source.use.as_chances:
        source.why_not_chances = NO_WEIGHTS
    if key is not None and given[key] < len(edges):
        lacking = f"{counted(len(edges) - given[key], 'edge')} with no {key!r}"
        source.warn(f"{lacking} given weight 1")
        source.why_not_chances = f"it has {lacking}"
    return [as_digits(edge.get(key or "", "1")) for edge in edges]


def read_with_attributes(source: Source, options: Options) -> Cut | None:
    """Reads the lines `node node {attributes}` of NetworkX's `write_edgelist`, if they are such."""
    lines = (x for x in io.BytesIO(source.text) if x.lstrip()[:1] not in b"#%")
    head = list(itertools.islice(lines, HEAD))
    for mark in (b"\t", b",", b";", b"|", b" "):
        form = re.compile(rb" *(?:[^{%b]+%b+){2}%b" % (*[re.escape(mark)] * 2, _DICT))
        if (matches := [bool(form.match(x)) for x in head]) and 2 * sum(matches) >= len(head):
            break
    else:
        return None
    pieces = re.split(rb"(?m)(?<=%b)%b" % (re.escape(mark), _DICT), source.text)
    entries = (_ENTRY.findall(_INNER.sub("", piece.decode())) for piece in pieces[1::2])
    edges = [{key[1:-1]: _WRAPPING.sub("", value) for key, value in own} for own in entries]
    if options.columns and options.columns[2:] and not isinstance(options.columns[0], str):
        options = options._replace(columns=None)  # A position names no attribute.
    pieces[1::2] = (b'"%b"' % x.encode() for x in weights_among(source, edges, options, ["weight"]))
    source.format, delimiter = "edges", mark.decode().strip(" ") or None
    rows = Rows(source, b"".join(pieces), options.comments is not False, delimiter)
    if matches[0]:
        options = options._replace(header=False)
    options = options._replace(format="edges", columns=(0, 1, 2))
    return read_edge_list(rows, options, "'node node {attributes}'")
