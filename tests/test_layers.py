"""A part of the package imports only from those above it in the manual's table."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_part_imports_from_a_later_one():
    layout = (ROOT / "docs/method/development.md").read_text(encoding="utf-8").split("\n## ")[1]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[1]) for line in layout.splitlines() if line.startswith("| `")]
    level = {part: number for number, parts in enumerate(rows) for part in parts}
    upward = set()
    for path in (ROOT / "gpuagg").rglob("*.py"):
        part = path.relative_to(ROOT / "gpuagg").parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        tree = ast.parse(path.read_text(encoding="utf-8"))
        only_for_types = [
            node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)
        ]
        for node in set(ast.walk(tree)).difference(*map(ast.walk, only_for_types)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpuagg."):
                upward |= {(path.name, node.module)} if level[node.module.split(".")[1]] > level[part] else set()
    assert not upward
