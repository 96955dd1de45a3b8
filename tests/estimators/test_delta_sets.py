import numpy as np
import pytest

import nds_jax as nds
from nds_jax.estimators.delta_profile import sets
from nds_jax.stats.standard_errors import clusters_of


def test_the_set_of_a_least_squares_profile_is_students_interval():
    values = np.random.default_rng(0).normal(1.2, 0.5, 400)
    weight, clusters = np.ones(400), clusters_of(row=np.arange(400))

    def curve(deltas):
        return sets.Curve(np.array(deltas), (values + np.log1p(-np.array(deltas))[:, None]) ** 2)

    found = sets.confidence_set(curve(sets.window(curve([0.2, 0.5, 0.8]), weight, 400)), weight, clusters)
    ends = values.mean() + 1.9659 * values.std(ddof=1) / 20 * np.array([0, -1, 1])
    assert found == pytest.approx(-np.expm1(-ends), abs=1e-4)


@pytest.mark.usefixtures("optimised")
def test_the_profile_gives_no_delta_that_lasting_tastes_or_unlike_goods_would_make_wrong():
    panels = [
        nds.sample("habit", rows=400, noise=0.01, **design).data
        for design in ({}, {"lasting_tastes": 0.1}, {"true_delta": [0.3, 0.6, 0.9]})
    ]
    found = nds.profile_delta(nds.Rational(2, 2), panels, stock="quantity", deltas=np.linspace(0.1, 0.9, 9)).seeds
    assert (found["verdict"] == "habit").all() and found["habit_helps"].all()
    assert all(lower < 0.7 < upper for lower, upper in found["identified_set"][:2])
    assert found["basis"][0] == "purchases" and found["identified_set"][2] is None
