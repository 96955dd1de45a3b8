import ast
import graphlib
from collections import Counter
from pathlib import Path

import nds_jax as nds

PACKAGE = Path(nds.__file__).parent
ORDER = [
    "errors", "limits", "threads", "lengthwise", "trees", "theory", "io", "habit", "data", "carryover", "category",
    "models", "training", "estimate", "analysis", "storage", "datasets", "report", "cli",
]  # fmt: skip
# Addresses that a released manual shows, and that only pass on to today's.
FORWARDED = {"simulate", "data.dominicks", "data.dominicks_products"}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if not path.stem.startswith("__")
}


def imported(tree):
    """The package's modules that a module imports, even inside a function or only for its types."""
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module.startswith("nds_jax.")]
    names = [name for node in nodes for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))]
    return {name.removeprefix("nds_jax.") for name in names} & MODULES.keys()


IMPORTS = {name: imported(tree) for name, tree in MODULES.items() if name not in FORWARDED}


def test_imports_run_one_way():
    def rank(module):
        return ORDER.index(module.split(".")[0])

    assert "training.train" in IMPORTS["estimate.program"]
    assert [(name, other) for name, others in IMPORTS.items() for other in others if rank(other) > rank(name)] == []


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


def test_no_two_classes_share_a_name():
    files = [*PACKAGE.rglob("*.py"), *(PACKAGE.parent / "experiments").rglob("*.py")]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in files]
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_mypy_sees_every_public_name_and_no_other(python, tmp_path):
    lines = [f"reveal_type(nds.{name})" for name in nds.__all__]
    (tmp_path / "user.py").write_text("\n".join(["import nds_jax as nds", *lines, "nds.fitt"]))
    shown = python("-m", "mypy", tmp_path / "user.py", cwd=PACKAGE.parent).stdout.splitlines()
    revealed = [line for line in shown if "Revealed type" in line]
    assert len(revealed) == len(nds.__all__)
    assert [line for line in revealed if line.endswith('"Any"')] == []
    assert ['has no attribute "fitt"' in line for line in shown if "error:" in line] == [True]


def test_importing_loads_no_jax_and_using_changes_no_setting(python):
    code = (
        "import sys, nds_jax as nds, nds_jax.cli.main; assert 'jax' not in sys.modules;"
        "import jax; before = dict(jax.config.values); [getattr(nds, name) for name in nds.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert sorted(nds.__all__) == sorted(nds._HOME_OF)"
    )
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
