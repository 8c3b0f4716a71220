import gc
import os
import tempfile

import jax
import matplotlib
import pytest

from jaxdg._src.xla import mappings

# The modules whose fixtures any test may use.
WITH_FIXTURES = ("editable", "programs", "results", "stores", "studies", "sweeps", "trap")

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Gives all test processes one compilation cache, outside the user's own."""
    if "JAXDG_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxdg-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXDG_TEST_CACHE"] = folder.name
    cache = os.environ["JAXDG_TEST_CACHE"]
    os.environ |= {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
    os.environ["JAXDG_CACHE"] = f"{cache}/programs"
    jax.config.update("jax_compilation_cache_dir", cache)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # Noting the line of Python that each operation came from takes much of tracing and lowering.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["MALLOC_TOP_PAD_"] = str(64 << 20)  # Or glibc keeps returning memory to the system.
    if jax.__version_info__[:2] == (0, 10):
        # The code generator that sweeps use, on one thread: it takes a third less work.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)
    for name in WITH_FIXTURES:  # They build problems, so all of the above must come first.
        config.pluginmanager.import_plugin(f"examples.{name}")


def pytest_collection_finish():
    """Tracing makes millions of objects, and Python would keep searching them for cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 50)


@pytest.fixture(autouse=True)
def unload_between_tests():
    """jaxdg would otherwise do it in the middle of some test, which may count what is compiled."""
    if mappings.share_used() > 0.35:  # jaxdg does it at a half, and one test takes about a tenth.
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def compile_quickly():
    """Most tests take longer to compile than to run. `support.cell` undoes this for long runs."""
    jax.config.update("jax_disable_most_optimizations", True)
