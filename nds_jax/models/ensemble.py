"""Several seeds' networks that act as one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from nds_jax.models.base import Params

Output = TypeVar("Output")


@jax.tree_util.register_pytree_node_class
class Ensemble(dict[str, Any]):
    """Parameters with one key, "members": each seed's parameters, stacked on a first axis."""

    def tree_flatten(self) -> tuple[tuple[Params], None]:
        return (self["members"],), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Params]) -> "Ensemble":
        return cls(members=children[0])


def combined(params: Params, member: Callable[[Params], Output], join: Callable[[Output], Output]) -> Output:
    """What one network gives or, for an ensemble, `join` of what each gives, stacked on a first axis."""
    if isinstance(params, Ensemble):
        return join(jax.vmap(member)(params["members"]))
    return member(params)
