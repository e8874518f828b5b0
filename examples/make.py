"""Write the made-up files of the tutorial."""

from pathlib import Path

import numpy as np
import pandas as pd

random, days = np.random.default_rng(7), pd.date_range("2024-01-01", "2025-03-14")
week = np.array([0.85, 0.8, 0.85, 0.95, 1.2, 1.45, 0.9])[days.day_of_week]
shops = []
for shop, level, growth in (("Harbour", 120, 0.0004), ("Market", 60, 0.0012)):
    promo = (random.random(len(days) // 3 + 1) < 0.2).repeat(3)[: len(days)]
    expected = level * week * np.exp(growth * np.arange(len(days))) * (1 + 0.4 * promo)
    sales = (expected * random.lognormal(0, 0.05, len(days))).round().astype(int)
    shops.append(pd.DataFrame({"shop": shop, "date": days, "sales": sales, "promo": promo * 1}))
table, folder = pd.concat(shops), Path(__file__).parent
past, future = table[table["date"] < "2025-03-01"], table[table["date"] >= "2025-03-01"]
past.drop(columns="promo").to_csv(folder / "sales.csv", index=False)
past.to_csv(folder / "promotions.csv", index=False)
future.drop(columns="sales").to_csv(folder / "plan.csv", index=False)

random, hours = np.random.default_rng(3), pd.date_range("2025-01-06", periods=24 * 49, freq="h")
wander = np.convolve(random.normal(0, 6, len(hours)), 0.95 ** np.arange(len(hours)))[: len(hours)]
load = 400 + 60 * np.sin((hours.hour - 8) * np.pi / 12) + wander
price = 0.5 * load - 110 + random.normal(0, 1.5, len(hours))
grid = pd.DataFrame({"load": load, "price": price}, hours.rename("time"))
grid.loc[(hours >= "2025-02-20 09:00") & (hours <= "2025-02-20 13:00"), "load"] -= 110
grid.round(1).to_csv(folder / "grid.csv", date_format="%Y-%m-%d %H:%M")
