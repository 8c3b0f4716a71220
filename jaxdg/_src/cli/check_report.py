"""`jaxdg check`: tests a device, and prints one report that holds all that is needed to read it."""

import importlib.metadata
import os
import platform
import time
from typing import Any

import jaxdg
from jaxdg._src.base import machine
from jaxdg._src.cli import output
from jaxdg._src.conformance import parts, reference

# How the names start of the environment variables that the report shows.
_SETTINGS = ("XLA_", "JAX_", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32")
_PATHS = ("DIR", "PATH")  # A variable whose name has either may show the user's own folders.


def check(device: str | None, as_json: bool) -> bool:
    """Runs every test and a short benchmark, and tells whether all passed."""
    devices = machine.find_devices(device)
    where, facts = machine.describe(devices), _facts(devices[0])
    output.say(f"Checking jaxdg {jaxdg.__version__} on {where}.", as_json)
    for name, text in facts.items():
        output.say(f"{name}: {text}", as_json)
    found = []
    for trial in (*reference.trials(), *parts.trials()):
        found.append(verdict := _verdict(trial, device))
        line = "{engine:6}{case:24}{runs:6,} runs {seconds:5.1f} s   p = {p_value:.2g}"
        output.say(f"{line.format(**verdict)} {verdict.get('error', '')}".rstrip(), as_json)
    least = reference.LEVEL / len(found)
    failed = [f"{x['engine']} on {x['case']}" for x in found if not x["p_value"] > least]
    speed = None if any("error" in x for x in found) else reference.runs_a_second(device)
    if as_json:
        report = {"device": where, "passed": not failed, "laws": found, "runs_a_second": speed}
        output.print_json(report | {"machine": facts})
        return not failed
    if speed is not None:
        output.say(f"leap makes {speed:,.0f} runs a second, with eight items at T = 1e12.")
    if failed:
        output.say(f"FAILED: {', '.join(failed)}. Do not trust results from this device.")
        output.say("Please send this whole report to jaxdg's maintainers.")
    else:
        level = f"at significance level {reference.LEVEL:g}"
        output.say(f"PASSED: all {len(found)} tests pass, {level}.")
    return not failed


def _facts(device: Any) -> dict[str, str]:
    """Returns what a maintainer needs to know of the machine."""
    names = (x.name for x in importlib.metadata.distributions())
    packages = sorted({x for x in names if x and x.startswith(("jax", "nvidia-cuda", "numpy"))})
    settings = [
        f"{name}={value}"
        for name, value in sorted(os.environ.items())
        if name.startswith(_SETTINGS) and not any(word in name for word in _PATHS)
    ]
    memory = machine.memory_of(device)
    return {
        "system": f"{platform.platform()}, Python {platform.python_version()}",
        "packages": ", ".join(f"{x} {importlib.metadata.version(x)}" for x in packages),
        "backend": " ".join(device.client.platform_version.split()),
        **({} if memory is None else {"memory": f"{memory / 2**30:.1f} GiB"}),
        "settings": " ".join(settings) or "none",
    }


def _verdict(trial: reference.Trial, device: str | None) -> dict[str, Any]:
    """Runs one test. A crash fails it, and does not keep the others from running."""
    began = time.perf_counter()
    try:
        outcome: dict[str, Any] = {"p_value": trial.p_value(device)}
    except Exception as error:
        outcome = {"p_value": 0.0, "error": f"{type(error).__name__}: {error}"}
    return trial._asdict() | outcome | {"seconds": time.perf_counter() - began}
