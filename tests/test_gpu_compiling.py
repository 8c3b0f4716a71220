"""What XLA makes of the engines for an A100. No GPU is needed, and nothing runs on one."""

import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

PLUGIN = Path(sys.prefix) / "a100"
# The most waits of the host, and kernels launched in the main loop, on a table, a cut and coverage.
LIMITS = {
    "leap": {"table": (2, 145), "cut": (5, 195), "coverage": (9, 215)},
    "leap, fixed prefix": {"table": (1, 25)},
    "batch": {"table": (3, 78), "cut": (4, 90), "coverage": (5, 98)},
    "step": {"table": (1, 30), "cut": (1, 34), "coverage": (1, 34)},
}


@pytest.mark.long
@pytest.mark.longest
@pytest.mark.parametrize("engine", ["leap", "batch", "step"])
def test_waits_launches_and_memory(engine):
    has_plugin = PLUGIN.exists() or importlib.util.find_spec("jax_cuda13_plugin")
    if not (has_plugin and shutil.which("ptxas")):
        pytest.skip("needs ptxas, and JAX's CUDA plugin from `make a100`")
    done = subprocess.run(
        [sys.executable, ROOT / "tests/a100.py", engine], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)
    assert len(rows) >= 3
    for row in rows:
        waits, launches = LIMITS[row["engine"]][row["family"]]
        assert 0 < row["waits"] <= waits and row["branches"] == 0, row
        assert 0 < row["loop_launches"] <= launches, row
        assert row["bytes"] <= row["guessed_bytes"], row
