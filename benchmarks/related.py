"""A shop chain's table with known effects, forecast with and without `related`."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measuring import Tables, interleaved, ratio
from distdiff import Forecaster

HORIZON, LIFT, ELASTICITY = 14, 1.6, -1.8


def chain(items: int, shops: int, days: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Past sales, and a plan at the usual prices with no promotion."""
    random, times = np.random.default_rng(0), pd.date_range("2023-01-02", periods=days + HORIZON)
    table = pd.MultiIndex.from_product(
        [[f"i{n}" for n in range(items)], [f"s{n}" for n in range(shops)], times],
        names=["item", "shop", "ds"],
    ).to_frame(index=False)
    count, weeks, past = items * shops, len(times) // 7 + 1, np.arange(len(times)) < days
    promo = (random.random((count, weeks)) < 0.1).repeat(7, 1)[:, : len(times)] & past
    share = random.choice([0.85, 0.9, 1, 1, 1, 1.1], (count, weeks)).repeat(7, 1)[:, : len(times)]
    share = np.where(past, share, 1.0)
    rate = random.lognormal(1, 0.8, (count, 1)) * (1 + 0.4 * (times.day_of_week == 5))
    table["y"] = random.poisson(rate * LIFT**promo * share**ELASTICITY).ravel()
    table["promo"] = promo.ravel()
    table["price"] = (random.lognormal(1, 1, (count, 1)) * share).ravel()
    return table[table["ds"] < times[days]], table[table["ds"] >= times[days]].drop(columns="y")


def responses(model: Forecaster, past: pd.DataFrame, plan: pd.DataFrame) -> tuple[float, float]:
    """The forecast's rise with a promotion, and with a tenth off the price, over the true rise."""
    plans = plan, plan.assign(promo=True), plan.assign(price=0.9 * plan["price"])
    usual, promoted, cut = (model.predict(past, future=one)["mean"].sum() for one in plans)
    return (promoted / usual - 1) / (LIFT - 1), (cut / usual - 1) / (0.9**ELASTICITY - 1)


def run() -> Tables:
    past, plan = chain(300, 5)
    groupings: dict[str, bool | str] = {"No": False, "True": True, "The item": "item"}
    models = {
        name: Forecaster.pretrained(HORIZON, known=["promo", "price"], related=related)
        for name, related in groupings.items()
    }
    works = {name: partial(one.predict, past, future=plan) for name, one in models.items()}
    times = interleaved(works, rounds=2)
    head = ["Related", "Share of the true lift", "Of the true response to the price", "Time"]
    rows = (
        [name, *(f"{x:.2f}" for x in responses(one, past, plan)), ratio(times[name], times["No"])]
        for name, one in models.items()
    )
    return {"related": [head, *rows]}
