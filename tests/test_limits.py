import pytest

import nds_jax as nds
from experiments import profile_delta
from nds_jax.cli.main import main
from nds_jax.cli.run import launch


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: nds.fit("rational", data, bootstrap=2_000_000), "`bootstrap` .* limit is 100,000"),
        (lambda data: nds.fit("rational", data, seeds=10_001), "`seeds` .* limit is 10,000"),
        (lambda data: nds.profile_delta("rational", data, seeds=10**9), "`seeds`"),
        (lambda data: nds.profile_delta("rational", data, deltas=[0.5] * 1001), "`deltas` .* limit is 1,000"),
        (lambda _: nds.sample("ces", rows=10**12), "`rows` .* limit is 10,000,000"),
    ],
)
def test_the_library_refuses_a_value_past_its_limit(call, message):
    with pytest.raises(nds.InputError, match=message):
        call(nds.sample("ces", rows=50).data)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seeds=2000000"], "--seeds asks for 2,000,000"),
        (["--rows=20000000"], "--rows asks for"),
        (["--rows=1000000", "--seeds=1000"], "--rows is 1,000,000 in each of 1,000 samples"),
        (["--deltas=" + ",".join(str(at / 2000) for at in range(2000))], "--deltas asks for 2,000"),
    ],
)
def test_a_command_refuses_it_before_it_simulates(tmp_path, flags, message):
    with pytest.raises(SystemExit, match=message):
        launch(pytest.fail, profile_delta.define, "profile", "", [*flags, f"--out={tmp_path}"])


def test_fit_refuses_it_before_it_reads(tmp_path):
    with pytest.raises(SystemExit, match="--bootstrap asks for 2,000,000 replications"):
        main(["fit", "--data=absent.csv", "--bootstrap=2000000", f"--out={tmp_path}"])
