"""Rules for the source that import-linter does not hold."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / "vimodel").rglob("*.py")
}
# Other libraries' names that begin with an underscore.
FOREIGN = {"_orig_key", "_replace", "_asdict", "_repr_png_", "_select_mat"}


def imports(tree, modules):
    """Every import, also those inside functions and under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in inner)


def circle(source):
    graph = {name: set(imports(tree, source)) & source.keys() for name, tree in source.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def is_private(name):
    return isinstance(name, str) and name.startswith("_") and not name.endswith("__")


def private_reads(source):
    """Private names that a package uses but does not define."""
    defined, used = defaultdict(set), []
    for module, tree in source.items():
        package = module.split(".")[:2][-1]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[package].add(node.id)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                # What a class inherits is its own.
                defined[package].add(node.attr)
            elif isinstance(node, ast.Attribute):
                used.append((package, module, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used += [(package, module, alias.name) for alias in node.names]
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "hasattr":
                used.append((package, module, getattr(node.args[1], "value", None)))
    return sorted(
        (module, name)
        for package, module, name in used
        if is_private(name) and name not in defined[package] | FOREIGN
    )


def repeated_constants(source):
    homes = defaultdict(list)
    for module, tree in source.items():
        for statement in (s for s in tree.body if isinstance(s, ast.Assign)):
            for node in ast.walk(statement.targets[0]):
                if isinstance(node, ast.Name) and node.id.isupper() and node.id[1:2].isalpha():
                    homes[node.id].append(module)
    return {name: found for name, found in homes.items() if len(found) > 1 and name[0] != "_"}


@pytest.mark.parametrize("faults", [circle, private_reads, repeated_constants])
def test_the_source_keeps_the_rule(faults):
    assert not faults(SOURCE)


def test_each_rule_catches_a_breach():
    source = {
        "vimodel.a.one": "TOL = 1\ndef f():\n    from vimodel.b import two\nclass A:\n    _x = 1",
        "vimodel.b.two": "from vimodel.a.one import A\nTOL = A()._x",
    }
    source = {name: ast.parse(text) for name, text in source.items()}
    assert set(circle(source)) == set(source)
    assert private_reads(source) == [("vimodel.b.two", "_x")]
    assert list(repeated_constants(source)) == ["TOL"]


ON_THE_PUBLIC_ORACLE = (
    "projection extragradient adaptive_extragradient optimistic forward_backward_forward "
    "forward_reflected reflected golden_ratio anchored splitting gap_penalty step_rule"
)


@pytest.mark.parametrize("name", ON_THE_PUBLIC_ORACLE.split())
def test_a_papers_method_uses_nothing_that_a_user_cannot(name):
    nodes = list(ast.walk(SOURCE[f"vimodel.methods.{name}"]))
    doors = {"problem_of", "completed", "linearized_step", "Iteration"}
    assert not doors & {node.id for node in nodes if isinstance(node, ast.Name)}
    others = [
        n for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") != "self"
    ]
    assert not [node.attr for node in others if is_private(node.attr)]
