"""The manual explains every code that the package can give, and no other."""

import ast
import re
from pathlib import Path

from pymc_hybrid.result.storage import UNCODED

ROOT = Path(__file__).parents[1]
MAKERS = {"warning", "note", "warn"}


def codes_in_source():
    for path in (ROOT / "pymc_hybrid").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_call = isinstance(node, ast.Call) and node.args
            if is_call and getattr(node.func, "attr", None) in MAKERS:
                first = getattr(node.args[0], "value", None)
                if isinstance(first, str) and re.fullmatch(r"[a-z0-9-]+", first):
                    yield first


def test_each_code_has_one_anchor():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/findings/*.md"))
    anchors = re.findall(r"^\(([a-z0-9-]+)\)=\n#+ `\1`$", text, flags=re.MULTILINE)
    assert sorted(anchors) == sorted({*codes_in_source(), UNCODED})
