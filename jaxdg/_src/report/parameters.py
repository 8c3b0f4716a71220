"""Groups a summary's rows into the series of a figure against one parameter."""

import re

import pandas as pd
import xarray as xr

from jaxdg._src.report.runs import recorded


def with_series_names(
    table: pd.DataFrame, data: xr.Dataset, parameter: str, varied: list[str]
) -> pd.DataFrame:
    """Gives one name to the instances, or the policies, that differ only in the parameter."""
    along = "policy" if "policy" in data[parameter].dims else "instance"
    others = [x for x in varied if x not in (parameter, "c") and along in data[x].dims]
    # One that merely follows the parameter, as σ can follow d, tells no series apart.
    others = [x for x in others if table.groupby(parameter)[x].nunique().max() > 1]
    record = recorded(data, along)
    record = record if set(table[along]) <= set(record) else {}  # A join keeps only its first's.

    def kind(name: str) -> str:
        """Returns a name without its values, or the family if there is no more to it than those."""
        bare = re.sub(r"\(.*\)|\w+=\S+|#\d+|^\d+$", "", name).strip()
        entry = record.get(name, {})
        return bare or entry.get("family") or entry.get("policy", "").partition("(")[0]

    kinds = table[along].map(kind)
    # Instances may each have a name of their own, as in "small" and "large", or all the same one.
    tells_nothing = table.groupby(kinds)[parameter].nunique().max() == 1 or kinds.nunique() == 1
    if along == "instance" and tells_nothing:
        kinds = kinds.map(lambda _: "")
    names, unnamed = [], "all" if along == "policy" else ""
    for own_kind, row in zip(kinds, table.to_dict("records"), strict=True):
        values = [f"{x}={row[x]}" for x in others if not pd.isna(row[x]) and row[x] != ""]
        names.append(" · ".join(filter(None, [own_kind, *values])) or unnamed)
    return table.assign(**{along: names})
