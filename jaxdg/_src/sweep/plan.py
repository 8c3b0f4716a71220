"""Gathers the cells that share a program, and cuts their runs that are still to do into shards."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.stacks import (
    Common,
    are_equal,
    numbers_a_row,
    row_of,
    rows_of,
    stacks_of,
)
from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.store.layout import Block, compact, runs_a_chunk, variables_kept
from jaxdg._src.sweep import sizes
from jaxdg._src.sweep.experiment import Alike, Experiment
from jaxdg._src.sweep.program import Batch, Row, Setup
from jaxdg._src.sweep.shards import Shard, Task
from jaxdg._src.sweep.sizes import Shape
from jaxdg._src.xla.jit import form_of
from jaxdg._src.xla.settings import settings_here
from jaxdg._src.xla.slices import SLICE_SECONDS
from jaxdg._src.xla.streams import Stream

# Up to so many instances and runs, compiling takes longer than running, so shapes are made alike.
_FEW_INSTANCES, _FEW_RUNS = 16, 1 << 16
_LITTLE_IN_ALL = 1.0  # Seconds of work. The code of a longer sweep is always optimised.
# On CPU, a policy and horizon with so many runs gets batches of its own. What its runs have in
# common is then worked out once, which gains more than a wider batch would.
_ENOUGH_FOR_ONE_SETUP = 1024
_MOST_NUMBERS_A_LANE = 1024  # Policies that differ in more are not copied into every lane.

Pending = Callable[[Block], np.ndarray]  # Gives bool[instances, columns]: the runs still to do.


class Kind(NamedTuple):
    """What tells the cells of one compiled program from those of another."""

    stack: int
    policy: int  # The first that has their policies' structure.
    rule_shape: Any
    engine: Engine


@dataclasses.dataclass(eq=False)
class Group:
    """Runs that share batches: some instances of a stack, under some setups, with every seed.

    Attributes:
        cell: The first, as its engine gets it.
        setups: The numbers of each one's policy and horizon, in order.
        seconds: A rough time for all the runs on one core.
        shape_that_fits: The batches' shape, once a worker has found the planned one too large.
    """

    kind: Kind
    cell: Cell
    instances: np.ndarray
    setups: list[tuple[int, int]]
    seconds: float = 0.0
    shape_that_fits: Shape | None = None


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
        self._stacks: dict[tuple[int, int, bool], Any] = {}
        self._last_part: dict[Any, tuple[np.ndarray, Row]] = {}
        gathered: dict[Any, Group] = {}
        for alike in experiment.alike:
            for name, instances, policies in self._by_engine(alike):
                kind, cell = self._as_played(alike, ENGINES[name])
                horizon = None if kind.engine.shares_horizons(cell) else alike.horizon
                key = kind, horizon, instances.tobytes()
                group = gathered.setdefault(key, Group(kind, cell, instances, []))
                group.setups += [(j, alike.horizon) for j in policies]
                runs = len(instances) * len(policies) * len(experiment.seeds)
                group.seconds += runs * kind.engine.seconds(cell)
        self._seconds_of: collections.Counter[Any] = collections.Counter()
        for group in gathered.values():
            group.setups.sort()
            self._seconds_of[group.kind] += group.seconds  # type: ignore[assignment]
        self.groups = [part for group in gathered.values() for part in self._parts(group)]

    def _by_engine(self, alike: Alike) -> Iterator[tuple[str, np.ndarray, list[int]]]:
        """Splits some cells by engine, as stored ones keep theirs, into instances and policies."""
        members, _ = self.experiment.stacks[alike.stack]
        names = self.experiment.engines[self.experiment.index_of(alike)][..., 0]
        if (names == names[0, 0]).all():
            yield names[0, 0], members, alike.policies
            return
        for j, of_policy in zip(alike.policies, names.T, strict=True):
            yield from ((name, members[of_policy == name], [j]) for name in sorted(set(of_policy)))

    def _as_played(self, alike: Alike, engine: Engine) -> tuple[Kind, Cell]:
        """Returns the kind of some cells, and the first as their engine gets it, before padding."""
        _, instance = self._stack(alike.stack, engine, is_padded=False)
        cell = engine.readied(alike.cell)._replace(instance=instance)
        return Kind(alike.stack, alike.kind, cell.rule_shape, engine.first_try(cell)), cell

    def _stack(self, number: int, engine: Engine, is_padded: bool) -> Any:
        """Returns a stack as workers get it, and its first instance. Padded, it may be None.

        A few small functions are tabulated here, so that all families share compiled code.
        """
        e, key = self.experiment, (number, engine.tabulates, is_padded)
        if key not in self._stacks:
            members, stacked = e.stacks[number]
            is_tabulated = stacked.f.d <= engine.tabulates and len(members) <= _FEW_INSTANCES
            each: list[Any] = []
            if is_padded:
                plain, _ = self._stack(number, engine, is_padded=False)
                each = [row_of(plain, k).padded() for k in range(len(members))]
            elif is_tabulated:
                each = [e.instance(i).tabulated_on_host() for i in members]
            if each and each[0] is not None:
                ((_, stacked),) = stacks_of(each, lambda leaves: False)
            self._stacks[key] = None if each and each[0] is None else (stacked, row_of(stacked, 0))
        return self._stacks[key]

    def _parts(self, group: Group) -> list[Group]:
        """Returns a group whole, or split into its setups if each is better off alone."""
        if len(group.setups) == 1:
            return [group]
        runs = len(group.instances) * len(self.experiment.seeds)
        alone = dataclasses.replace(group, setups=group.setups[:1])
        lanes = sizes.most_in_a_shard(self._runs(alone), group.kind.engine, self.memory)
        is_full = runs >= (min(lanes, _ENOUGH_FOR_ONE_SETUP) if self.memory is None else lanes)
        if not is_full and numbers_a_row(self._policies(group)[1]) <= _MOST_NUMBERS_A_LANE:
            return [group]
        seconds = group.seconds / len(group.setups)
        return [dataclasses.replace(group, setups=[x], seconds=seconds) for x in group.setups]

    def jobs(self, pending: Pending) -> Iterator[Job]:
        """Yields the first task on each shard in turn."""
        # Each group's first shard goes first, so that a partial report soon has every cell. Those
        # that need new code lead, so that the workers compile side by side.
        seen: collections.Counter[Any] = collections.Counter()
        ranks = []
        for group in self.groups:
            is_table = group.cell.instance.f.d <= TABULATED_UP_TO
            seen[program := (group.kind.engine, group.kind.policy, is_table)] += 1
            ranks.append(seen[program])
        ranked = (self.groups[k] for k in np.argsort(ranks, kind="stable").tolist())
        each = [self._jobs(group, pending) for group in ranked]
        for jobs in each:
            yield from itertools.islice(jobs, 1)
        yield from itertools.chain(*each)

    def _jobs(self, group: Group, pending: Pending) -> Iterator[Job]:
        """Yields the first task on each shard of one group."""
        e, engine, runs = self.experiment, group.kind.engine, self._runs(group)
        is_little = self._seconds_of[group.kind] <= engine.unoptimised_seconds
        is_hasty = is_little and self._seconds_of.total() <= _LITTLE_IN_ALL and self.memory is None
        keep = tuple(name for name in variables_kept(e.keep) if name != "done")
        whole = len(group.instances), len(group.setups) * len(e.seeds)
        batch_shape, (height, width) = self._shapes(group, runs, whole, (keep, is_hasty))
        cells = np.array([j * len(e.horizons) + k for j, k in group.setups])
        for top, left in itertools.product(range(0, whole[0], height), range(0, whole[1], width)):
            lanes = np.arange(left, min(left + width, whole[1]))
            offsets = lanes - (setup_of := lanes // len(e.seeds)) * len(
                e.seeds
            )  # np.divmod is slow.
            block = Block(
                group.instances[top : top + height], cells[setup_of] * len(e.seeds) + offsets
            )
            if (wanted := pending(block)).any():
                rows = self._part(group, runs.rows, block.instances)
                own = runs._replace(rows=rows, seeds=e.seeds.start + offsets)
                task = Task(wanted, engine, group.shape_that_fits or batch_shape)
                yield Job(group, block, Shard(own, setup_of, keep, is_hasty, self.settings), task)

    def _runs(self, group: Group) -> Batch:
        """Returns what a group's shards share: its setups and its whole stack, but no seeds."""
        e, cell, (stack, *_, engine) = self.experiment, group.cell, group.kind
        members, _ = e.stacks[stack]
        stacked, _ = self._stack(stack, engine, is_padded=False)
        if self._may_pad(group, len(members)) and (padded := self._stack(stack, engine, True)):
            cell, (stacked, _) = cell._replace(real_items=np.int64(cell.d)), padded
        bare = cell._replace(instance=None, policy=None, horizon=None)  # type: ignore[arg-type]
        rows = Row(stacked, e.instance_ids[members])
        return Batch(bare, rows, self._setups(group), None, Stream.from_seed(e.seed))

    def _may_pad(self, group: Group, instances: int) -> bool:
        """Tells whether idle items would let a small job share the compiled code of other sizes."""
        runs = instances * len(group.setups) * len(self.experiment.seeds)
        is_few = instances <= _FEW_INSTANCES and runs <= _FEW_RUNS and self.memory is None
        cell = group.cell
        return is_few and not cell.holds_users_code and group.kind.engine.takes_padding(cell)

    def _policies(self, group: Group) -> tuple[dict[int, Any], Any]:
        """Returns a group's policies by their numbers, with their digests, and their stack."""
        numbers = dict.fromkeys(j for j, _ in group.setups)
        each = {j: self.experiment.policy_for(j, group.cell.instance.actions) for j in numbers}
        ((_, stacked),) = stacks_of(list(each.values()), are_equal)
        return each, stacked

    def _setups(self, group: Group) -> Setup:
        """Returns the stack of a group's setups."""
        e, (each, policies) = self.experiment, self._policies(group)
        ids = []
        for j, own in itertools.groupby(group.setups, lambda setup: setup[0]):
            ids += e.setup_ids(j, each[j], [k for _, k in own])
        of_policy, of_horizon = np.transpose(group.setups)
        distinct, place = np.unique(of_horizon, return_inverse=True)
        horizons = np.array(e.horizons)[distinct]
        rounds = np.array([checkpoint_rounds(horizon, e.checkpoints) for horizon in horizons])
        if group.kind.engine.skips_curve and "curve" not in e.keep:
            rounds = rounds[:, -2:]  # The last stretch can still show too low an optimum.
        times = (Common(x[0]) if len(distinct) == 1 else x[place] for x in (horizons, rounds))
        policies = rows_of(policies, np.searchsorted(list(each), of_policy))
        return Setup(policies, *times, Common(np.int64(*ids)) if len(ids) == 1 else np.array(ids))  # type: ignore[call-arg]

    def _shapes(self, group: Group, runs: Batch, whole: Shape, options: Any) -> tuple[Shape, Shape]:
        """Returns the shape of a group's batches, and that of its shards."""
        e, engine, count = self.experiment, group.kind.engine, math.prod(whole)
        share = -(-count // self.workers)  # So that every worker gets a part.
        most = self.shard_size or min(sizes.most_in_a_shard(runs, engine, self.memory), share)
        batch = shard = sizes.within(most, whole)
        if self.memory is None:
            batch = sizes.fitted(runs, engine, None, shard)
        if self.shard_size is not None:
            return batch, shard
        one_run = runs._replace(rows=rows_of(runs.rows, [0]), setups=rows_of(runs.setups, [0]))
        program = form_of(one_run), engine, self.memory, options
        rows, lanes = batch = sizes.shared(batch, program)
        chunk = runs_a_chunk(e.items, len(checkpoint_rounds(1.0, e.checkpoints)))
        a_shard = min(chunk, share, SLICE_SECONDS * count / group.seconds)
        batches = sizes.power_of_two_within(a_shard / (rows * lanes))
        return batch, (rows, lanes * batches) if lanes < whole[1] else (rows * batches, lanes)

    def _part(self, group: Group, stacked: Row, instances: np.ndarray) -> Row:
        """Returns some rows of a stack. Asked again, it gives the same object, to be sent once."""
        members, _ = self.experiment.stacks[group.kind.stack]
        last, part = self._last_part.get(key := id(stacked.instance), (instances[:0], stacked))
        if not np.array_equal(last, instances):
            part = rows_of(stacked, compact(np.searchsorted(members, instances)))
            self._last_part[key] = instances, part
        return part
