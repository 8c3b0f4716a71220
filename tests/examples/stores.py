"""A small stored sweep, and a count of the runs that are made."""

import pytest
from support import golden_problem

import jaxdg as dg
from jaxdg._src.sweep import workers

TIE = golden_problem("averaged-tie")


def tie_sweep(out=None, seeds=6, **options):
    arguments = {"problems": {"tie": TIE}, "policies": "rgl", "horizons": [1e6, 1e9]}
    return dg.sweep(**arguments | {"shard_size": 3} | options, seeds=seeds, out=out)


@pytest.fixture
def computed(monkeypatch):
    """The horizon of every run that is made."""
    horizons, run_shard = [], workers.run_shard

    def noted(shard, *others):
        horizons.extend([shard.checkpoints[-1]] * len(shard.seeds) * len(shard.cell_ids))
        return run_shard(shard, *others)

    monkeypatch.setattr(workers, "run_shard", noted)
    return horizons
