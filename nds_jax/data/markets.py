"""What others met in the same market and period, for a unit whose own record does not say."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.keys import Keys, first_rows
from nds_jax.data.price_index import ratio
from nds_jax.io.labels import labels, loosely, respelled
from nds_jax.io.table import Table, count


class Markets(NamedTuple):
    group: np.ndarray  # (N,) one for each market and period
    is_test: np.ndarray  # (N,)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of `values` (N, G) in each row's group, where they are not NaN. A training row sees no held-out row."""
        means = np.empty_like(values)
        for good, column in enumerate(values.T):
            known = ~np.isnan(column)
            in_training, in_all = (
                ratio(np.bincount(self.group, np.where(seen, column, 0)), np.bincount(self.group, seen))[self.group]
                for seen in (known & ~self.is_test, known)
            )
            means[:, good] = np.where(self.is_test, in_all, in_training)
        return means


def markets_of(table: Table, keys: Keys, budget: np.ndarray) -> Markets:
    """Without a market column, all units are one market."""
    group = keys.time.codes.astype(np.int64) if keys.time else np.zeros(len(keys.first), np.int64)
    if name := table.parts.market:
        found = labels(table, name, "Every row needs a market.", is_key=True)
        codes, names = respelled(table, name, found, loosely(found.names))
        visits, pairs = pd.factorize(budget.astype(np.int64) * len(names) + codes, sort=True)
        owner, market = np.divmod(pairs, len(names))
        if (is_split := np.bincount(owner) > 1).any():
            first = table.where(keys.first[is_split].min())
            table.notes.append(
                f"Took the {name} with most lines for {count(is_split.sum(), 'row')} with several (first: {first})."
            )
        order = np.argsort(-np.bincount(visits), kind="stable")
        group = group * len(names) + market[order][first_rows(owner[order], len(keys.first))]
    return Markets(pd.factorize(group)[0], keys.is_test)
