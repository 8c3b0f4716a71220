"""What a caller says about a file, to settle what its contents leave open."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxdg._src.base import checks
from jaxdg._src.base.names import FORMATS


class Options(NamedTuple):
    """The arguments of `load`. None leaves each to the file."""

    directed: bool | None = None
    format: str | None = None
    header: bool | None = None
    columns: Any = None
    comments: bool | None = None

    def checked(self) -> "Options":
        """Returns the options with the columns as a tuple of names, or of positions."""
        if self.format is not None:
            checks.one_of("format", self.format, FORMATS)
        if self.columns is None:
            return self
        columns = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        names = [str(x).strip() for x in columns] if isinstance(columns, Sequence) else []
        if len(names) not in (2, 3) or len(set(names)) < len(names) or not all(names):
            raise ValueError(
                "columns must give the two ends and perhaps the weight, by name or by position "
                f"from 0, as in 'from,to,km' or '1,2'; got {self.columns!r}"
            )
        is_placed = all(x.isascii() and x.isdigit() for x in names)
        return self._replace(columns=tuple(map(int, names) if is_placed else names))
