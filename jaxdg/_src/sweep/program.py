"""The compiled code of a sweep: one run, vmapped over instances and over lanes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import as_bits
from jaxdg._src.base.stacks import over_rows, row_of
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.interface import Engine, Pause, Slice
from jaxdg._src.engines.one_run import Findings, results_of, run
from jaxdg._src.policies.base import Policy
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_FINDINGS: Any = jax.tree.structure(Findings())


class Row(NamedTuple):
    """An instance, with its part of the number that picks a cell's random numbers."""

    instance: Instance
    id: Any


class Setup(NamedTuple):
    """A policy at a horizon, with the rounds at which to record, and its part of that number."""

    policy: Policy
    horizon: Any
    checkpoints: Any
    id: Any


class Batch(NamedTuple):
    """The runs of one compiled call. Each row is played in each lane.

    Attributes:
        cell: What all their cells have in common. It lacks the instance, policy and horizon.
        rows: A stack of `Row`s.
        setups: A stack with each lane's `Setup`.
        seeds: int[lanes], each lane's seed.
        root: The stream of the root seed.
    """

    cell: Cell
    rows: Row
    setups: Setup
    seeds: Any
    root: Stream

    def cell_of(self, row: Row, setup: Setup) -> Cell:
        """Returns the cell of one row and one setup."""
        return self.cell._replace(instance=row.instance, policy=setup.policy, horizon=setup.horizon)

    def first(self) -> tuple[Cell, Any]:
        """Returns the first run's cell and checkpoints, which have the shapes of them all."""
        setup = row_of(self.setups, 0)
        return self.cell_of(row_of(self.rows, 0), setup), setup.checkpoints


@functools.partial(cached_jit, static_argnums=(1, 2))
def run_batch(
    batch: Batch, engine: Engine, keep: tuple[str, ...], part: Slice | None
) -> tuple[dict[str, Array], Pause | None]:
    """Returns the results in `keep` as [rows, lanes, ...], and the pause if it plays a slice.

    Among them are the policy's quantities, and each run's `flags`: its findings as bits, and above
    those its engine's needs.
    """

    def one_run(row: Row, lane: tuple[Setup, Array, Any]) -> tuple[Any, Any]:
        setup, seed, state = lane
        stream, cell = batch.root.child(row.id ^ setup.id).child(seed), batch.cell_of(row, setup)
        own = None if part is None else part._replace(state=state)
        outcome = run(stream, cell, setup.checkpoints, engine, own)
        results, findings = results_of(cell, outcome)
        flags = as_bits(findings) | jnp.uint16(outcome.needs) << _FINDINGS.num_leaves
        kept = {name: results[name] for name in keep} | results["quantities"]
        return kept | {"flags": flags}, part and outcome.pause

    def one_row(each: tuple[Row, Any]) -> tuple[Any, Any]:
        row, state = each
        return over_rows(functools.partial(one_run, row), (batch.setups, batch.seeds, state))

    rows = batch.rows, part and part.state
    if len(batch.rows.id) == 1:  # Indexing is cheaper when the instance has no batch axis.
        return jax.tree.map(lambda x: x[None], one_row(row_of(rows, 0)))
    return over_rows(one_row, rows)


def findings_in(flags: int) -> Findings:
    """Returns the findings that a run's flags hold."""
    return _FINDINGS.unflatten([bool(flags >> k & 1) for k in range(_FINDINGS.num_leaves)])


def has_findings(flags: np.ndarray) -> bool:
    """Tells whether any of some runs' flags holds a finding."""
    return bool(np.any(flags & (1 << _FINDINGS.num_leaves) - 1))


def needs_in(flags: np.ndarray) -> np.ndarray:
    """Returns the bits of some runs' flags that their engine's `retries` reads."""
    return flags >> _FINDINGS.num_leaves
