"""Stores grown by two sweeps, of which one has a grid over `scale` and one a policy with a `scale`.

`python tests/stored_grids.py FILE.zip` stores them with whichever jaxdg is installed. Release 0.2
mixed the two in all but the sound ones, and some of those then did not open.
"""

import contextlib
import shutil
import sys
import tempfile

import jaxdg as dg


def problem(scale):
    return dg.Problem(dg.Table([0, scale]))


def studies():
    """Returns for each the problems and policies of its two sweeps."""
    plain, rules = {"plain": problem(1.0)}, dg.grid(dg.DGETC, scale=[0.25, 0.5])
    one, two = dg.grid(problem, scale=[3.0]), dg.grid(problem, scale=[3.0, 4.0])
    rounded = {
        "scale=0.2, or 0.25": dg.DGETC(scale=0.25),
        "scale=half, or 0.5": dg.DGETC(scale=0.5),
    }
    return {
        "wrong cell": [(one, rules), (plain, rules)],
        "wrong length": [(two, rules), (plain, rules)],
        "grid last": [(plain, rules), (two, rules)],
        "grid last, other policy": [(plain, [dg.DGETC(scale=0.25)]), (one, ["rgl"])],
        "policy last": [(one, ["rgl"]), (plain, [dg.DGETC(scale=0.25)])],
        "sound": [(one, rules), (two, rules)],
        "sound, named by hand": [({"scale=9": problem(1.0)}, rules)] * 2,
        "sound, rounded names": [(two, rounded)] * 2,
        "sound, all by hand": [({"scale=small": problem(1.0)}, rounded)] * 2,
    }


def sweep(problems, policies, out=None):
    return dg.sweep(problems, policies, 8, 2, engine="step", checkpoints=2, out=out, keep=[])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, sweeps in studies().items():
            for problems, policies in sweeps:
                with contextlib.suppress(ValueError):
                    sweep(problems, policies, f"{folder}/{name}")
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)
