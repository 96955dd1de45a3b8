import dataclasses
from dataclasses import dataclass

import flax.linen as nn
import jax.numpy as jnp
import optax
import pytest
from pandas.testing import assert_frame_equal

import nds_jax as nds

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|seeds disagree)")
QUICK = {"delta": 0.5, "recent": False, "shrinkage": 1.0, "steps": 8, "penalties": False}


class Tiny(nn.Module):
    width: int = 4

    @nn.compact
    def __call__(self, values):
        return nn.Dense(3)(nn.tanh(nn.Dense(self.width)(values)))


@dataclass(frozen=True)
class Powers(nds.HabitKernel):
    power: float

    def signal(self, prices, expenditure, shares):
        return shares[:, None] ** self.power


@pytest.fixture(scope="module")
def data():
    return nds.sample("habit", rows=60, noise=0.05).data


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    fit = nds.fit(nds.FlaxModel(Tiny(5)), data, stock=Powers(0.5), solver=optax.adam(0.01), bootstrap=6, **QUICK)
    path = tmp_path_factory.mktemp("own") / "own.nds"
    nds.save(fit, path)
    return fit, path


def test_a_users_module_and_kernel_come_back_and_can_be_saved_again(saved, data, tmp_path):
    fit, path = saved
    nds.save(nds.load(path), tmp_path / "again.nds")
    loaded = nds.load(tmp_path / "again.nds")
    assert (loaded.model, loaded.settings.stock, loaded.summary()) == (fit.model, Powers(0.5), fit.summary())
    assert_frame_equal(*(each.interval(lambda fit: fit.predict(data)).upper for each in (fit, loaded)))
    with pytest.raises(nds.InputError, match="your own `solver`"):
        loaded.delta_bounds(lambda fit: 0, data)


def test_parameters_that_would_not_come_back_are_refused_when_saving(saved, tmp_path):
    fit = dataclasses.replace(saved[0], params={"weights": optax.EmptyState()})
    with pytest.raises(nds.InputError, match="would not load as they are"):
        nds.save(fit, tmp_path / "odd.nds")


def test_other_code_is_refused(saved):
    class Slower(Powers):
        def advance(self, delta, history, signal):
            return super().advance(delta**0.9, history, signal)

    with pytest.raises(nds.InputError, match="gives other shares"):
        nds.load(saved[1], stock=Slower(0.5))
    with pytest.raises(nds.InputError, match="gives other shares"):
        nds.load(saved[1], stock=Powers(2.0))
    with pytest.raises(nds.InputError, match="cannot use its parameters"):
        nds.load(saved[1], model=nds.FlaxModel(Tiny(6)))


def test_a_program_without_the_class_is_told_to_import_it(saved, python):
    done = python("-c", f"import nds_jax; nds_jax.load({str(saved[1])!r})")
    assert "your own model, and its class" in done.stderr
    assert "import its class before loading" in done.stderr


@pytest.mark.slow
def test_a_model_that_holds_a_function_is_given_to_load(data, tmp_path):
    model = nds.FlaxModel(nn.Sequential([nn.Dense(2), nn.tanh, lambda values: jnp.sin(values), nn.Dense(3)]))
    fit = nds.fit(model, data, stock="log_share", seeds=1, **QUICK)
    nds.save(fit, tmp_path / "own.nds")
    with pytest.raises(nds.InputError, match=r"an option that is code \(<lambda>\)"):
        nds.load(tmp_path / "own.nds")
    assert_frame_equal(nds.load(tmp_path / "own.nds", model=model).predict(data), fit.predict(data))
