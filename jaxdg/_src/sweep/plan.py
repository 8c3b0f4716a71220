"""Cuts the runs that are not yet done into shards."""

import collections
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.engines import cost
from jaxdg._src.engines.simulate import checkpoint_rounds
from jaxdg._src.problems.problem import Problem
from jaxdg._src.sweep import devices
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.shard import Shard

_RESULT_NUMBERS = 1 << 19  # In a shard's largest array, on CPU.
_SHARD_SECONDS = 1.0  # About how much work a kill may lose, unless one batch takes longer.


class Place(NamedTuple):
    """Where a shard's results belong."""

    instances: np.ndarray
    policy: int
    horizon: int
    seeds: np.ndarray


class _Group(NamedTuple):
    """Instances of one shape, under one policy, horizon and engine."""

    instances: np.ndarray
    policy: int
    horizon: int
    engine: str
    seconds_a_run: float
    members: np.ndarray  # All the instances of this shape, in the order of `stacked`.
    stacked: Problem


def runs_a_chunk(experiment: Experiment) -> int:
    """Returns the power of two of runs whose results make a few megabytes."""
    runs = _RESULT_NUMBERS // max(experiment.items, experiment.checkpoints, 32)
    return 1 << max(0, runs.bit_length() - 1)


class Plan:
    """The shards of an experiment, for so many workers on one kind of device."""

    def __init__(
        self, experiment: Experiment, shard_size: int | None, workers: int, device: Any
    ) -> None:
        self.experiment, self.shard_size = experiment, shard_size
        self.workers, self.device = workers, device
        self.groups = []
        for members, stacked in experiment.stacks:
            for j, k in np.ndindex(experiment.shape[1:3]):
                engines = experiment.engines[members, j, k]
                for engine in sorted(set(engines)):
                    own = members[engines == engine]
                    cell = (
                        experiment.problems[own[0]],
                        experiment.policies[j],
                        experiment.horizons[k],
                    )
                    seconds = cost.seconds_a_run(engine, *cell)
                    self.groups.append(_Group(own, j, k, engine, seconds, members, stacked))

    @property
    def seconds(self) -> float:
        """A rough time for the whole experiment."""
        a_seed = sum(group.seconds_a_run * len(group.instances) for group in self.groups)
        return a_seed * self.experiment.seeds / self.workers

    def _shapes(self, group: _Group) -> tuple[tuple[int, int], tuple[int, int]]:
        """Returns the (instances, seeds) that fix the batch shape, and those of a shard."""
        e, count = self.experiment, len(group.instances)
        a_run = cost.bytes_a_run(group.engine, e.problems[group.instances[0]], e.checkpoints)
        lanes = devices.widest_batch(self.device, group.engine, a_run)
        if self.shard_size is not None:
            return (_split(self.shard_size, count, e.seeds),) * 2
        share = -(-count * e.seeds // self.workers)  # So that every worker gets a part.
        batch = _split(min(lanes, share), count, e.seeds)
        runs = min(runs_a_chunk(e), share, int(_SHARD_SECONDS / group.seconds_a_run))
        times = 1 << max(0, (runs // (batch[0] * batch[1])).bit_length() - 1)
        if batch[1] < e.seeds:
            return batch, (1, batch[1] * times)
        return batch, (batch[0] * times, batch[1])

    def shards(self, pending: Callable[[Place], np.ndarray]) -> Iterator[tuple[Place, Shard]]:
        """Yields the shards in turn. `pending` gives bool[instances, seeds] for a place."""
        generators = collections.deque(self._shards(group, pending) for group in self.groups)
        # Each group's first shard goes first, so that a partial report soon has every cell.
        for generator in generators:
            if (first := next(generator, None)) is not None:
                yield first
        while generators:
            yield from generators.popleft()

    def _shards(
        self, group: _Group, pending: Callable[[Place], np.ndarray]
    ) -> Iterator[tuple[Place, Shard]]:
        e, j, k = self.experiment, group.policy, group.horizon
        batch, (rows, columns) = self._shapes(group)
        rounds = checkpoint_rounds(e.horizons[k], e.checkpoints)
        for row in range(0, len(group.instances), rows):
            for column in range(0, e.seeds, columns):
                seeds = np.arange(column, min(column + columns, e.seeds))
                for place in _rectangles(
                    Place(group.instances[row : row + rows], j, k, seeds), pending
                ):
                    own = np.searchsorted(group.members, place.instances)
                    problems = jax.tree.map(operator.itemgetter(own), group.stacked)
                    ids = e.cell_ids[place.instances, j, k]
                    yield (
                        place,
                        Shard(
                            problems,
                            e.policies[j],
                            rounds,
                            group.engine,
                            e.seed,
                            ids,
                            place.seeds,
                            batch,
                        ),
                    )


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
