import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["models", "samplers", "diagnostics"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = tuple(f"cosreg.{lower}." for lower in LAYERS[: LAYERS.index(layer) + 1])
    own = [
        (path.name, name)
        for path in (ROOT / layer).rglob("*.py")
        for name in imports(path)
        if name.split(".")[0] in ("cosreg", *LAYERS)
    ]
    assert own
    assert [entry for entry in own if not entry[1].startswith(allowed)] == []


def modules():
    """Each source file, by the name under which it is imported."""
    found = {}
    for folder in ["cosreg", *LAYERS]:
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            name = ".".join(parts if folder == "cosreg" else ("cosreg", *parts))
            found[name.removesuffix(".__init__")] = path
    return found


def test_no_files_import_each_other_in_a_circle():
    files = modules()
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports(path)}
        for module, path in files.items()
    }
    assert "cosreg.models.graphs.graph" in graph["cosreg.model"]  # a local import
    TopologicalSorter(graph).prepare()  # its error names the circle


def test_no_two_folders_import_each_other():
    """A package's __init__ and __main__ only hand on its public names."""
    files, graph = modules(), defaultdict(set)
    for path in (path for path in files.values() if not path.stem.startswith("__")):
        for name in imports(path):
            other = files.get(name) or files.get(name.rpartition(".")[0])
            if other and other.parent != path.parent:
                graph[path.parent].add(other.parent)
    assert ROOT / "samplers" / "gaussian" in graph[ROOT / "samplers" / "variational"]
    TopologicalSorter(graph).prepare()


def test_no_folder_of_the_source_is_crowded():
    counts = Counter(path.parent.relative_to(ROOT).as_posix() for path in modules().values())
    crowded = {folder for folder, count in counts.items() if count > 14}
    assert crowded <= {"models/families", "models/terms"}  # these are lists of like things
    assert counts["samplers"] <= 8
