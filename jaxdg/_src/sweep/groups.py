"""Gathers a sweep's cells into groups that share a compiled program and its batches."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.stacks import (
    Common,
    are_equal,
    is_one_large_array,
    numbers_a_row,
    row_of,
    rows_of,
    stacks_of,
)
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.sweep import sizes
from jaxdg._src.sweep.experiment import Alike, Experiment
from jaxdg._src.sweep.program import Batch, Row, Setup
from jaxdg._src.sweep.sizes import Shape
from jaxdg._src.xla.streams import Stream

# Up to so many instances and runs, compiling takes longer than running, so shapes are made alike.
_FEW_INSTANCES, _FEW_RUNS = 16, 1 << 16
# On CPU, a policy and horizon with so many runs gets batches of its own. What its runs have in
# common is then worked out once, which gains more than a wider batch would.
_ENOUGH_FOR_ONE_SETUP = 1024
_MOST_NUMBERS_A_LANE = 1024  # Policies that differ in more are not copied into every lane.


class Kind(NamedTuple):
    """What tells the cells of one compiled program from those of another."""

    stack: int
    structure: int  # Of their policies, as in `Alike`.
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


class Groups:
    """An experiment's groups, for workers whose `memory` is None if they are CPUs.

    Attributes:
        all: The groups. Each cell is in one.
    """

    def __init__(self, experiment: Experiment, memory: float | None) -> None:
        self._experiment, self._memory = experiment, memory
        self._stack = functools.cache(self._make_stack)
        self._padded_stack = functools.cache(self._make_padded_stack)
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
        for group in gathered.values():
            group.setups.sort()
        self.all = [part for group in gathered.values() for part in self._parts(group)]

    def runs_of(self, group: Group) -> Batch:
        """Returns what a group's shards share: its setups and its whole stack, but no seeds."""
        e, cell, stack = self._experiment, group.cell, group.kind.stack
        members = e.stacks[stack].members
        form = stack, group.kind.engine.tabulates
        stacked = self._stack(*form)
        if self._may_pad(group, len(members)) and (padded := self._padded_stack(*form)):
            cell, stacked = cell._replace(real_items=np.int64(cell.d)), padded
        bare = cell._replace(instance=None, policy=None, horizon=None)  # type: ignore[arg-type]
        rows = Row(stacked, e.instance_ids[members])
        return Batch(bare, rows, self._setups(group), None, Stream.from_seed(e.seed))

    def _by_engine(self, alike: Alike) -> Iterator[tuple[str, np.ndarray, list[int]]]:
        """Splits some cells by engine, as stored ones keep theirs, into instances and policies."""
        members = self._experiment.stacks[alike.stack].members
        names = self._experiment.engines[self._experiment.index_of(alike)][..., 0]
        if (names == names[0, 0]).all():
            yield names[0, 0], members, alike.policies
            return
        for j, of_policy in zip(alike.policies, names.T, strict=True):
            yield from ((name, members[of_policy == name], [j]) for name in sorted(set(of_policy)))

    def _as_played(self, alike: Alike, engine: Engine) -> tuple[Kind, Cell]:
        """Returns the kind of some cells, and the first as their engine gets it, before padding."""
        instance = row_of(self._stack(alike.stack, engine.tabulates), 0)
        cell = engine.readied(alike.cell)._replace(instance=instance)
        return Kind(alike.stack, alike.structure, cell.rule_shape, engine.first_try(cell)), cell

    def _make_stack(self, number: int, tabulates: int) -> Instance:
        """Returns a stack as workers get it, for an engine that tabulates up to so many items.

        A few small functions are tabulated here, so that all families share compiled code.
        """
        members, stacked, _ = self._experiment.stacks[number]
        d = self._experiment.problems[members[0]].f.d
        if stacked.changes or d > tabulates or len(members) > _FEW_INSTANCES:
            return stacked
        return _stacked([self._experiment.instance(i).tabulated_on_host() for i in members])

    def _make_padded_stack(self, number: int, tabulates: int) -> Instance | None:
        """Returns what `_make_stack` gives with idle items added, or None if it takes none."""
        stacked = self._stack(number, tabulates)
        each = [row_of(stacked, k).padded() for k in range(len(stacked.c))]
        return None if each[0] is None else _stacked(each)

    def _parts(self, group: Group) -> list[Group]:
        """Returns a group whole, or split into its setups if each is better off alone."""
        if len(group.setups) == 1:
            return [group]
        runs = len(group.instances) * len(self._experiment.seeds)
        alone = dataclasses.replace(group, setups=group.setups[:1])
        lanes = sizes.most_in_a_shard(self.runs_of(alone), group.kind.engine, self._memory)
        is_full = runs >= (min(lanes, _ENOUGH_FOR_ONE_SETUP) if self._memory is None else lanes)
        if not is_full and numbers_a_row(self._policies(group)[1]) <= _MOST_NUMBERS_A_LANE:
            return [group]
        seconds = group.seconds / len(group.setups)
        return [dataclasses.replace(group, setups=[x], seconds=seconds) for x in group.setups]

    def _may_pad(self, group: Group, instances: int) -> bool:
        """Tells whether idle items would let a small job share the compiled code of other sizes."""
        runs = instances * len(group.setups) * len(self._experiment.seeds)
        is_few = instances <= _FEW_INSTANCES and runs <= _FEW_RUNS and self._memory is None
        cell = group.cell
        return (
            is_few
            and not (cell.holds_users_code or cell.instance.changes)
            and group.kind.engine.takes_padding(cell)
        )

    def _policies(self, group: Group) -> tuple[dict[int, Any], Any]:
        """Returns a group's policies by their numbers, with their digests, and their stack."""
        numbers = dict.fromkeys(j for j, _ in group.setups)
        each = {j: self._experiment.policy_for(j, group.cell.instance.actions) for j in numbers}
        ((_, stacked),) = stacks_of(list(each.values()), are_equal)
        return each, stacked

    def _setups(self, group: Group) -> Setup:
        """Returns the stack of a group's setups."""
        e, (each, policies) = self._experiment, self._policies(group)
        ids = []
        for j, own in itertools.groupby(group.setups, lambda setup: setup[0]):
            ids += e.setup_ids(j, each[j], [k for _, k in own])
        of_policy, of_horizon = np.transpose(group.setups)
        distinct, place = np.unique(of_horizon, return_inverse=True)
        horizons = np.array(e.horizons)[distinct]
        rounds = np.array([checkpoint_rounds(horizon, e.checkpoints) for horizon in horizons])
        if group.kind.engine.skips_curve and "curve" not in e.keep:
            rounds = rounds[:, -2:]  # The last stretch can still show too low an optimum.
        return Setup(
            policy=rows_of(policies, np.searchsorted(list(each), of_policy)),
            horizon=_for_each_setup(horizons, place),
            checkpoints=_for_each_setup(rounds, place),
            id=_for_each_setup(np.array(ids), np.arange(len(ids))),
        )


def _for_each_setup(values: np.ndarray, place: np.ndarray) -> Any:
    """Returns the values at each setup's place, or the only one as `Common`."""
    return Common(values[0]) if len(values) == 1 else values[place]


def _stacked(instances: list[Any]) -> Instance:
    """Returns the stack of some instances that have one structure."""
    ((_, stacked),) = stacks_of(instances, is_one_large_array)
    return stacked
