from pathlib import Path

import nds_jax as nds

PACKAGE = Path(nds.__file__).parent


def test_mypy_sees_every_public_name_and_no_other(python, tmp_path):
    lines = [f"reveal_type(nds.{name})" for name in nds.__all__]
    (tmp_path / "user.py").write_text("\n".join(["import nds_jax as nds", *lines, "nds.fitt"]))
    shown = python("-m", "mypy", tmp_path / "user.py", cwd=PACKAGE.parent).stdout.splitlines()
    revealed = [line for line in shown if "Revealed type" in line]
    assert len(revealed) == len(nds.__all__)
    assert [line for line in revealed if line.endswith('"Any"')] == []
    assert ['has no attribute "fitt"' in line for line in shown if ": error:" in line] == [True]


def test_importing_loads_no_jax_and_using_changes_no_setting(python):
    code = (
        "import sys, nds_jax as nds, nds_jax.cli.main; assert 'jax' not in sys.modules;"
        "import jax; before = dict(jax.config.values); [getattr(nds, name) for name in nds.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert sorted(nds.__all__) == sorted(nds._HOME_OF)"
    )
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def test_the_jax_core_loads_no_pandas(python):
    names = "train", "sweep", "Rational", "Neural", "FlaxModel", "QUAIDS", "EASI", "Batch", "slutsky_matrix", "share_fn"
    done = python(
        "-c", f"import sys, nds_jax; [getattr(nds_jax, name) for name in {names}]; print('pandas' in sys.modules)"
    )
    assert done.stdout.strip() == "False", done.stderr
