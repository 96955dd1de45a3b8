"""What a model is: a frozen dataclass of options, with pure functions of its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.rows import Context, Rows
from nds_jax.trees import rows_last

Params = dict[str, Any]
"""Nested dicts of arrays, with text keys, so that they can be saved without pickle."""


UNIT_BLOCKS = ("unit effects", "unit slopes")
BLOCKS = ("common", "slopes", "context", "network", "calendar", "history", *UNIT_BLOCKS)
"""The groups of weights that share a prior. The first is for what the data always settle, and is never tuned."""


class Labels(NamedTuple):
    """Names for the axes of `Rows`, for messages and tables."""

    goods: tuple[str, ...]
    features: tuple[str, ...]
    covariates: tuple[str, ...]
    history: tuple[str, ...]
    instruments: tuple[str, ...]
    units: tuple[str, ...]  # empty without unit effects


class Solution(NamedTuple):
    params: Params
    converged: Array  # () bool
    iterations: Array  # () int


@dataclass(frozen=True)
class Model(ABC):
    """Subclass `TrainedModel` or `SolvedModel`. Fields are options: numbers, text, flags or tuples of them."""

    name: ClassVar[str]
    rational: ClassVar[bool] = False  # true only if it holds at every price, whatever the parameters
    allows_absent_goods: ClassVar[bool] = False

    @property
    def takes_rows_last(self) -> bool:
        """Whether `shares` also takes N rows at once, on a further last axis of every array.

        Each parameter then has a last axis too, of length 1 or N. `jax.vmap` would put the rows first, which leaves a
        CPU with inner loops a few goods long, too short for its vector instructions.
        """
        return False

    @abstractmethod
    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        """Budget shares of one row, shape (G,)."""

    def anchor(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Context:
        """The context to hold fixed while prices move away from these, such as the weights of a price index."""
        return context

    def sizes(self) -> Sequence[Self]:
        """Versions of this model, simplest first, to choose from on validation rows."""
        return (self,)

    def sizes_for(self, goods: int) -> Sequence[Self]:
        """The same, for a model whose sizes depend on the number of goods."""
        return self.sizes()

    def for_whole_budget(self) -> Self:
        """This model for data whose last good is all else."""
        return self

    def for_covariates(self, names: Sequence[str]) -> Self:
        """This model for data with these covariates, where its options name some of them."""
        return self

    def as_in_paper(self) -> Self:
        """This model with the options that `--recipe=paper` calls for."""
        return self

    def predict(self, params: Params, rows: Rows) -> Array:
        """Shares of many rows, shape (N, G)."""
        if self.takes_rows_last:
            columns, shared = rows_last(rows), jax.tree.map(lambda leaf: leaf[..., None], params)
            return self.shares(shared, columns.prices, columns.expenditure, columns.context).T

        def one(prices: Array, expenditure: Array, context: Context) -> Array:
            return self.shares(params, prices, expenditure, self.anchor(params, prices, expenditure, context))

        return jax.vmap(one)(rows.prices, rows.expenditure, rows.context)


@dataclass(frozen=True)
class TrainedModel(Model):
    """A model fitted by minimising KL. The trainers move `params["weights"]` and leave the other keys alone."""

    has_dropout: ClassVar[bool] = False  # true if it writes `predict_with_dropout`
    has_unit_table: ClassVar[bool] = False  # true if `weights["units"]` has a line for each unit, which only it reads

    @property
    def is_standardised(self) -> bool:
        """Whether the units of prices and money matter to it only through `params["scaling"]`."""
        return False

    @abstractmethod
    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        """Starting parameters. `weight` (N,) is 0 for rows that must not be looked at; `units` is 0 for no effects."""

    def predict_with_dropout(self, params: Params, rows: Rows, key: Array, rate: ArrayLike) -> Array:
        """Shares (N, G) for mini-batch training, with a random part of the network left out of each row."""
        raise NotImplementedError

    def precision(self, path: tuple[str, ...]) -> float:
        """How hard the weights at `path` are pulled to zero, relative to the others of their block."""
        return 1.0

    def sets_slopes(self, path: tuple[str, ...], context: Context) -> bool | np.ndarray:
        """Whether these weights set how demand moves with price, or with what moves with it. They are barely shrunk.

        An array marks their last axis. `context` is given for its shapes.
        """
        return False

    def block(self, path: tuple[str, ...], context: Context) -> str | np.ndarray:
        """Which of `BLOCKS` these weights belong to. An array runs along their last axis."""
        if path[:1] == ("units",):
            return "unit effects"
        return np.where(self.sets_slopes(path, context), "common", "network")

    def pool(self, members: Params) -> Params | None:
        """One set of parameters from several seeds' stacked on a first axis, or None if they cannot combine."""
        return None


@dataclass(frozen=True)
class SolvedModel(Model):
    """A model with an estimator of its own."""

    uses_instruments: ClassVar[bool] = False  # true if `solve` takes them itself, in place of a control function

    @abstractmethod
    def solve(self, rows: Rows, weight: Array, units: int) -> Solution:
        """The estimate. It runs under `jit` and `vmap`; rows of weight 0 have no influence, and only ratios matter."""

    def check(self, rows: Rows, weight: Array, labels: Labels) -> Sequence[str]:
        """Raises `InputError` if these concrete rows cannot identify the model, and returns any notes for the user."""
        return ()
