"""The source keeps to the layout that docs/development.md shows."""

import ast
import collections
import graphlib
import re

from support import ROOT

LAYERS = """base xla kernels functions noises constraints policies identity smoothness problems
store cell engines theory report sweep readers conformance cli"""


def test_imports_point_one_way_and_take_no_private_name():
    rank, imports = LAYERS.split().index, {}
    for path in (ROOT / "jaxdg/_src").rglob("*/*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        imports[".".join(own)] = found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxdg._src"):
                folders = node.module.split(".")[2], own[2]
                is_upward = "compat" in folders or rank(folders[0]) <= rank(folders[1])
                assert is_upward, f"{path} imports {node.module}"
                assert not any(name.name.startswith("_") for name in node.names), path
                found |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    graphlib.TopologicalSorter(imports).prepare()  # It raises at a cycle.


def test_no_two_files_share_a_name_but_the_interfaces():
    names = collections.Counter(path.name for path in (ROOT / "jaxdg/_src").rglob("*.py"))
    assert {name for name, count in names.items() if count > 1} == {"__init__.py", "base.py"}


def test_only_one_folder_uses_the_unstable_parts_of_jax():
    unstable = re.compile(
        r"jax\.(_src|extend|experimental|interpreters|custom_batching|core\.(?!Tracer))"
    )
    assert folders_with(unstable) == {"xla"}


def test_engines_and_the_driver_ask_the_cell_and_not_the_classes():
    inspecting = r"(overrides|up_to_date|holds_code|asks_for|rule_method)\(|has_shortcut|max_size"
    edges = ("engines/live.py", "engines/simulate.py")  # They take or document `max_size`.
    assert folders_with(re.compile(inspecting), but=edges).isdisjoint({"engines", "sweep"})


def folders_with(pattern, but=()):
    source = ROOT / "jaxdg/_src"
    paths = (path for path in source.rglob("*.py") if not path.as_posix().endswith(but))
    found = (path for path in paths if pattern.search(path.read_text(encoding="utf-8")))
    return {path.relative_to(source).parts[0] for path in found}
