"""The study's designs. The estimator's defaults were set on `TUNING` and on none of `HELD_OUT`."""

from experiments.validity.consumers import addilog, almost_ideal, ces, mixture, nested, single_aggregator
from experiments.validity.markets import SimulatedMarket, Stores, Survey

_THREE, _FOUR, _FIVE = (0.45, 0.2, 0.35), (0.35, 0.15, 0.3, 0.2), (0.3, 0.1, 0.25, 0.15, 0.2)
_TEN = (0.2, 0.05, 0.1, 0.15, 0.05, 0.1, 0.08, 0.12, 0.07, 0.08)
_GAMMA = ((0.08, -0.02, -0.06), (-0.02, -0.06, 0.08), (-0.06, 0.08, -0.02))

TUNING: dict[str, SimulatedMarket] = {
    "survey_ces": Survey(consumer=ces(_THREE, 2.8), goods=3, households=300, purchases=12),
    "survey_aids": Survey(
        consumer=almost_ideal((0.4, 0.3, 0.3), (-0.08, 0.02, 0.06), _GAMMA),
        goods=3,
        households=300,
        purchases=20,
        covariates=1,
    ),
    "promotions": Stores(consumer=ces(_TEN, 2.5), goods=10, units=40, periods=80, promotions=0.15, period_noise=0.03),
    "unlike_goods": Stores(
        consumer=nested(_FIVE, (0, 0, 1, 1, 1), within=(0.3, 4.5), across=0.6),
        goods=5,
        units=25,
        periods=80,
        promotions=0.15,
        period_noise=0.02,
    ),
    "close_substitutes": Stores(
        consumer=nested(_FOUR, (0, 0, 1, 1), within=(7.0, 1.5), across=1.3), goods=4, units=12, periods=40
    ),
    "mixed_households": Stores(
        consumer=ces(_THREE, 2.25),
        of_kind=lambda kind: ces(_THREE, 0.5 + 3.5 * kind),
        goods=3,
        units=60,
        periods=12,
        noise=0.45,
        unit_spread=0.5,
    ),
    "seasons": Stores(consumer=ces(_THREE, 1.6), goods=3, units=10, periods=48, calendar="MS"),
}

HELD_OUT: dict[str, SimulatedMarket] = {
    "survey_complements": Survey(
        consumer=nested(_FOUR, (0, 0, 1, 1), within=(0.2, 3.0), across=2.0),
        goods=4,
        households=400,
        purchases=15,
        covariates=2,
    ),
    "survey_addilog": Survey(consumer=addilog(_THREE, (-0.5, 1.5, 0.6)), goods=3, households=200, purchases=25),
    "single_aggregator": Stores(
        consumer=single_aggregator(_FIVE, (1.2, 5.0, 2.0, 3.5, 1.5)),
        goods=5,
        units=20,
        periods=110,
        promotions=0.2,
        period_noise=0.02,
        calendar="W",
    ),
    "mixed_shoppers": Stores(
        consumer=mixture(ces((0.1, 0.1, 0.4, 0.4), 6.0), ces((0.6, 0.2, 0.1, 0.1), 0.7), ces(_FOUR, 2.0)),
        goods=4,
        units=15,
        periods=40,
        promotions=0.1,
        period_noise=0.03,
    ),
    "survey_unlike": Survey(
        consumer=single_aggregator(_FOUR, (1.3, 3.5, 2.2, 1.6)), goods=4, households=250, purchases=30, covariates=1
    ),
    "small_chain": Stores(
        consumer=addilog(_FOUR, (0.3, 2.5, 1.2, -0.4)), goods=4, units=10, periods=30, promotions=0.15, noise=0.3
    ),
}

DESIGNS = TUNING | HELD_OUT
