"""Numbers an edge list's nodes: in the order of their numbers, or else of their names."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxdg._src.readers.body import Body
from jaxdg._src.readers.edges import check_size
from jaxdg._src.readers.numbers import is_number, whole
from jaxdg._src.readers.source import Options, Source

_DIGITS = re.compile(r"([0-9]{1,30})")
_DENSE_IDS = 8  # With up to so many ids an edge, a table of them all beats hashing.


def read_nodes(
    body: Body, ends: list[int], header: list[str], is_bipartite: bool, options: Options
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Returns each edge's two nodes, from 0, and the nodes' labels."""
    if is_bipartite:
        ([tails], left), ([heads], right) = (_numbered(body, [k]) for k in ends)
        body.source.notes.append("bipartite, with sides u and v")
        check_size(body.source, None, len(left) + len(right))
        return tails, heads + len(left), [f"u{x}" for x in left] + [f"v{x}" for x in right]
    (tails, heads), labels = _numbered(body, ends)
    if any(body.frame[k].dtype == object for k in ends):
        _check_header(body, tails, heads, labels, header and [header[k] for k in ends], options)
        if options.format is None:
            _refuse_stray_words(body, tails, heads, labels)
        warn_of_twins(body.source, labels, "nodes")
    return tails, heads, labels


def _check_header(
    body: Body, tails: Any, heads: Any, labels: list[str], header: list[str], options: Options
) -> None:
    """Raises if an edge between names could be a header, or if a header's names are nodes."""
    source, (tail, head) = body.source, (labels[x[0]] for x in (tails, heads))
    ways = {"a header": {"header": True}, "an edge": {"header": False}}
    if names := [labels.index(x) for x in header if x in labels and not is_number(x)]:
        for k in np.flatnonzero((tails == names[0]) & (heads == names[-1]))[:1].tolist():
            raise source.error(body.line_of(k), "the header is repeated here: remove this line")
        if options.header is None and body.start and not options.columns:
            cause = f"{labels[names[0]]!r} is a node below, so this could be a header or an edge"
            raise source.error(body.rows.head[body.start - 1].number, cause, ways)
    for row in body.rows.head[: body.start - bool(header)] if body.start else []:
        if any(x in labels and not is_number(x) for x in row.fields):
            source.warn(f"line {row.number} is taken for a title, though it names a node")
    is_alone = not any(np.isin(x[1:], [tails[0], heads[0]]).any() for x in (tails, heads))
    is_unsettled = options.header is None and not header and not any(map(is_number, (tail, head)))
    if is_unsettled and is_alone and len(options.columns or range(body.width)) == 2:
        cause = f"{tail!r} and {head!r} appear nowhere else, so this could be a header or an edge"
        if len(body) > 1:
            raise source.error(body.line_of(0), cause, ways)
        source.warn(f"{cause}: it is read as an edge")


def _numbered(body: Body, ends: list[int]) -> tuple[list[np.ndarray], list[str]]:
    """Returns each of these columns as nodes numbered from 0, and the nodes' labels."""
    ids = [body.frame[k].to_numpy() for k in ends]
    if any(x.dtype == object for x in ids):
        texts = [body.texts(k) for k in ends]
        names = [[canonical_name(name) for name in own] for _, own in texts]
        check_size(body.source, None, len(distinct := set().union(*names)))
        index = pd.Index(labels := sorted(distinct, key=_natural), dtype=object)
        return [index.get_indexer(own)[x] for own, (x, _) in zip(names, texts, strict=True)], labels
    if (top := int(max(x.max() for x in ids))) <= _DENSE_IDS * len(body):
        is_used = np.zeros(top + 1, bool)
        for x in ids:
            is_used[x] = True
        used, place = np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32) - 1
        places = [place[x] for x in ids]
    else:
        codes, used = pd.factorize(np.concatenate(ids), sort=True)
        places = np.split(codes, len(ids))
    check_size(body.source, None, len(used))
    return places, list(map(str, used.tolist()))


def canonical_name(name: str) -> str:
    """Reads 7.0 as 7, as spreadsheets confuse them, but keeps 007 a name of its own."""
    number = None if name.isdigit() else whole(name.removesuffix("."))
    return name if number is None else str(number)


def _natural(name: str) -> tuple[list[Any], str]:
    """Orders n2 before n10, whatever the case and accents."""
    parts: list[Any] = _DIGITS.split(unicodedata.normalize("NFKD", name.casefold()))
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def _refuse_stray_words(
    body: Body, tails: np.ndarray, heads: np.ndarray, labels: list[str]
) -> None:
    """Refuses fractions and edge attributes as nodes, and a few words among numbered ones."""
    for torn in (label for label in labels if "{'" in label and "':" in label):
        cause = "is part of NetworkX's edge attributes: expected 'node node {attributes}' alone"
        raise body.source.error(None, f"{torn[:40]!r} {cause} on each line")
    is_odd = np.array([not label.removeprefix("-").isdecimal() for label in labels])
    odd = [label for label, flag in zip(labels, is_odd, strict=True) if flag]
    if odd and (2 * len(odd) < len(labels) or all(map(is_number, odd))):
        row = int(np.argmax(is_odd[tails] | is_odd[heads]))
        node, line = tails[row] if is_odd[tails[row]] else heads[row], body.line_of(row)
        # A word that fills its column is the edges' kind, and no node.
        is_kind = len(body) > 1 and ((tails == node).all() or (heads == node).all())
        raise body.source.error(
            line,
            f"the node {labels[node][:40]!r} is not a whole number like the others: expected one "
            f"in {body.source.quoted(line)}",
            {} if is_kind else {"a name": {"format": "edges"}},
        )


def warn_of_twins(source: Source, labels: list[str], what: str) -> None:
    """Warns of two nodes, or other things, whose names may be one name typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().strip('."')
        twin = seen.setdefault(plain.lstrip("0") if plain.isdecimal() else plain, label)
        if twin != label:
            source.warn(f"{twin!r} and {label!r} look alike, but are read as two {what}")
            return
