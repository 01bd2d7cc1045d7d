"""Imports point one way."""

import ast
from pathlib import Path

import segem

ROOT = Path(segem.__file__).parent
# A part imports only from those before it. docs/architecture.md says what each is for.
ORDER = [
    *("errors", "_limits", "_checks", "_files", "_threads", "_strips", "_jit", "_storage"),
    *("_palette", "mixture", "features", "io", "result", "metrics", "cluster", "viz", "export"),
    *("image", "_load", "video", "retrieval", "batch", "cli", "__main__"),
]
# A result's `overlay`, `plot` and `save` are one-line delegates.
DELEGATES = {("result", "viz"), ("result", "export")}


def imported_parts(node):
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    else:
        return []
    parts = (name.split(".")[1] for name in names if name.startswith("segem."))
    return [segem._HOMES.get(part, part).split(".")[0] for part in parts if part != "__version__"]


def test_imports_point_one_way():
    upward = []
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        here = path.relative_to(ROOT).with_suffix("").parts[0]
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            for there in imported_parts(node):
                is_delegate = (here, there) in DELEGATES and node not in tree.body
                if ORDER.index(there) > ORDER.index(here) and not is_delegate:
                    upward.append(f"{path.relative_to(ROOT)} imports {there}")
    assert not upward
