"""Tells from the clock how far a sweep has come, and how long the rest may take."""

import collections
from typing import Any

import numpy as np

from jaxdg._src.base.waiting import Work
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.groups import Group
from jaxdg._src.sweep.plan import Job
from jaxdg._src.sweep.shards import Report, Task

_FEWEST_SECONDS = 0.5  # Seconds of compiled code. Less is mostly the cost of starting it.


class Forecast:
    """Keeps a sweep's progress up to date. Runs whose like has not been timed count for nothing.

    Args:
        experiment: The sweep's.
        groups: Its plan's.
        done: int[instance, policy, horizon], the runs that were stored before.
        work: The progress to show.
    """

    def __init__(
        self, experiment: Experiment, groups: list[Group], done: np.ndarray, work: Work
    ) -> None:
        self._work = work
        # For each set of like runs: the units of work that are to do and done, and their seconds.
        self._wanted, self._done, self._seconds = (
            collections.defaultdict[Any, float](float) for _ in range(3)
        )
        self._engines = {_like(group): group.kind.engine for group in groups}
        self._begun: dict[int, tuple[Group, Task]] = {}  # By the task's id.
        work.expect(int(np.prod(experiment.shape)), int(done.sum()))
        for group in groups:
            left = (
                len(experiment.seeds) - done[group.instances[:, None], *np.transpose(group.setups)]
            )
            self._wanted[_like(group)] += _units(group) * float(left.sum())

    def note(self, job: Job, report: Report, workers: int) -> None:
        """Takes in what one of so many busy workers has done. It warns if hours are left."""
        group, work, finished = job.group, self._work, int(report.done.sum())
        self._seconds[_like(group)] += report.seconds
        self._done[_like(group)] += _units(group) * finished
        self._begun.pop(id(job.task), None)
        self._begun |= {id(task): (group, task) for task in report.left if task.paused}
        done, begun, latest = self._done.copy(), 0.0, 0.0
        for own, task in self._begun.values():
            assert task.paused is not None
            runs, reached = int(task.wanted.sum()), task.paused.reached
            done[_like(own)] += _units(own) * runs * reached.share_of_time(task.paused.seconds)
            begun, latest = begun + runs * reached.share, reached.round
        work.done, work.begun, work.round = work.done + finished, begun, latest
        timed = (like for like, seconds in self._seconds.items() if seconds > _FEWEST_SECONDS)
        left = {x: self._seconds[x] * (self._wanted[x] / done[x] - 1) for x in timed if done[x]}
        if left:
            slowest = self._engines[max(left, key=left.__getitem__)]
            work.foresee(sum(left.values()) / workers, slowest.why_slow)


def _plays_every_round(group: Group) -> bool:
    return not (group.kind.engine.plays_rules or group.cell.facts.asks_by_repeat)


def _like(group: Group) -> Any:
    """Returns a key for the groups whose units of work all take about as long as this one's."""
    is_foreseeable = _plays_every_round(group) or not group.kind.engine.has_slices
    return group.kind if is_foreseeable else group


def _units(group: Group) -> float:
    """Returns the units of work in one run: its rounds if it plays them all, and otherwise one."""
    return group.cell.horizon if _plays_every_round(group) else 1.0
