import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsimopt"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_private_module_of_another_library_is_used():
    names = {name for path in PACKAGE.rglob("*.py") for name in imports(path)}
    assert [name for name in names if "._" in name and not name.startswith("jaxsimopt")] == []
