"""Cuts the runs that are not yet done into shards."""

import collections
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.base import machine
from jaxdg._src.base.pytree import stack
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.simulate import checkpoint_rounds
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.problems.problem import Problem, padded, tabulated_on_host
from jaxdg._src.store.layout import Place, runs_a_chunk
from jaxdg._src.sweep import program
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.shard import Shard

_SHARD_SECONDS = 1.0  # About how much work a kill may lose, unless one batch takes longer.
# Up to so many instances and runs, compiling takes longer than running, so shapes are made alike.
_FEW_INSTANCES, _FEW_RUNS = 16, 1 << 16
# Up to so many seconds of work in a group and in the sweep, code is compiled without optimising.
# The code for a random prefix takes three times as long to compile, so it may do as much more.
_LITTLE_WORK, _LITTLE_IN_ALL = 0.06, 1.0


class _Group(NamedTuple):
    """Instances of one shape, under one policy, horizon and engine."""

    instances: np.ndarray
    policy: int
    horizon: int
    engine: Engine
    seconds_a_run: float
    stack: int  # Which of the experiment's stacks holds them.


class Plan:
    """The shards of an experiment, for so many workers on one kind of device."""

    def __init__(
        self, experiment: Experiment, shard_size: int | None, workers: int, platform: str
    ) -> None:
        self.experiment, self.shard_size = experiment, shard_size
        self.workers, self.platform = workers, platform
        self._forms: dict[tuple[int, bool], Problem] = {}
        self._blocks: dict[int, tuple[Any, Problem]] = {}
        self.groups = []
        for index, (members, stacked) in enumerate(experiment.stacks):
            # Rewards vary most rarely, and so cost `leap` most, where f is least beside its bound.
            problem = experiment.problems[members[np.argmin(stacked.optimum - stacked.c)]]
            for j, k in np.ndindex(experiment.shape[1:3]):
                engines = experiment.engines[members, j, k]
                for name in sorted(set(engines)):
                    policy = experiment.policy(j, problem.f.d, problem.max_size)
                    engine = ENGINES[name]
                    seconds = engine.seconds(problem, policy, experiment.horizons[k])
                    self.groups.append(
                        _Group(members[engines == name], j, k, engine, seconds, index)
                    )

    @functools.cached_property
    def _work(self) -> float:
        a_seed = sum(group.seconds_a_run * len(group.instances) for group in self.groups)
        return a_seed * len(self.experiment.seeds)

    @property
    def seconds(self) -> float:
        """A rough time for the whole experiment."""
        return self._work / self.workers

    def _form(self, index: int, is_padded: bool) -> Problem:
        """Returns a stack as it is sent to the workers."""
        if (index, is_padded) not in self._forms:
            members, stacked = self.experiment.stacks[index]
            problems = [self.experiment.problems[i] for i in members]
            if is_padded:
                stacked = padded(self._form(index, False)) or self._form(index, False)
            elif stacked.f.d <= TABULATED_UP_TO and len(members) <= _FEW_INSTANCES:
                stacked = stack([tabulated_on_host(problem) for problem in problems])
            self._forms[index, is_padded] = stacked
        return self._forms[index, is_padded]

    def _shapes(self, group: _Group, a_run: float) -> tuple[tuple[int, int], tuple[int, int]]:
        """Returns the (instances, seeds) that fix the batch shape, and those of a shard."""
        e, count, seeds = self.experiment, len(group.instances), len(self.experiment.seeds)
        if self.shard_size is not None:
            return (_split(self.shard_size, count, seeds),) * 2
        share = -(-count * seeds // self.workers)  # So that every worker gets a part.
        lanes = machine.cpu_lanes(group.engine.cpu_lanes, a_run)
        most = runs_a_chunk(e.items, len(checkpoint_rounds(1.0, e.checkpoints)))
        if self.platform != "cpu":  # The worker splits a shard that its device cannot hold.
            lanes = 16 * most
        batch = _split(min(lanes, share), count, seeds)
        runs = min(most, share, int(_SHARD_SECONDS / group.seconds_a_run))
        times = 1 << max(0, (runs // (batch[0] * batch[1])).bit_length() - 1)
        if batch[1] < seeds:
            return batch, (1, batch[1] * times)
        return batch, (batch[0] * times, batch[1])

    def shards(self, pending: Callable[[Place], np.ndarray]) -> Iterator[tuple[Place, Shard]]:
        """Yields the shards in turn. `pending` gives bool[instances, seeds] for a place."""
        # Each group's first shard goes first, so that a partial report soon has every cell. Those
        # that need new code lead, so that the workers compile side by side.
        seen: collections.Counter[Any] = collections.Counter()
        ranks = []
        for group in self.groups:
            d = self.experiment.problems[group.instances[0]].f.d
            seen[kind := (group.engine.name, group.policy, d <= TABULATED_UP_TO)] += 1
            ranks.append(seen[kind])
        generators = [
            self._shards(self.groups[k], pending) for k in np.argsort(ranks, kind="stable")
        ]
        for generator in generators:
            if (first := next(generator, None)) is not None:
                yield first
        for generator in generators:
            yield from generator

    def _shards(
        self, group: _Group, pending: Callable[[Place], np.ndarray]
    ) -> Iterator[tuple[Place, Shard]]:
        e, j, k, engine = self.experiment, group.policy, group.horizon, group.engine
        members, whole_stack = e.stacks[group.stack]
        policy = e.policy(j, d := whole_stack.f.d, whole_stack.max_size)
        rounds = checkpoint_rounds(e.horizons[k], e.checkpoints)
        if engine.skips_curve and "curve" not in e.keep:
            rounds = rounds[-2:]  # The last stretch can still show that the optimum is too low.
        is_few = len(members) <= _FEW_INSTANCES and len(members) * len(e.seeds) <= _FEW_RUNS
        plain = self._form(group.stack, False)
        is_padded = is_few and self.platform == "cpu" and engine.takes_padding(plain)
        stacked = self._form(group.stack, is_padded and not holds_code((policy, plain)))
        features = engine.first_features(jax.tree.map(lambda x: x[0], plain), policy, e.horizons[k])
        first_problem = jax.tree.map(lambda x: x[0], stacked)
        a_run = program.guessed_bytes(first_problem, policy, engine, len(rounds))
        batch, (rows, columns) = self._shapes(group, a_run)
        work = group.seconds_a_run * len(group.instances) * len(e.seeds)
        skip_optimisation = work <= _LITTLE_WORK * (3 if features.random_prefix else 1)
        skip_optimisation &= self._work <= _LITTLE_IN_ALL
        shard = functools.partial(
            Shard,
            policy=policy,
            d=None if stacked is plain else d,
            rounds=rounds,
            engine=engine.name,
            features=features,
            skip_optimisation=skip_optimisation,
            keep=e.keep,
            root_seed=e.seed,
            full_shape=batch,
        )
        for row in range(0, len(group.instances), rows):
            for first in range(e.seeds.start, e.seeds.stop, columns):
                seeds = np.arange(first, min(first + columns, e.seeds.stop))
                whole = Place(group.instances[row : row + rows], j, k, seeds)
                for place in _rectangles(whole, pending):
                    problems = self._block(stacked, np.searchsorted(members, place.instances))
                    cell_ids = e.cell_ids(place.instances, j, k)
                    yield place, shard(problems=problems, cell_ids=cell_ids, seeds=place.seeds)

    def _block(self, stacked: Problem, rows: np.ndarray) -> Problem:
        """Returns some rows of a stack. Asked again, it gives the same object, to be sent once."""
        if len(rows) == len(stacked.c):
            return stacked
        last, block = self._blocks.get(id(stacked), (None, stacked))
        if not np.array_equal(last, rows):
            block = jax.tree.map(operator.itemgetter(rows), stacked)
            self._blocks[id(stacked)] = rows, block
        return block


def _split(runs: int, instances: int, seeds: int) -> tuple[int, int]:
    """Returns a block of (instances, seeds) with at most this many runs."""
    return max(1, min(instances, runs // seeds)), min(seeds, runs)


def _rectangles(place: Place, pending: Callable[[Place], np.ndarray]) -> Iterator[Place]:
    """Splits a place's pending runs by which seeds each instance lacks."""
    lacking = collections.defaultdict(list)
    for instance, row in zip(place.instances, pending(place), strict=True):
        lacking[row.tobytes()].append(instance)
    for row_bytes, instances in lacking.items():
        if (row := np.frombuffer(row_bytes, bool)).any():
            yield place._replace(instances=np.array(instances), seeds=place.seeds[row])
