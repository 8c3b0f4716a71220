"""The entry point: parses flags, sets JAX up, and turns errors into messages."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxdg._src.base.text import printable
from jaxdg._src.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _dispatch(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _stop_now(getattr(args, "out", None))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        _say("error", _explain(error, args.command))
        return 1
    return status or 0


def _dispatch(args: Any) -> int | None:
    """Sets JAX up, and runs the function that has the command's name."""
    import jax

    from jaxdg._src.cli import commands, offline_commands

    is_on_cpu = str(getattr(args, "device", "")).startswith("cpu")
    if is_on_cpu or getattr(args, "scheduler", None) or args.command in ("report", "merge"):
        jax.config.update("jax_platforms", "cpu")  # Merely finding a GPU takes memory on it.
    with jax.enable_x64(True):
        module = offline_commands if args.command in ("hardness", "solve") else commands
        return getattr(module, args.command)(args)


def _explain(error: BaseException, command: str) -> str:
    if isinstance(error, MemoryError):
        is_sweep = any(frame.name == "sweep" for frame in traceback.extract_tb(error.__traceback__))
        if is_sweep and command == "run":
            return "out of memory: try a smaller --shard-size, and --out"
        return "out of memory: the file or the instance is too large for this machine"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _say(kind: str, message: Any) -> None:
    print(f"jaxdg: {kind}: {printable(message)}", file=sys.stderr, flush=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _stop_now(out: str | None) -> NoReturn:
    """Exits without waiting for compiled code, which cannot be interrupted."""
    if out is None:
        _say("interrupted", "nothing was stored. With --out DIR, a sweep can resume.")
    else:
        _say("interrupted", f"finished shards are in {out}. Run the same command again to resume.")
    os._exit(130)
