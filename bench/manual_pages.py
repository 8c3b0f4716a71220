"""Runs the examples of a page of the manual, and counts the programs that they compile."""

import contextlib
import re
import tempfile
import time
from pathlib import Path

import jax.monitoring

import jaxdg as dg

BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)(?: title=(\S+))?\n(.*?)```", re.DOTALL)
COMPILING = "/jax/core/compile/backend_compile_duration"


def run(page):
    """Prints the seconds that a page's examples take after jaxdg's imports, and their programs."""
    blocks, names, events = BLOCK.findall(Path(page).read_text()), {"__name__": "example"}, []
    jax.monitoring.register_event_duration_secs_listener(lambda x, *_, **__: events.append(x))
    for name in dg.__all__:
        getattr(dg, name)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        start = time.perf_counter()
        for is_skipped, language, title, code in blocks:
            if title:
                Path(title).write_text(code)
            if language == "python" and not is_skipped:
                exec(compile(code, page, "exec"), names)
    print(f"{time.perf_counter() - start:.1f} s and {events.count(COMPILING)} programs")
