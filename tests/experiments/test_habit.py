import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments.designs.chains import Chain

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("of_quantities", [False, True])
def test_a_chains_long_run_is_what_slow_prices_show(of_quantities):
    chain = Chain(0.4, 0.3, of_quantities=of_quantities, tastes=0, noise=0, stickiness=0.999, units=200, periods=1)
    data = chain.draw(0).data
    # Each store also has tastes of its own, which prices do not follow.
    slope = np.polyfit(*(np.diff(np.log(each), axis=1).ravel() for each in (data.prices, data.shares)), 1)[0]
    assert_allclose(chain.own_elasticities(data, long_run=True).mean(), slope * 2 / 3 - 1, rtol=0.1)


def test_the_study_counts_verdicts_and_coverage(python, tmp_path):
    flags = "--designs=habit", "--model=laaids", "--state=habit", "--delta=0.6", "--stock=log_share", "--bootstrap=6"
    python("-m", "experiments.habit", *flags, "--samples=2", "--fits=2", f"--out={tmp_path}", check=True)
    assert pd.read_csv(tmp_path / "verdicts.csv")["right"].tolist() == [1]
    assert pd.read_csv(tmp_path / "long_run.csv", index_col="quantity").loc["long run", "median_error"] < 0.15
