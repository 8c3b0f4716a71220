"""Keeps users' text as text in terminals, spreadsheets and figures."""

import unicodedata
from typing import Any


def printable(text: Any) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if _is_shown(c) else c.encode("unicode_escape").decode() for c in str(text))


def _is_shown(character: str) -> bool:
    """Spaces of any width are text, and so are the joiners that many scripts spell with."""
    return (
        character.isprintable()
        or unicodedata.category(character) == "Zs"
        or character in "\u200c\u200d"
    )


def for_spreadsheet(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def for_figure(text: Any, width: int = 48) -> str:
    """Shortens text, and escapes the dollar signs that matplotlib would read as mathematics."""
    text = printable(text)
    text = text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def counted(number: int, noun: str) -> str:
    """Writes "1 edge" or "4,694 edges"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def short_count(number: float) -> str:
    """Writes a count as 2,003 or 1e13, whichever is shorter, and always exactly."""
    digits = str(int(number))
    head = digits.rstrip("0")
    if len(digits) > 4 and len(head) <= 3:
        return f"{head[0]}{'.' if len(head) > 1 else ''}{head[1:]}e{len(digits) - 1}"
    return f"{int(number):,}"
