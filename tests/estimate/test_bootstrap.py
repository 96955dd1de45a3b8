import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.estimate.bootstrap import Resamples, groupings, spread


@pytest.mark.parametrize(("by_unit", "by_period"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_two_way_error_of_a_mean_is_right_whichever_way_rows_move_together(by_unit, by_period):
    data, rng = nds.sample("ces", rows=30 * 60, units=30).data, np.random.default_rng(0)
    clusters = groupings(data, None, 90)
    ids, which = list(clusters.values()), np.arange(90) % 3
    resamples = Resamples({}, which, tuple(clusters), tuple(each.max() + 1 for each in ids), 0)
    values = rng.normal(size=(len(data), 300)) + by_unit * rng.normal(size=(30, 300))[data.unit]
    values += by_period * rng.normal(size=(60, 300))[data.period]
    draws = (np.average(values, 0, rng.exponential(size=ids[at].max() + 1)[ids[at]]) for at in which)
    assert_allclose(spread(resamples, draws).se.mean(), (1 / 1800 + by_unit / 30 + by_period / 60) ** 0.5, rtol=0.2)


def test_a_scheme_that_the_data_cannot_serve_is_refused():
    data = nds.sample("ces", rows=30).data
    assert list(groupings(data, None, 10)) == ["time"]
    with pytest.raises(nds.InputError, match="`unit`"):
        groupings(data, "unit", 10)
