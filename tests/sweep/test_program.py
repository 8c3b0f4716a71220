import typing

from examples.sweeps import A
from support import small_batch

from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.sweep import program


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
