import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsimopt"
MAY_IMPORT = {
    "core": set(),
    "stats": {"core"},
    "solvers": {"core", "stats"},
    "problems": {"core", "stats"},
    "interop": {"core", "stats"},
    "study": {"core", "stats", "solvers", "problems"},
    "cli": {"core", "stats", "solvers", "problems", "study", "interop"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for layer, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            used = {
                f"{name}.".split(".")[1] for name in imports(path) if name.startswith("jaxsimopt")
            }
            assert used <= allowed | {layer, "_version"}, path


def test_no_private_module_of_another_library_is_used():
    names = {name for path in PACKAGE.rglob("*.py") for name in imports(path)}
    assert [name for name in names if "._" in name and not name.startswith("jaxsimopt")] == []
