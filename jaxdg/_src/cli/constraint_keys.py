"""The keys of an experiment, and the flags, that say which sets may be played."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxdg._src.constraints.base import Constraint
from jaxdg._src.constraints.knapsack import Knapsack
from jaxdg._src.constraints.partition import PartitionMatroid
from jaxdg._src.readers.item_values import read_costs, read_groups
from jaxdg._src.readers.nodes import canonical_name

_KNAPSACK, _PARTITION = ("item_costs", "budget"), ("groups", "limits")
CONSTRAINT_KEYS = ("max_size", *_KNAPSACK, *_PARTITION)


def constraint_in(entry: dict[str, Any], labels: Sequence[str], folder: Path) -> Constraint | None:
    """Returns the constraint that an entry states beside `max_size`. Paths start from `folder`."""

    def data(key: str, read: Any) -> Any:
        value = entry[key]
        return read(folder / Path(value).expanduser(), labels) if isinstance(value, str) else value

    stated = [keys for keys in (_KNAPSACK, _PARTITION) if entry.keys() & keys]
    if len(stated) > 1:
        raise ValueError(
            "give either a budget or groups, and not both: for both, write a jaxdg.Constraint"
        )
    for first, second in (keys for keys in stated if not entry.keys() >= set(keys)):
        flags = (f"--{key.replace('_', '-')}" for key in (first, second))
        raise ValueError(f"{first} and {second} ({' and '.join(flags)}) must be given together")
    if "budget" in entry:
        return Knapsack(data("item_costs", read_costs), entry["budget"])
    if not stated:
        return None
    limits = entry["limits"]
    if isinstance(limits, dict) and isinstance(entry["groups"], str):  # A file reads 2.0 as 2.
        limits = {canonical_name(group): limit for group, limit in limits.items()}
    return PartitionMatroid(data("groups", read_groups), limits)
