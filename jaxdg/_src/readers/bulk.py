"""Reads a large, regular graph file with pandas, once its first lines have shown its layout.

It gives up at anything irregular, and the reader that goes line by line then takes over.
"""

import io
import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers import edge_list, numbered
from jaxdg._src.readers.columns import Layout
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.options import Options
from jaxdg._src.readers.rows import Rows, whole
from jaxdg._src.readers.source import Source

SMALLEST = 1 << 19  # Bytes.
HEAD = 1 << 16


def read_bulk(source: Source, data: bytes, head: Rows, options: Options) -> Cut | None:
    """Returns the graph, given the rows of the file's head and its format in `source`."""
    if source.format == "edges":
        return _edge_list(source, data, head, options)
    if (header := numbered.header_of(source, head)).is_dense or not header.rows:
        return None
    lead = source.format == "dimacs"
    frame = _frame(
        data, head, header.rows[0].number, lead + header.width, {0: "category"} if lead else {}
    )
    if frame is None or (lead and not set(frame[0].cat.categories) <= {"e", "a"}):
        return None
    if (edges := _edges(frame, [lead + k for k in range(header.width)])) is None or len(
        frame
    ) != header.promised:
        return None
    return numbered.build_numbered(source, header, edges, bool(options.directed))


def _frame(
    data: bytes, head: Rows, first: int, width: int, dtype: dict[int, Any]
) -> pd.DataFrame | None:
    """Returns the rows from this line on, indexed by their line numbers."""
    file = io.BytesIO(data)
    for _ in range(first - 1):
        file.readline()
    options: Any = {"keep_default_na": False, "na_values": [""], "skip_blank_lines": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                file, sep=head.delimiter or r"\s+", header=None, dtype=dtype, **options
            )
    except ValueError:
        return None
    frame.index = pd.RangeIndex(first, first + len(frame))
    if frame.shape[1] != head.skipped + width:
        return None
    frame = frame.iloc[:, head.skipped :].set_axis(range(width), axis=1)
    return frame.dropna(how="all") if frame[0].dtype.kind != "i" and frame[0].hasnans else frame


def _edges(frame: pd.DataFrame, columns: list[int], ends: Any = None) -> Edges | None:
    """Returns the edges, if the weights are numbers and the ends are given or whole numbers."""
    if any(frame[k].dtype.kind not in "if" for k in columns[2 * (ends is not None) :]):
        return None
    if ends is None:
        ends = [frame[k].to_numpy() for k in columns[:2]]
        if any(
            x.min() < 0
            or (x.dtype.kind == "f" and not (x.max() < 2**53 and (x == np.floor(x)).all()))
            for x in ends
        ):
            return None
        ends = [x.astype(np.int64, copy=False) for x in ends]
    weights = frame[columns[2]].to_numpy(float) if columns[2:] else np.broadcast_to(1.0, len(frame))
    return Edges(frame.index, ends[0], ends[1], weights) if np.isfinite(weights).all() else None


def _edge_list(source: Source, data: bytes, head: Rows, options: Options) -> Cut | None:
    layout = edge_list.layout_of(source, head, options)
    rows, columns = head.rows[layout.start :], layout.columns
    seen = [row.fields[k] for row in rows for k in columns[:2] if k < len(row.fields)]
    has_names = any(whole(name) is None or re.match(r"0\d", name) for name in seen)
    dtype = {head.skipped + k: object for k in columns[:2]} if has_names else {}
    is_doubtful = head.delimiter == ";" and columns[2:]  # There a point may group thousands.
    if (frame := _frame(data, head, rows[0].number, layout.width, dtype)) is None:
        return None
    if (
        is_doubtful
        and frame[columns[2]].dtype.kind != "i"
        and not re.search(rb"\.(\d\d?|\d{4,})\b", data[:HEAD])
    ):
        return None
    if (
        found := _named(source, frame, layout, options)
        if has_names
        else _numbered(source, frame, layout, options)
    ) is None:
        return None
    edge_list.check_comments(source, head, layout, options, len(frame), frame.index[-1])
    del frame
    return build_cut(source, *found, bool(options.directed))


def _numbered(
    source: Source, frame: pd.DataFrame, layout: Layout, options: Options
) -> tuple[Edges, list[str]] | None:
    if (edges := _edges(frame, layout.columns)) is None:
        return None
    if (top := max(edges.tails.max(), edges.heads.max()) + 1) <= 1 << 26:
        is_used = np.zeros(top, bool)
        is_used[edges.tails] = is_used[edges.heads] = True
        ids, place = np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32) - 1
        tails, heads = place[edges.tails], place[edges.heads]
    else:
        codes, ids = pd.factorize(np.concatenate(edges[1:3]), sort=True)
        tails, heads = codes.reshape(2, -1)
    check_size(source, None, len(ids))
    edges, labels = edges._replace(tails=tails, heads=heads), list(map(str, ids.tolist()))
    return (
        edge_list.with_labels(source, edges, labels, layout, options)
        if layout.is_bipartite
        else (edges, labels)
    )


def _named(
    source: Source, frame: pd.DataFrame, layout: Layout, options: Options
) -> tuple[Edges, list[str]] | None:
    codes, names = pd.factorize(np.concatenate([frame[k].to_numpy() for k in layout.columns[:2]]))
    check_size(source, None, len(names))
    text = "\n".join(["", *names, ""])
    is_plain = text.count("\n") == len(names) + 1 and unicodedata.is_normalized("NFC", text)
    if (
        codes.min() < 0
        or not is_plain
        or re.search(r'\n[\s%]|\n//|[^\S\n]\n|[#"\u200b\ufeff\x00-\x08]', text)
    ):
        return None
    if (edges := _edges(frame, layout.columns, codes.reshape(2, -1))) is None:
        return None
    return edge_list.with_labels(source, edges, list(names), layout, options)
