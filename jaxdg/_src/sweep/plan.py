"""Cuts each group's runs that are still to do into shards."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.stacks import (
    rows_of,
)
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.store.layout import Block, compact, runs_a_chunk, variables_kept
from jaxdg._src.sweep import sizes
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.groups import Group, Groups, Kind
from jaxdg._src.sweep.program import Batch, Row
from jaxdg._src.sweep.shards import Shard, Task
from jaxdg._src.sweep.sizes import Shape
from jaxdg._src.xla.jit import form_of
from jaxdg._src.xla.settings import settings_here
from jaxdg._src.xla.slices import SLICE_SECONDS

_LITTLE_IN_ALL = 1.0  # Seconds of work. The code of a longer sweep is always optimised.

Pending = Callable[[Block], np.ndarray]  # Gives bool[instances, columns]: the runs still to do.


class Job(NamedTuple):
    """A task, with its shard and the place of that in the sweep."""

    group: Group
    block: Block
    shard: Shard
    task: Task


class Plan:
    """The shards of an experiment, for so many workers, whose `memory` is None if they are CPUs."""

    def __init__(
        self, experiment: Experiment, shard_size: int | None, workers: int, memory: float | None
    ) -> None:
        self.experiment, self.shard_size = experiment, shard_size
        self.workers, self.memory, self.settings = workers, memory, settings_here()
        self._groups = Groups(experiment, memory)
        self.groups = self._groups.all
        self._last_part: dict[int, tuple[np.ndarray, Row]] = {}
        self._seconds_of = collections.defaultdict[Kind, float](float)
        for group in self.groups:
            self._seconds_of[group.kind] += group.seconds
        self._may_hasten = memory is None and sum(self._seconds_of.values()) <= _LITTLE_IN_ALL

    def jobs(self, pending: Pending) -> Iterator[Job]:
        """Yields the first task on each shard in turn."""
        # Each group's first shard goes first, so that a partial report soon has every cell. Those
        # that need new code lead, so that the workers compile side by side.
        seen: collections.Counter[Any] = collections.Counter()
        ranks = []
        for group in self.groups:
            is_table = group.cell.instance.f.d <= TABULATED_UP_TO
            seen[program := (group.kind.engine, group.kind.structure, is_table)] += 1
            ranks.append(seen[program])
        ranked = (self.groups[k] for k in np.argsort(ranks, kind="stable").tolist())
        each = [self._jobs(group, pending) for group in ranked]
        for jobs in each:
            yield from itertools.islice(jobs, 1)
        yield from itertools.chain(*each)

    def _jobs(self, group: Group, pending: Pending) -> Iterator[Job]:
        """Yields the first task on each shard of one group."""
        e, engine, runs = self.experiment, group.kind.engine, self._groups.runs_of(group)
        is_hasty = self._may_hasten and self._seconds_of[group.kind] <= engine.unoptimised_seconds
        keep, seeds = tuple(name for name in variables_kept(e.keep) if name != "done"), len(e.seeds)
        instances, columns = whole = len(group.instances), len(group.setups) * seeds
        batch_shape, (height, width) = self._shapes(group, runs, whole, (keep, is_hasty))
        first_columns = np.array([j * len(e.horizons) + k for j, k in group.setups]) * seeds
        for top, left in itertools.product(range(0, instances, height), range(0, columns, width)):
            own_columns = np.arange(left, min(left + width, columns))
            setup_of = own_columns // seeds
            offsets = own_columns - setup_of * seeds  # This is far quicker than `np.divmod`.
            block = Block(group.instances[top : top + height], first_columns[setup_of] + offsets)
            if (wanted := pending(block)).any():
                rows = self._part(group, runs.rows, block.instances)
                own = runs._replace(rows=rows, seeds=e.seeds.start + offsets)
                task = Task(wanted, engine, group.shape_that_fits or batch_shape)
                yield Job(group, block, Shard(own, setup_of, keep, is_hasty, self.settings), task)

    def _shapes(self, group: Group, runs: Batch, whole: Shape, options: Any) -> tuple[Shape, Shape]:
        """Returns the shape of a group's batches and that of its shards, from that of all its runs.

        `options` is all else that tells their compiled program from another.
        """
        e, engine, count = self.experiment, group.kind.engine, math.prod(whole)
        share = -(-count // self.workers)  # So that every worker gets a part.
        most = self.shard_size or min(sizes.most_in_a_shard(runs, engine, self.memory), share)
        batch = shard = sizes.within(most, whole)
        if self.memory is None:
            batch = sizes.fitted(runs, engine, None, shard)
        if self.shard_size is not None:
            return batch, shard
        first = slice(1)
        one_run = runs._replace(rows=rows_of(runs.rows, first), setups=rows_of(runs.setups, first))
        program = form_of(one_run), engine, self.memory, options
        rows, lanes = batch = sizes.shared(batch, program)
        chunk = runs_a_chunk(e.items, len(checkpoint_rounds(1.0, e.checkpoints)))
        a_shard = min(chunk, share, SLICE_SECONDS * count / group.seconds)
        batches = sizes.power_of_two_within(a_shard / (rows * lanes))
        _, columns = whole
        return batch, (rows, lanes * batches) if lanes < columns else (rows * batches, lanes)

    def _part(self, group: Group, stacked: Row, instances: np.ndarray) -> Row:
        """Returns some rows of a stack. Asked again, it gives the same object, to be sent once."""
        members = self.experiment.stacks[group.kind.stack].members
        last, part = self._last_part.get(key := id(stacked.instance), (instances[:0], stacked))
        if not np.array_equal(last, instances):
            part = rows_of(stacked, compact(np.searchsorted(members, instances)))
            self._last_part[key] = instances, part
        return part
