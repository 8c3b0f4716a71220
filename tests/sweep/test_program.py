import typing

import numpy as np
from examples.sweeps import A
from support import small_batch

from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.sweep import program
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.plan import Plan


def test_batches_follow_an_accelerators_memory(monkeypatch):
    monkeypatch.setattr(program, "compile_for", lambda _, __, size, *___: size)
    monkeypatch.setattr(program, "bytes_of", lambda size: 2**20 * size[1])
    batch, size = small_batch(A, ENGINES["leap"]), (1, 1 << 18)

    class GPU(typing.NamedTuple):
        memory: int
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": self.memory}

    for bits, fits in ((27, 512), (32, 16384), (8, 1)):
        lanes = program.batch_shape(batch, size, GPU(5 << bits))[1]
        assert 0.9 * fits <= lanes <= fits


def test_a_batch_that_memory_limits_has_one_width_for_any_number_of_seeds(monkeypatch):
    monkeypatch.setattr(program, "_guessed_bytes", lambda _: 2 << 20)

    def widths(seeds):
        experiment = Experiment(A, "rgl", 1e9, seeds, 0, "leap", 2, False, [])
        shards = Plan(experiment, None, 2, "cpu").shards(lambda x: np.ones((1, len(x.seeds)), bool))
        return {shard.batch_shape for _, shard in shards}

    assert widths(300) == widths(400) == widths(500) == {(1, 128)}
