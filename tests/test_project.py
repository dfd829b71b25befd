"""The promises of the project as a whole: its public names, its import order and its documentation."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nnverify
import nnverify.training
from nnverify.cli.main import main
from nnverify.readers.models.from_onnx.onnx_operators import OPERATORS
from tests.folders import ORDER, TRUSTED

ROOT = Path(__file__).parent.parent
# They need a heavy library, or read what most runs are not given.
DEFERRED = {
    "nnverify.certificates.sources",
    "nnverify.legacy.exact_shor",
    "nnverify.proof.exact",
    "nnverify.readers.models.estimators",
    "nnverify.readers.models.exported",
    "nnverify.readers.models.from_onnx.onnx_model",
    "nnverify.readers.models.several_inputs",
    "nnverify.readers.models.torch_model",
}


def interface():
    """Every public name with its arguments or attributes, and every flag."""

    def arguments(function):
        return [
            f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}"
            for p in inspect.signature(function).parameters.values()
            if p.name != "self"
        ]

    names = {
        f"nnverify {name}": [flag for p in command.params for flag in p.opts + p.secondary_opts]
        for name, command in main.commands.items()
    }
    for module in (nnverify, nnverify.pop, nnverify.training):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_us = name.endswith(("Result", "Bound", "Error", "Network", "Condition"))
            names[path] = [] if made_by_us else arguments(value)
            if made_by_us or module is nnverify.training or name == "Run":
                members = {*getattr(value, "__dataclass_fields__", ()), *dir(value)} if inspect.isclass(value) else ()
                for member in sorted(m for m in members if m[0] != "_"):
                    names[f"{path}.{member}"] = (
                        arguments(found) if inspect.isfunction(found := getattr(value, member, None)) else []
                    )
    return names


def test_the_documented_interface_stays():
    current = interface()
    for name, pinned in json.loads((ROOT / "tests/stored/interface.json").read_text()).items():
        positional = [argument for argument in pinned if argument[0] not in "*-"]
        assert set(pinned) <= set(current[name]), name
        assert [argument for argument in current[name] if argument[0] not in "*-"][: len(positional)] == positional, (
            name
        )


def imported_modules(path, for_types=False):
    """What a file imports when it runs. Imports for type checkers are left out unless `for_types`."""
    tree = ast.parse(path.read_text())
    guards = [node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)]
    tree.body = [node for node in tree.body if for_types or node not in guards]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_those_above_it(folder):
    for path in (ROOT / "nnverify" / folder).rglob("*.py"):
        forbidden = set(ORDER[ORDER.index(folder) + 1 :])
        if folder == "pop" and path.parent.name != "formulations":
            forbidden.add("network")
        for module in imported_modules(path):
            assert module != "importlib", f"{path} could import anything by name"
            assert not (module.startswith("nnverify.") and module.split(".")[1] in forbidden), f"{path}: {module}"


def test_no_files_import_each_other():
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "nnverify").rglob("*.py")}
    graph = {}
    for name, path in files.items():
        imported = {
            found for module in imported_modules(path, for_types=True) for found in (module, module.rpartition(".")[0])
        }
        graph[name] = imported & files.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


@pytest.mark.parametrize("folder", TRUSTED)
def test_the_trusted_half_defers_only_the_listed_modules(folder):
    for path in (ROOT / "nnverify" / folder).rglob("[!_]*.py"):
        tree = ast.parse(path.read_text())
        deferred = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node not in tree.body]
        assert {node.module for node in deferred if node.module.startswith("nnverify")} <= DEFERRED, path


def test_importing_loads_no_heavy_library():
    script = (
        "import sys; from nnverify import *; from nnverify.pop import *; "
        "assert not {'torch', 'onnx', 'onnxruntime', 'sklearn', 'flint', 'cvxpy', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_docs_list_every_operator_and_flag():
    models, commands = ((ROOT / "docs" / name).read_text() for name in ("models.md", "commands.md"))
    assert [name for name in OPERATORS if not re.search(rf"\b{name.split('.')[-1]}\b", models)] == []
    assert [
        flag
        for command in main.commands.values()
        for p in command.params
        for flag in p.opts
        if flag[0] == "-" and flag not in commands
    ] == []


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()],
    ids=lambda page: page.name,
)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("models", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    examples = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    exec("\n".join(examples), {})


def test_links_lead_somewhere():
    for page in [
        ROOT / "README.md",
        *(ROOT / "docs").glob("*.md"),
        ROOT / "CHANGELOG.md",
        *(ROOT / "reports").rglob("*.md"),
    ]:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
