"""Records a constraint as JSON for a `Live` file, and gets it back."""

from typing import Any

import numpy as np

from jaxdg._src.base.pytree import parameters
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.constraints.knapsack import Knapsack
from jaxdg._src.constraints.partition import PartitionMatroid
from jaxdg._src.identity import sameness
from jaxdg._src.identity.fingerprint import fingerprint

_BUILT_IN: dict[str, Any] = {"knapsack": Knapsack, "partition-matroid": PartitionMatroid}


def entry_of(constraint: Constraint, d: int) -> dict[str, Any]:
    """Returns a constraint's record. A built-in one can be built again from it."""
    entry: dict[str, Any] = {
        "words": str(AllowedSets(constraint=constraint)),
        "fingerprint": fingerprint(constraint),
        "code": sameness.record_as_played(constraint, ActionSet(d)),
    }
    for kind in (kind for kind, cls in _BUILT_IN.items() if type(constraint) is cls):
        arguments = {name: np.asarray(x).tolist() for name, x in parameters(constraint).items()}
        entry |= {"kind": kind, "arguments": arguments}
    return entry


def built_from(entry: dict[str, Any], source: Any) -> Constraint:
    """Returns the built-in constraint that a record holds, and raises for a user's."""
    if "kind" not in entry:
        raise ValueError(
            f"{source} was saved under {entry['words']}, whose code a file cannot hold: give it "
            "again, as constraint="
        )
    return _BUILT_IN[entry["kind"]](**entry["arguments"])


def compare(stored: Any, now: Any, source: Any) -> sameness.Verdict:
    """Raises if two records, either of which may be None, differ in their data.

    Otherwise it returns the verdict on their code.
    """
    nothing: Any = {"words": "no constraint", "fingerprint": None, "code": []}
    stored, now = stored or nothing, now or nothing
    if stored["fingerprint"] != now["fingerprint"]:
        other = "with other data" if stored["words"] == now["words"] else f"not {now['words']}"
        raise ValueError(f"{source} was saved under {stored['words']}, {other}")
    return sameness.compare(stored["code"], now["code"])
