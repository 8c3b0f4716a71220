"""Reads numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxdg._src.readers.source import Source

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"\+?(\d{1,30})([.,]0+)?", re.ASCII)
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d", re.ASCII)
# Thousands marks that cannot be decimal marks: spaces, or a mark followed by the other one.
_THOUSANDS = re.compile(r"\d{1,3}(?:( )\d{3})+([.,]\d+)?|\d{1,3}(?:([.,])\d{3})+(?!\3)[.,]\d+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_EXACT_BELOW = 2**53  # A float holds every whole number up to here.
_TRUTH = {"true": "1", "false": "0"}


def is_number(field: str) -> bool:
    """Tells whether a field is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(field) is not None


def as_float(field: str) -> float:
    """Returns a field's number, or NaN."""
    return float(field.replace(",", ".").replace("−", "-")) if is_number(field) else math.nan


def as_digits(field: str) -> str:
    """Turns True and False into 1 and 0, and leaves any other field."""
    return _TRUTH.get(field.lower(), field)


def whole(field: str) -> int | None:
    """Returns a field's value if it is a whole number such as 7, 7.0 or 7e+05."""
    if match := _WHOLE.fullmatch(field):
        return int(match[1])
    is_whole = _SCIENTIFIC.fullmatch(field) and float(field).is_integer()
    return int(float(field)) if is_whole and float(field) < _EXACT_BELOW else None


def read_numbers(
    source: Source,
    fields: Iterable[str],
    line_of: Callable[[int], int],
    what: str,
    delimiter: str | None = None,
) -> np.ndarray:
    """Reads fields as finite numbers. All must mark decimals in the same way."""
    texts = [field if is_number(field) else _ungrouped(field) for field in fields]
    values = np.array([as_float(text) for text in texts])
    if (is_bad := ~np.isfinite(values)).any():
        line, text = line_of(k := int(is_bad.argmax())), texts[k][:40]
        fault = "is NaN, and not" if text.lower() == "nan" else "is not"
        where = f": expected one in {source.quoted(line)}" if line else ""
        raise source.error(line, f"the {what} {text!r} {fault} a finite number{where}")
    commas, points = ([k for k, text in enumerate(texts) if mark in text] for mark in ",.")
    # Semicolons go with decimal commas, so there it is a point that may group thousands.
    doubtful = points if delimiter == ";" else commas
    if commas and points:
        k, why = min(commas, points, key=len)[0], "the file mixes 1.5 and 1,5"
    elif doubtful and all(_GROUPED.fullmatch(texts[k]) for k in doubtful):
        text = texts[k := doubtful[0]]
        why = f"write {re.sub('[.,]', '', text)} for thousands, or {text}0 for decimals"
    else:
        if commas:
            source.notes.append("decimal commas")
        return values
    raise source.error(line_of(k), f"the {what} {texts[k]!r} is ambiguous: {why}")


def _ungrouped(field: str) -> str:
    """Removes a number's thousands marks, where they cannot be decimal marks."""
    match = _THOUSANDS.fullmatch(field)
    return field.replace(match[1] or match[3], "") if match else field
