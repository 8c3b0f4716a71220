"""Compiles each engine for an NVIDIA A100, with no GPU, and prints what the programs hold as JSON.

It needs `ptxas`, and the plugin that `make a100` installs. Nothing runs.
Run it in a process of its own: `python tests/a100.py [ENGINE ...]`.
"""

import json
import os
import re
import sys

# Optimising the kernels themselves takes most of the time, and changes no count.
FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_disable_gpuasm_optimizations"
os.environ |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": FLAGS}
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
sys.path.append(os.path.join(sys.prefix, "a100"))

import jax
import numpy as np
import scipy.sparse
from jax.experimental import topologies
from support import golden_problem, small_batch

import jaxdg as dg
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.leap.engine import Leap
from jaxdg._src.engines.leap.whole_run import Parts
from jaxdg._src.sweep import program, sizes

# The A100 SXM with 80 GB.
HARDWARE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "device_memory_size": 85100068864,
    "memory_bandwidth": 2039040000000,
    "l2_cache_size": 41943040,
}
LANES = 4096


def device():
    jax.devices()
    facts = " ".join(f"{name}: {value}" for name, value in HARDWARE.items())
    facts += " cuda_compute_capability { major: 8 }"
    text = f'platform_name: "CUDA" gpu_device_info {{ {facts} }}'
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x1"
    ).devices[0]


def counts(text):
    """Counts the loops and branches that make the host wait, and the kernels that are launched.

    `loop_launches` are those of one pass through the outermost loop with the most waits: an item in
    `leap` and `batch`, and a round in `step`. Each inner loop counts once.
    """
    bodies = dict(
        re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    )

    def visit(name):
        waits = launches = branches = 0
        loops = []
        for line in bodies[name].splitlines():
            launches += bool(re.search(r" (fusion|custom-call|copy|sort)\(", line))
            if " while(" in line or " conditional(" in line or " call(" in line:
                called = re.findall(r"%([\w.-]+)", re.sub(r"^.*?\), |metadata=.*", "", line))
                inside = [visit(x) for x in called if x in bodies]
                own = " call(" not in line and "known_trip_count" not in line
                found = [sum(x[k] for x in inside) for k in range(3)]
                branches += found[2] + (" conditional(" in line)
                waits, launches = waits + found[0] + own, launches + found[1]
                loops.append((found[0] + own, found[1]))
        return waits, launches, branches, loops

    waits, launches, branches, loops = visit(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1])
    return {
        "waits": waits,
        "branches": branches,
        "launches": launches,
        "loop_launches": max(loops)[1],
    }


def problems():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.csr_array(rng.random((100, 100)) * (rng.random((100, 100)) < 0.04))
    return {
        "table": golden_problem("example-8-long"),
        "cut": dg.Problem(dg.Cut(matrix + matrix.T)),
        "coverage": dg.Problem(dg.Coverage(matrix > 0, 1.0, 1.5)),
    }


def measured(gpu, problem, engine):
    """Compiles a batch. Returns its counts, and a run's bytes: as compiled, and as guessed."""
    batch, engine, keep, part = small_batch(problem, engine, LANES)
    place = jax.sharding.SingleDeviceSharding(gpu)
    batch, part = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), np.result_type(x), sharding=place),
        (batch, part),
    )
    run = jax.jit(program.run_batch.__wrapped__, static_argnums=(1, 2))
    compiled = run.lower(batch, engine, keep, part).compile()
    memory = compiled.memory_analysis()
    taken = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    guessed = sizes.bytes_a_run(small_batch(problem, engine)[0], engine)
    return counts(compiled.as_text()) | {"bytes": taken / LANES, "guessed_bytes": guessed}


def report(engines):
    gpu, found = device(), []
    for family, problem in problems().items():
        for engine in engines:
            found.append(
                {"engine": engine, "family": family} | measured(gpu, problem, ENGINES[engine])
            )
            if (family, engine) == ("table", "leap"):  # What a sweep of this table really runs.
                row = measured(gpu, problem, Leap(Parts(False, False)))
                found.append({"engine": "leap, fixed prefix", "family": family} | row)
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(report([name for name in sys.argv[1:] if name in ENGINES] or ENGINES)))
