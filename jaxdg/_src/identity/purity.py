"""Finds the Python state that a user's methods change, which JAX would freeze as it traces them.

A memo changes state too, and does no harm. It is told apart by calling twice, on other arguments:
the second call then changes nothing more, and gives what it would have given alone.
"""

from typing import Any

import jax

from jaxdg._src.base.pytree import Module
from jaxdg._src.identity.hook_calls import Call, Program, abstractly
from jaxdg._src.identity.python_state import Snapshot, differences, packages_of, snapshot
from jaxdg._src.xla.digest import ProgramHasher


class Watcher:
    """Traces the calls of one piece of a user's code, and notes what they change.

    Attributes:
        changed: The names of what has been seen to change, other than memos.
    """

    def __init__(self, part: Module) -> None:
        self.changed: list[str] = []
        self._packages = packages_of(part)

    def trace(self, call: Call) -> tuple[Program, Any]:
        """Returns the program of a call, and the shapes of its result."""
        touched: list[str] = []

        def watched(own: Any, arguments: Any) -> Any:
            before = snapshot(owner := call.build(*own), self._packages)
            found = call.use(owner, *arguments)
            touched.extend(differences(before, snapshot(owner, self._packages)))
            return found

        program = abstractly(watched, call.own, call.arguments)
        if touched:
            lasting = self._beyond_memos(call, touched)
            self.changed += [name for name in lasting if name not in self.changed]
        return program

    def _beyond_memos(self, call: Call, touched: list[str]) -> list[str]:
        """Returns what a second call changes again. If its result changes, all that was touched."""
        changed: list[str] = []

        def twice(own: Any, first: Any, second: Any) -> Any:
            alone = call.use(call.build(*_copy(own)), *_copy(second))
            call.use(owner := call.build(*own), *first)
            between = snapshot(owner, self._packages)
            later = call.use(owner, *second)
            after = snapshot(owner, self._packages)
            names = differences(between, after)
            traced = [x for x in names if _is_traced(between, x) and _is_traced(after, x)]
            changed.extend(name for name in names if name not in traced)
            return (alone, later), {name: (between[name], after[name]) for name in traced}

        try:
            program, shapes = abstractly(twice, call.own, call.arguments, call.arguments)
        except Exception:  # Code that can be called only once is no memo.
            return touched
        hashes = ProgramHasher().of_outputs(program)
        (alone, later), stored = jax.tree.unflatten(jax.tree.structure(shapes), hashes)
        changed += [name for name, (old, new) in stored.items() if old != new]
        return changed or (touched if jax.tree.leaves(alone) != jax.tree.leaves(later) else [])


def _copy(tree: Any) -> Any:
    """Returns new objects and containers around the same arrays."""
    return jax.tree.map(lambda leaf: leaf, tree)


def _is_traced(state: Snapshot, name: str) -> bool:
    return isinstance(state.get(name), jax.core.Tracer)
