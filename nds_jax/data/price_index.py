"""One price for a good that is made of several products, which a shift in their mix does not move."""

from typing import NamedTuple

import numpy as np


class Basket(NamedTuple):
    """What P products sold in the base periods. One that sold nothing has no weight."""

    good: np.ndarray  # (P,) the good that each belongs to
    quantity: np.ndarray  # (P,)
    revenue: np.ndarray  # (P,)

    @classmethod
    def of(cls, good: np.ndarray, product: np.ndarray, price: np.ndarray, revenue: np.ndarray) -> "Basket":
        """From each product's `good`, and the product, price and revenue of each line of the base periods."""
        quantity = np.where(revenue > 0, revenue / np.where(revenue > 0, price, 1), 0)
        return cls(good, np.bincount(product, quantity, len(good)), np.bincount(product, revenue, len(good)))

    def levels(self, goods: int) -> np.ndarray:
        """Each good's base price: that of its products, weighted by their revenue. NaN if none sold."""
        prices = self.revenue / np.where(self.quantity > 0, self.quantity, 1)
        return ratio(np.bincount(self.good, self.revenue * prices, goods), np.bincount(self.good, self.revenue, goods))

    def relatives(self, cell: np.ndarray, cells: int, product: np.ndarray, price: np.ndarray) -> np.ndarray:
        """A Laspeyres index for each cell, over its lines that have a price; NaN if none of them has a weight.

        It averages prices relative to their base, so a dear product that leaves the shelf is not a price cut.
        """
        priced = ~np.isnan(price)
        cost = np.bincount(cell, np.where(priced, self.quantity[product] * price, 0), cells)
        return ratio(cost, np.bincount(cell, self.revenue[product] * priced, cells))


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """NaN unless `below` is positive."""
    return np.divide(above, below, out=np.full(np.shape(above), np.nan), where=below > 0)
