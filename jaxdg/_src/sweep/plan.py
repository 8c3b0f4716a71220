"""Cuts the runs that are not yet done into shards."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdg._src.base.pytree import stack
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.store.layout import Place, runs_a_chunk, variables_kept
from jaxdg._src.sweep import program
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.program import Shape, Shard
from jaxdg._src.xla.streams import Stream

_SHARD_SECONDS = 1.0  # About how much work a kill may lose, unless one batch takes longer.
# Up to so many instances and runs, compiling takes longer than running, so shapes are made alike.
_FEW_INSTANCES, _FEW_RUNS = 16, 1 << 16
_LITTLE_IN_ALL = 1.0  # Seconds of work. The code of a longer sweep is always optimised.
_CHUNKS_ON_A_GPU = 16  # Of the store's, in a shard. The worker splits one that does not fit.

Pending = Callable[[Place], np.ndarray]  # Gives bool[instances, seeds]: the runs still to do.


class Plan:
    """The shards of an experiment, for so many workers on one kind of device.

    Attributes:
        groups: Each place whose runs share a stack, a policy, a horizon and an engine, with a rough
            time for one of them. Its seeds are a range.
        core_seconds: A rough time for the whole experiment on one core.
    """

    def __init__(
        self, experiment: Experiment, shard_size: int | None, workers: int, platform: str
    ) -> None:
        self.experiment, self.shard_size = experiment, shard_size
        self.workers, self.is_cpu = workers, platform == "cpu"
        self._stacks: dict[tuple[int, bool], Any] = {}
        self._last_part: dict[int, tuple[Any, Instance]] = {}
        self.groups: list[tuple[Place, float]] = []
        for members, stacked in experiment.stacks:
            # Rewards vary most rarely, and so cost `leap` most, where f is least beside its bound.
            dearest = members[np.argmin(stacked.optimum - stacked.c)]
            for j, k in np.ndindex(len(experiment.policies), len(experiment.horizons)):
                names = experiment.engines[members, j, k]
                for name in sorted(set(names)):
                    group = Place(members[names == name], j, k, experiment.seeds)
                    cell = ENGINES[name].readied(experiment.cell(dearest, j, k))
                    self.groups.append((group, ENGINES[name].seconds(cell)))
        self.core_seconds = sum(a_run * _count(group) for group, a_run in self.groups)

    def shards(self, pending: Pending) -> Iterator[tuple[Place, Shard]]:
        """Yields the shards in turn, each with its place in the results."""
        # Each group's first shard goes first, so that a partial report soon has every cell. Those
        # that need new code lead, so that the workers compile side by side.
        seen: collections.Counter[Any] = collections.Counter()
        ranks = []
        for group, _ in self.groups:
            is_table = self.experiment.problems[group.instances[0]].f.d <= TABULATED_UP_TO
            seen[kind := (self._engine(group), group.policy, is_table)] += 1
            ranks.append(seen[kind])
        ranked = (self.groups[k] for k in np.argsort(ranks, kind="stable").tolist())
        each = [self._shards(group, a_run, pending) for group, a_run in ranked]
        for shards in each:
            yield from itertools.islice(shards, 1)
        yield from itertools.chain(*each)

    def _engine(self, group: Place) -> Engine:
        return ENGINES[self.experiment.engines[group.instances[0], group.policy, group.horizon]]

    def _shards(
        self, group: Place, seconds_a_run: float, pending: Pending
    ) -> Iterator[tuple[Place, Shard]]:
        """Yields the shards of one group."""
        e, whole = self.experiment, self._whole(group, seconds_a_run)
        members, _ = e.stacks[e.stack_of[group.instances[0]]]
        whole, (rows, columns) = self._sized(whole, group, seconds_a_run)
        for row in range(0, len(group.instances), rows):
            for first in range(e.seeds.start, e.seeds.stop, columns):
                seeds = np.arange(first, min(first + columns, e.seeds.stop))
                block = group._replace(instances=group.instances[row : row + rows], seeds=seeds)
                for place in _rectangles(block, pending):
                    in_stack = np.searchsorted(members, place.instances)
                    cell = whole.cell._replace(instance=self._part(whole.cell.instance, in_stack))
                    own: Any = {"cell": cell, "cell_ids": e.cell_ids(place), "seeds": place.seeds}
                    yield place, dataclasses.replace(whole, **own)

    def _whole(self, group: Place, seconds_a_run: float) -> Shard:
        """Returns what a group's shards share, with its whole stack and as yet no seeds."""
        e, engine, first = self.experiment, self._engine(group), group.instances[0]
        stacked = self._stack(number := e.stack_of[first], is_padded=False)
        cell = engine.readied(e.cell(first, group.policy, group.horizon))
        engine = engine.first_try(cell := cell._replace(instance=stacked.row(0)))
        if self._may_pad(cell, engine, len(stacked.c)) and (padded := self._stack(number, True)):
            cell, stacked = cell._replace(real_items=np.int64(cell.d)), padded
        checkpoints = checkpoint_rounds(cell.horizon, e.checkpoints)
        if engine.skips_curve and "curve" not in e.keep:
            checkpoints = checkpoints[-2:]  # The last stretch can still show too low an optimum.
        is_little = seconds_a_run * _count(group) <= engine.unoptimised_seconds
        return Shard(
            cell=cell._replace(instance=stacked),
            cell_ids=None,
            seeds=None,
            root=Stream.from_seed(e.seed),
            checkpoints=checkpoints,
            engine=engine,
            keep=tuple(name for name in variables_kept(e.keep) if name != "done"),
            skip_optimisation=is_little and self.core_seconds <= _LITTLE_IN_ALL,
        )

    def _may_pad(self, cell: Cell, engine: Engine, instances: int) -> bool:
        """Tells whether idle items would let a small job share the compiled code of other sizes."""
        is_few = instances <= _FEW_INSTANCES and instances * len(self.experiment.seeds) <= _FEW_RUNS
        facts = cell.instance.facts
        is_users = cell.facts.is_users or facts.f.is_users or facts.noise.is_users
        return is_few and self.is_cpu and not is_users and engine.takes_padding(cell)

    def _stack(self, number: int, is_padded: bool) -> Any:
        """Returns a stack as workers get it: as tables, if it is small. Padded, it may be None."""
        if (number, is_padded) not in self._stacks:
            members, stacked = self.experiment.stacks[number]
            if is_padded:
                stacked = self._stack(number, False).padded()
            elif stacked.f.d <= TABULATED_UP_TO and len(members) <= _FEW_INSTANCES:
                stacked = stack([self.experiment.instance(i).tabulated_on_host() for i in members])
            self._stacks[number, is_padded] = stacked
        return self._stacks[number, is_padded]

    def _sized(self, whole: Shard, group: Place, seconds_a_run: float) -> tuple[Shard, Shape]:
        """Returns a group's shard with the shape of its batches, and the shape of its shards."""
        e, sizes = self.experiment, (len(group.instances), len(group.seeds))
        share = -(-_count(group) // self.workers)  # So that every worker gets a part.
        chunk = runs_a_chunk(e.items, len(checkpoint_rounds(1.0, e.checkpoints)))
        lanes = program.cpu_lanes(whole) if self.is_cpu else _CHUNKS_ON_A_GPU * chunk
        most = _block(self.shard_size or min(lanes, share), *sizes)
        rows, columns = batch = program.batch_shape(whole, most) if self.is_cpu else most
        whole = dataclasses.replace(whole, batch_shape=batch)
        if self.shard_size is not None:
            return whole, most
        runs = min(chunk, share, int(_SHARD_SECONDS / seconds_a_run))
        batches = 1 << max(0, (runs // (rows * columns)).bit_length() - 1)
        if columns < len(group.seeds):
            return whole, (rows, columns * batches)
        return whole, (rows * batches, columns)

    def _part(self, stacked: Instance, rows: np.ndarray) -> Instance:
        """Returns some rows of a stack. Asked again, it gives the same object, to be sent once."""
        if len(rows) == len(stacked.c):
            return stacked
        last_rows, part = self._last_part.get(id(stacked), (None, stacked))
        if not np.array_equal(last_rows, rows):
            self._last_part[id(stacked)] = rows, (part := stacked.row(rows))
        return part


def _count(place: Place) -> int:
    """Returns the number of runs in a place."""
    return len(place.instances) * len(place.seeds)


def _block(runs: int, instances: int, seeds: int) -> Shape:
    """Returns the shape of at most so many runs, with all the seeds before a second instance."""
    return max(1, min(instances, runs // seeds)), min(seeds, runs)


def _rectangles(place: Place, pending: Pending) -> Iterator[Place]:
    """Splits a place's pending runs by which seeds each instance lacks."""
    lacking = collections.defaultdict(list)
    for instance, row in zip(place.instances, pending(place), strict=True):
        lacking[row.tobytes()].append(instance)
    for row_bytes, instances in lacking.items():
        if (row := np.frombuffer(row_bytes, bool)).any():
            yield place._replace(instances=np.array(instances), seeds=place.seeds[row])
