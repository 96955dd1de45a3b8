"""The paper's recipe in eager PyTorch: the baseline that the benchmark times. Needs the `torch` extra."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from nds_jax.datasets.samples import sample

_ROWS, _BATCH, _SYMMETRY_ROWS, _WIDTH = 640, 256, 64, 128
_MONOTONICITY, _SYMMETRY = 0.2, 0.1
_SYMMETRY_OFF = 0.1  # the first 1,000 of 10,000 steps
_CHECKPOINT_EVERY = 50
_WARM_UP = 20
_CHUNK_SIZES = (1024, 4096, 16384, None)


def has_gpu() -> bool:
    return bool(torch.cuda.is_available())


def seconds_per_step(steps: int = 300, device: str = "cpu") -> float:
    """Mean seconds for one step of a 10,000-step fit of the habit network, on the faster number of threads.

    `steps` steps are timed without the symmetry penalty and as many with it. A multiple of 50 gives the checkpoints
    their true weight.
    """
    if steps < 1:
        raise ValueError(f"At least one step must be timed, not {steps}.")
    drawn = sample("habit", rows=_ROWS)
    assert drawn.stocks is not None
    # A stock in levels saturates the network, and the subnormal numbers that follow would slow PyTorch unfairly.
    columns = np.log(np.column_stack([drawn.data.prices, drawn.data.expenditure, drawn.stocks]))
    inputs, shares = _tensor(columns).to(device), _tensor(drawn.data.shares).to(device)

    def mean_step() -> float:
        torch.manual_seed(0)
        network = _network(inputs.shape[1], shares.shape[1]).to(device)
        optimiser = torch.optim.Adam(network.parameters(), lr=5e-4, weight_decay=1e-5)
        train = partial(_train, network, optimiser, inputs, shares)
        train(_WARM_UP, symmetry=True)
        before, after = (_seconds(partial(train, steps, symmetry=symmetry)) for symmetry in (False, True))
        return (_SYMMETRY_OFF * before + (1 - _SYMMETRY_OFF) * after) / steps

    return min(mean_step() for _ in _thread_counts())


def slutsky_seconds(
    layers: list[tuple[np.ndarray, np.ndarray]], prices: np.ndarray, expenditure: np.ndarray
) -> tuple[float, np.ndarray]:
    """The best of three times for the Slutsky matrices of all rows, and those matrices, shape (N, G, G).

    `layers` holds the (kernel [in, out], bias) pairs of a SiLU network from (ln p, ln y) to the logits of the shares.
    One trial of each chunk size and number of threads picks the setting that is timed.
    """
    weights = [(_tensor(kernel), _tensor(bias)) for kernel, bias in layers]
    budgets = _tensor(np.column_stack([prices, expenditure]))

    def shares_twice(hidden: Tensor) -> tuple[Tensor, Tensor]:
        for kernel, bias in weights[:-1]:
            hidden = nn.functional.silu(hidden @ kernel + bias)
        shares = torch.softmax(hidden @ weights[-1][0] + weights[-1][1], dim=-1)
        return shares, shares

    def slutsky(budget: Tensor) -> Tensor:
        slopes, shares = torch.func.jacfwd(shares_twice, has_aux=True)(budget.log())
        return slopes[:, :-1] + torch.outer(slopes[:, -1] + shares, shares) - torch.diag(shares)

    runs = [partial(torch.func.vmap(slutsky, chunk_size=size), budgets) for size in _CHUNK_SIZES]
    matrices = runs[0]().numpy()

    def best_time() -> float:
        fastest = min(runs, key=_seconds)
        return min(_seconds(fastest) for _ in range(3))

    return min(best_time() for _ in _thread_counts()), matrices


def _network(inputs: int, goods: int) -> nn.Sequential:
    *hidden, last = (
        nn.Linear(inputs, _WIDTH),
        nn.Linear(_WIDTH, _WIDTH),
        nn.Linear(_WIDTH, _WIDTH // 2),
        nn.Linear(_WIDTH // 2, goods),
    )
    for layer in hidden:
        nn.init.kaiming_normal_(layer.weight)
    nn.init.xavier_uniform_(last.weight, gain=0.1)
    return nn.Sequential(*(part for layer in hidden for part in (layer, nn.SiLU())), last, nn.LogSoftmax(dim=-1))


def _train(
    network: nn.Module, optimiser: torch.optim.Optimizer, inputs: Tensor, shares: Tensor, steps: int, *, symmetry: bool
) -> dict[str, Tensor]:
    """Takes `steps` steps and returns the checkpoint with the lowest KL on all rows."""
    best_kl, best = math.inf, {}
    for step in range(1, steps + 1):
        batch = torch.randperm(len(inputs), device=inputs.device)[:_BATCH]
        optimiser.zero_grad()
        _loss(network, inputs[batch], shares[batch], symmetry=symmetry).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        if step % _CHECKPOINT_EVERY == 0:
            with torch.no_grad():
                kl = nn.functional.kl_div(network(inputs), shares, reduction="batchmean").item()
            if kl < best_kl:
                best_kl, best = kl, copy.deepcopy(network.state_dict())
    if inputs.is_cuda:  # the steps are not over until the GPU has caught up
        torch.cuda.synchronize()
    return best


def _loss(network: nn.Module, inputs: Tensor, shares: Tensor, *, symmetry: bool) -> Tensor:
    goods = shares.shape[1]
    log_fitted = network(inputs.requires_grad_())
    fitted = log_fitted.exp()
    # Rows do not interact, so the gradient of a column's sum holds every row's derivatives.
    slopes = torch.stack(
        [torch.autograd.grad(fitted[:, good].sum(), inputs, create_graph=True)[0] for good in range(goods)], dim=1
    )
    loss = nn.functional.kl_div(log_fitted, shares, reduction="batchmean")
    loss = loss + _MONOTONICITY * (slopes.diagonal(dim1=1, dim2=2) - fitted).relu().mean()
    if not symmetry:
        return loss
    # The batch is in random order, so its first rows are a random draw whose derivatives are already at hand.
    slopes, fitted = slopes[:_SYMMETRY_ROWS], fitted[:_SYMMETRY_ROWS]
    slutsky = slopes[:, :, :goods] + slopes[:, :, goods, None] * fitted[:, None, :]
    return loss + _SYMMETRY * (slutsky - slutsky.mT).square().sum(dim=(1, 2)).mean()


def _thread_counts() -> Iterator[int]:
    """Sets one thread and then PyTorch's own number of them, which is also what it leaves set."""
    usual = torch.get_num_threads()
    try:
        for threads in sorted({1, usual}):
            torch.set_num_threads(threads)
            yield threads
    finally:
        torch.set_num_threads(usual)


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)
