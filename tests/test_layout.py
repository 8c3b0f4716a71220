"""The source keeps to the layout that docs/development.md shows."""

import ast
import graphlib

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
