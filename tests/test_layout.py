import ast
from pathlib import Path

import nds_jax as nds

PACKAGE = Path(nds.__file__).parent
MAY_IMPORT = {"theory": set(), "io": {"errors"}, "errors": set()}
for layer in ("data", "models", "datasets", "estimate", "analysis", "report", "cli"):
    MAY_IMPORT[layer] = set(MAY_IMPORT)


def test_imports_run_one_way():
    found = {
        (path.parent.name, node.module.split(".")[1])
        for path in PACKAGE.glob("*/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nds_jax.")
    }
    assert ("estimate", "theory") in found
    assert [(layer, other) for layer, other in found if other not in {layer, *MAY_IMPORT[layer]}] == []


def test_importing_loads_no_jax_and_using_changes_no_setting(python):
    code = (
        "import sys, nds_jax as nds, nds_jax.cli.main; assert 'jax' not in sys.modules;"
        "import jax; before = dict(jax.config.values); [getattr(nds, name) for name in nds.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
