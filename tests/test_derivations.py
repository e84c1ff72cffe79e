"""The page of derivations links to the code."""

import ast
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "derivations.md"


def test_each_linked_function_is_in_its_file():
    links = re.findall(r"\[`([\w.]+)`\]\((\.\./[\w/]+\.py)\)", PAGE.read_text())
    assert len(links) > 20
    for name, path in links:
        scope = ast.parse((PAGE.parent / path).read_text())
        for part in name.split("."):
            scope = {getattr(node, "name", None): node for node in scope.body}.get(part)
            assert scope, f"{path} has no {name}"
