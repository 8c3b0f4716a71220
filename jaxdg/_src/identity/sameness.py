"""Records a user's code as plain data, and tells whether two records are of the same code.

There are three answers: it is the same, it has changed, or neither can be shown.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.base.users_code import digests_of, users_parts
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO, WEIGHTED_SUMS, run_on_fixed_inputs
from jaxdg._src.identity.tracing import CodeDigest, digest_now

Record = list[dict[str, Any]]  # One dict for each piece of users' code in a module.
BySize = dict[str, Record]  # Under the key of an action set, or one of the two below.
_ANY_SIZE, _REFERENCE_SIZE = "any", "reference"
_REFERENCE_ITEMS = 3  # Small enough for a policy that keeps a number for each set.
# Relative tolerances for results on fixed inputs: for code that was rewritten, and for another
# machine or another JAX, which may round float32 otherwise.
_REWRITTEN, _ELSEWHERE = 1e-10, 2e-6
_STANDARD_ERRORS = 6  # Means of random draws differ by more with a chance of 2e-9 each.


class Verdict(NamedTuple):
    """Whether code has changed. It is shown to be the same only if there is no doubt either."""

    has_changed: bool = False
    doubt: str = ""  # Why neither can be shown.


def key_of(actions: ActionSet) -> str:
    """Returns an action set's name in a record: "20", or "20/4" for at most 4 of 20 items.

    A constraint adds a hash of all that a policy's digest can see of it, which leaves out its data.
    """
    max_size, constraint = actions.constraint.max_size, actions.constraint.constraint
    key = str(actions.d) if max_size is None else f"{actions.d}/{max_size}"
    if constraint is None:
        return key
    shapes = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), constraint)
    return f"{key} {fingerprint(shapes, [x.program for x in digests_of(constraint)])}"


def actions_of(key: str) -> ActionSet | None:
    """Returns the action set that has this name in a record, or None if it has a constraint."""
    if " " in key:
        return None
    d, *limit = key.split("/")
    return ActionSet(int(d), AllowedSets(int(limit[0]) if limit else None))


def record_of_digests(digests: Iterable[CodeDigest]) -> Record:
    """Returns a record of users' code from its digests alone, which needs no compiling."""
    return [
        {"toolchain": x.toolchain, "program": x.program, "callback": x.is_opaque} for x in digests
    ]


def record_of(module: Any, actions: ActionSet) -> Record:
    """Returns the record, with results on fixed inputs, of a module that carries its digests."""
    record = record_of_digests(digests_of(module))
    if actions.constraint.constraint is not None:  # Its data, which no key tells, would move those.
        return record
    for entry, part in zip(record, users_parts(module), strict=True):
        with jax.enable_x64(True):
            results, draws = jax.device_get(run_on_fixed_inputs(part, actions))
        takes_sets = isinstance(part, SetFunction | Constraint)
        entry["complete"] = takes_sets and actions.d <= EVERY_SET_UP_TO
        entry["results"] = {name: np.concatenate(x).tolist() for name, x in results.items() if x}
        entry["draws"] = draws.tolist()
    return record


def record_as_played(module: Any, actions: ActionSet) -> Record:
    """Returns the record of the code whose digests a module carries. After an edit, only those."""
    if compare_with_now(module, actions).has_changed:
        return record_of_digests(digests_of(module))
    return record_of(module, actions)


def record_for_other_sizes(policy: Any) -> BySize:
    """Returns what two jobs can compare, even if they share no number of items."""
    for key, actions in ((_ANY_SIZE, None), (_REFERENCE_SIZE, ActionSet(_REFERENCE_ITEMS))):
        try:
            return {key: record_of_digests(digest_now(x, actions) for x in users_parts(policy))}
        except Exception:  # A policy is free to need a concrete d, or one size alone.
            continue
    return {}


def sizes_in(records: BySize) -> set[str]:
    """Returns the keys of the action sets for which there is a full record."""
    return records.keys() - {_ANY_SIZE, _REFERENCE_SIZE}


def compare_with_now(module: Any, actions: ActionSet) -> Verdict:
    """Traces a module's code again, and compares it with the digests that it carries."""
    now = (digest_now(part, actions) for part in users_parts(module))
    return compare(record_of_digests(digests_of(module)), record_of_digests(now))


def compare(first: Record, second: Record) -> Verdict:
    """Compares two records that are for the same number of items."""
    if len(first) != len(second):
        return Verdict(has_changed=True)
    return worst([_compare_pieces(a, b) for a, b in zip(first, second, strict=True)])


def compare_by_size(first: BySize, second: BySize) -> Verdict:
    """Tells whether one version of the code accounts for the runs behind both records."""
    if bool(first) != bool(second):
        return Verdict(has_changed=True)
    ours, theirs = sizes_in(first), sizes_in(second)
    if ours <= theirs or theirs <= ours:
        return worst([compare(first[x], second[x]) for x in sorted(ours & theirs)])
    common = sorted(first.keys() & second.keys())
    verdicts = [compare(first[key], second[key]) for key in common]
    if _ANY_SIZE not in common:
        doubt = "the two sweeps ran it with different numbers of items, or kinds of constraint"
        verdicts.append(Verdict(doubt=doubt))
    return worst(verdicts)


def union(first: BySize, second: BySize) -> BySize:
    """Joins records that agree. The second's entries stand, unless the first covers more sizes."""
    return second | first if sizes_in(second) < sizes_in(first) else first | second


def worst(verdicts: Sequence[Verdict]) -> Verdict:
    """Returns a verdict of change if there is one, and otherwise one of doubt if there is one."""
    return max(verdicts, key=lambda x: (x.has_changed, bool(x.doubt)), default=Verdict())


def _compare_pieces(a: dict[str, Any], b: dict[str, Any]) -> Verdict:
    is_same_program = a["program"] == b["program"]
    is_rewritten = a["toolchain"] == b["toolchain"] and not is_same_program
    if "results" in a and "results" in b:
        if not _results_agree(a, b, _REWRITTEN if is_rewritten else _ELSEWHERE):
            return Verdict(has_changed=True)
        if a["complete"]:
            return Verdict()
    if is_rewritten:
        return Verdict(has_changed=True)
    if a.get("callback") or b.get("callback"):
        return Verdict(doubt="it uses a callback or another operation that jaxdg cannot inspect")
    if not is_same_program:
        return Verdict(doubt="it was recorded under another version of JAX or of jaxdg")
    return Verdict()


def _results_agree(a: dict[str, Any], b: dict[str, Any], tolerance: float) -> bool:
    for name in a["results"].keys() & b["results"].keys():
        ours, theirs = (np.reshape(x["results"][name], (-1, 1 + WEIGHTED_SUMS)) for x in (a, b))
        norms = ours[:, :1]
        if ours.shape != theirs.shape or (np.abs(ours - theirs) > tolerance * norms).any():
            return False
    our_means, our_errors = np.array(a["draws"])
    their_means, their_errors = np.array(b["draws"])
    if our_means.shape != their_means.shape:
        return False
    limits = _STANDARD_ERRORS * np.hypot(our_errors, their_errors) + _ELSEWHERE
    return not (np.abs(our_means - their_means) > limits).any()
