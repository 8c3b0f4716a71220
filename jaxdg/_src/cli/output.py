"""Prints text, tables and JSON, without letting users' text act as markup."""

import json
import math
import sys
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxdg._src.base.text import printable


def say(text: str, aside: bool = False) -> None:
    """Prints a line. An aside goes to standard error, out of the way of JSON."""
    print(printable(text), file=sys.stderr if aside else sys.stdout, flush=True)


def shorten(text: str, width: int) -> str:
    """Cuts text to a width."""
    return text if len(text) <= width else f"{text[: width - 1]}…"


def print_table(headers: list[str], rows: list[list[str]], left: set[int]) -> None:
    """Prints a table at its full width, so that no figure is ever cut short."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for k, header in enumerate(headers):
        table.add_column(Text(header), justify="left" if k in left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=1000, highlight=False).print(table)


def print_json(data: Any) -> None:
    """Prints strict JSON, in which infinity is the string "inf" and a missing number is null."""
    print(json.dumps(_plain(data), indent=1, allow_nan=False))


def _plain(value: Any) -> Any:
    """Returns a value with NumPy's types, infinities and NaN replaced by what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
