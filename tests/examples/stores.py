"""A small stored sweep, and a count of the runs that are made."""

import collections
import signal

import numpy as np
import pytest
from support import golden_problem

import jaxdg as dg
from jaxdg._src.sweep import workers

TIE = golden_problem("averaged-tie")
Made = collections.namedtuple("Made", ["horizon", "seed"])


def tie_sweep(out=None, seeds=6, **options):
    arguments = {"problems": {"tie": TIE}, "policies": "rgl", "horizons": [1e6, 1e9]}
    return dg.sweep(**arguments | {"shard_size": 3} | options, seeds=seeds, out=out)


def interrupted(process):
    """Presses Ctrl-C in a process, and returns what it wrote to stderr."""
    process.send_signal(signal.SIGINT)
    try:
        return process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.fixture
def computed(monkeypatch):
    """The horizon and the seed of every run that is made."""
    runs, run_task = [], workers.run_task

    def noted(shard, *others):
        _, columns = np.nonzero((report := run_task(shard, *others)).done)
        horizons = np.broadcast_to(shard.horizons(columns), columns.shape)
        runs.extend(map(Made, horizons, shard.runs.seeds[columns]))
        return report

    monkeypatch.setattr(workers, "run_task", noted)
    return runs
