"""Invented ticks and bars that look like real ones, and the cube that a plain reading gives."""

import numpy as np
import pandas as pd

WEEK = ("2024-01-08", "2024-01-09", "2024-01-10", "2024-01-11", "2024-01-12")
NEW_YORK, LONDON = ("09:30", "16:00"), ("08:00", "16:30")


def _walk(random, price, count):
    return (price * np.exp(random.normal(0, 0.0005, count).cumsum())).round(2)


def ticks(symbol="AAA", days=WEEK[:1], price=50, count=200, hours=NEW_YORK, seed=0):
    random = np.random.default_rng([seed, *symbol.encode()])
    first, last = (pd.Timedelta(f"{time}:00") // pd.Timedelta("1ms") for time in hours)
    since = (np.sort(random.choice(last - first - 1, count, False)) + first + 1 for _ in days)
    time = np.concatenate(
        [np.datetime64(day, "ms") + offset for day, offset in zip(days, since, strict=True)]
    )
    prices, sizes = _walk(random, price, len(time)), random.integers(1, 900, len(time))
    return pd.DataFrame({"time": time, "symbol": symbol, "price": prices, "size": sizes})


def candles(symbol="AAA", days=WEEK[:1], price=50, minutes=5, stamp="start", hours=NEW_YORK):
    random, step = np.random.default_rng(list(symbol.encode())), f"{minutes}min"
    side = "left" if stamp == "start" else "right"
    spans = ((f"{day} {hours[0]}", f"{day} {hours[1]}") for day in days)
    time = np.concatenate([pd.date_range(*span, freq=step, inclusive=side) for span in spans])
    path = _walk(random, price, len(time) + 1)
    high, low = np.maximum(path[1:], path[:-1]) + 0.01, np.minimum(path[1:], path[:-1])
    prices = {"open": path[:-1], "high": high.round(2), "low": low, "close": path[1:]}
    volume = random.integers(100, 9000, len(time))
    return pd.DataFrame({"time": time, "symbol": symbol, **prices, "volume": volume})


def as_ticks(bars, later="0min"):
    """Each bar as one trade, so much after its stamp."""
    columns = {"time": bars.time + pd.Timedelta(later), "price": bars.close, "size": bars.volume}
    return pd.DataFrame(columns | {"symbol": bars.symbol})


def in_order(*frames):
    return pd.concat(frames).sort_values("time", kind="stable", ignore_index=True)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def plainly(trades, bar="5min"):
    """Prices and volumes as `cells` gives them, for trades that all lie after an open."""
    trades = in_order(trades)
    bars = trades.groupby(trades.symbol + trades.time.dt.ceil(bar).dt.strftime(" %Y-%m-%d %H:%M"))
    return bars.price.last().to_dict(), bars["size"].sum().to_dict()
