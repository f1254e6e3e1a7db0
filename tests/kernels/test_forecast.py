"""The method against docs/method.md, written out a stock and a bar at a time."""

from collections import defaultdict

import numpy as np
import pytest

from fcapm_dask.kernels.forecast import HORIZONS, STOCK_STATE, State, reduce_days

ELAPSED = 900 * np.arange(27)  # the open, and quarters of an hour
A, B, C, E, Q, Q_LIQUID = np.array(
    [
        [1.10, 0.80, 0.25, 0.10, 2.80, 0.20],
        [1.05, 0.65, 0.25, 0.08, 1.20, 0.40],
        [0.85, 0.60, 0.25, 0.00, 0.57, 0.75],
        [0.55, 0.55, 0.05, 0.00, 0.35, 0.40],
    ]
).T


def market(stocks, days, seed=0):
    """The market's returns, the stocks', and their betas."""
    rng = np.random.default_rng(seed)
    scale = np.r_[0.5, np.full(len(ELAPSED) - 1, 0.15)] * rng.lognormal(0, 0.3, (days, 1))
    x, betas = scale * rng.standard_normal(scale.shape), np.linspace(0.3, 1.8, stocks)
    return x, betas[:, None, None] * x + scale * rng.standard_t(4, (stocks, *x.shape)), betas


def forecasts(x, y, traded=None):
    """Each of (days, stocks, ...); and the whole days' sums."""
    traded = np.ones(y.shape[:2], bool) if traded is None else traded
    days = reduce_days(x, y, ELAPSED, traded, had_night(traded), np.zeros_like(traded))
    state = State(np.zeros((len(y), sum(STOCK_STATE.values()))))
    evenings = [state.step(days.on(day)) for day in range(len(x))]
    return *map(np.array, zip(*evenings, strict=True)), days.xy[..., -1].T, days.xx[..., -1].T


def had_night(traded):
    return np.pad(traded, ((0, 0), (1, 0)))[:, :-1]


def smooth(returns):
    keep, total, result = np.exp(-15 / 90), 0, []
    for value in returns:
        result.append(total := keep * total + value)
    return np.r_[np.sqrt(1 - keep**2) * np.array(result[:-1]), total]


def products(x, y, has_night):
    def halves(z):
        return np.r_[z[0], z[1::2] + z[2::2]]

    parts = np.array([x[part] @ y[part] for part in np.s_[:1, 1:5, 5:]])
    whole, bars = halves(x) @ halves(y), parts @ [0.4, 0.3, 1]
    slow, daily = (smooth(x) @ smooth(y) + whole) / 2, x.sum() * y.sum() * has_night
    return {"slow": slow, "daily": daily, "bars": bars, "parts": parts, "whole": whole}


class Stock:
    def __init__(self):
        self.terms = defaultdict(list)

    def add(self, day, **terms):
        for name, value in terms.items():
            self.terms[name].append((day, value))

    def s(self, name, today, half_life=150):
        return sum(0.5 ** ((today - day) / half_life) * z for day, z in self.terms[name])

    def r(self, name, half_life=20):
        return sum(0.5 ** (k / half_life) * z for k, (_, z) in enumerate(self.terms[name][::-1]))

    def betas(self, today, m):
        if not self.terms["one"]:
            return m, np.full(4, m), np.nan * Q, np.full(3, m), np.full(3, m)
        n, u = self.s("trust", today), self.r("error", 10) / self.r("size", 10)
        liquid = (1 - self.r("still") / self.r("one")) ** 2

        def a_day(like):
            return (1 + (4 * u / n) ** 2) * self.s(f"xx {like}", today) / n

        def beta(name, half_life, prior, days, like):
            weight = days * a_day(like)
            xy, xx = (self.s(f"{side} {name}", today, half_life) for side in ("xy", "xx"))
            return (xy + weight * prior) / (xx + weight)

        slow = beta("slow", 150, m, 2, "slow")
        daily, bars = beta("daily", 150, slow, 1, "slow"), beta("bars", 150, slow, 1, "bars")
        fast = beta("bars", 6, bars, 4, "bars")
        ahead = slow + C * (daily - slow)
        ahead += liquid * (A * (fast - bars) + B * (bars - slow) + E * (slow - m))
        width = (Q + Q_LIQUID * liquid) * u + (0.06 if len(self.terms["one"]) >= 5 else np.nan)
        width *= np.sqrt(1 + 0.15 * np.array(HORIZONS) / n)
        pooled = ahead[0] + np.array([0, 0, -0.15]) * liquid * (ahead[0] - m)
        xx = self.s("xx parts", today) * (1 + 100 / n) + 2 * a_day("slow")
        own = self.s("part misses", today) / xx
        return slow, ahead, width, pooled, pooled + liquid * own


def literal(x, y, traded):
    stocks, m, evenings = [Stock() for _ in y], 1, []
    for day in range(len(x)):
        today = {}
        for row in np.flatnonzero(traded[:, day]):
            night = np.r_[had_night(traded)[row, day], np.ones(26)]
            slow, ahead, _, pooled, _ = stocks[row].betas(day - 1, m)
            its_x, its_y = x[day] * night, y[row, day] * night
            miss = np.linalg.norm(its_y - slow * its_x)
            today[stocks[row]] = miss, its_x, its_y, night[0], ahead[0], pooled
        median = np.median([miss for miss, *_ in today.values()])
        usual = {stock: (stock.r("miss") + median) / (stock.r("one") + 1) for stock in today}
        moved = [min(miss, np.linalg.norm(z)) / usual[s] for s, (miss, _, z, *_) in today.items()]
        for stock, (miss, its_x, its_y, night, beta, pooled) in today.items():
            trust = min(1, (2 * max(1, np.median(moved)) * usual[stock] / miss) ** 2)
            w = trust / (its_x @ its_x) ** 0.25
            xy, xx = products(its_x, its_y, night), products(its_x, its_x, night)
            stock.add(day, **{f"xy {k}": w * xy[k] for k in xy}, one=1, trust=trust)
            stock.add(day, **{f"xx {k}": w * xx[k] for k in xx}, size=np.sqrt(xx["whole"]))
            stock.add(day, **{"part misses": w * (xy["parts"] - pooled * xx["parts"])})
            stock.add(day, miss=min(miss, 3 * usual[stock]), still=np.mean(its_y[1:] == 0))
            error = abs(xy["whole"] - beta * xx["whole"]) * np.sqrt(trust / xx["whole"])
            stock.add(day, error=error)
        age = min(10, max(len(stock.terms["one"]) for stock in today))
        settled = [stock for stock in today if len(stock.terms["one"]) >= age]
        m = np.mean([np.clip(s.s("xy slow", day) / s.s("xx slow", day), -2, 5) for s in settled])
        evenings.append([stock.betas(day, m) for stock in stocks])
    return [np.array([[one[k] for one in evening] for evening in evenings]) for k in (1, 2, 4)]


def literal_learning(beta, width, traded, xy, xx):
    """(days, horizons): what the widths are multiplied by."""
    factors, nights = np.ones((len(beta), 4)), had_night(traded).T
    for slot, horizon in enumerate(HORIZONS):
        matured = []
        for row, its in enumerate(map(np.flatnonzero, traded)):
            for made, due in zip(its[4::horizon], its[4 + horizon :: horizon], strict=False):
                top, bottom = ((z * nights)[made + 1 : due + 1, row].sum() for z in (xy, xx))
                if bottom:
                    error = abs(top / bottom - beta[made, row, slot]) / width[made, row, slot]
                    matured.append((error, due, horizon))
        for day in range(len(beta)):
            if known := [one for one in matured if one[1] <= day]:
                errors, dues, weights = np.array(known).T
                n = (weights := weights * 0.5 ** ((day - dues) / 125)).sum() / traded[:, day].sum()
                needed = np.quantile(errors, 0.9, weights=weights, method="inverted_cdf")
                prior = 60 * 0.5 ** (n / 60)
                factors[day, slot] = (n * needed + prior) / (n + prior)
    return factors


def test_the_method_is_the_literal_one():
    x, y, _ = market(6, 80)
    traded = np.ones(y.shape[:2], bool)
    traded[0, :20] = traded[1, 30:36] = traded[2, 60:] = False
    y[3, :, ::2], y[4, 40, 0], y[5] = 0, -22, 4 * y[5]  # thin; a split; a beta of seven
    x[50], y[:, 50] = 5 * x[50], 5 * y[:, 50]  # a crash
    x[55, 7] += 9  # a wrong price
    beta, width, parts, _, xy, xx = forecasts(x, y, traded)
    expected, plain_width, expected_parts = literal(x, y, traded)
    np.testing.assert_allclose(beta, expected, atol=2e-5)
    np.testing.assert_allclose(parts, expected_parts, atol=2e-5)
    factors = literal_learning(expected, plain_width, traded, xy, xx)
    assert abs(factors - 1).max() > 0.1
    np.testing.assert_allclose(width, plain_width * factors[:, None], rtol=0.04)  # its bins
    early = width[5], plain_width[5] * factors[5]
    np.testing.assert_allclose(*(widths[:, 1:] for widths in early), rtol=1e-5)


def test_the_intervals_learn_to_cover_nine_in_ten():
    beta, width, _, _, xy, xx = forecasts(*market(100, 500)[:2])
    for slot, horizon in enumerate(HORIZONS):
        top, bottom = (z.cumsum(axis=0)[horizon:] - z.cumsum(axis=0)[:-horizon] for z in (xy, xx))
        inside = abs(top / bottom - beta[:-horizon, :, slot]) <= width[:-horizon, :, slot]
        assert 0.86 < inside[252:].mean() < 0.93


def test_a_long_history_of_one_index_fund_does_not_narrow_the_intervals_of_later_stocks():
    x, y, _ = market(50, 200)
    y[0], traded = x, np.ones(y.shape[:2], bool)
    traded[1:, :150] = False
    alone = forecasts(x[150:], y[1:, 150:])[1]
    np.testing.assert_allclose(forecasts(x, y, traded)[1][-30:, 1:], alone[-30:], rtol=0.1)


@pytest.mark.parametrize("day", [0, 1, 2, 40])
@pytest.mark.parametrize("bar", [0, 9])
@pytest.mark.parametrize("jump", [-22, 150])
def test_one_wild_day_makes_no_absurd_beta(day, bar, jump):
    x, y, _ = market(8, 45)
    calm = forecasts(x, y)[0]
    y[3, day, bar] += jump
    assert abs(forecasts(x, y)[0] - calm).max() < (0.3 if day == 40 else 0.7)


def test_nor_does_a_market_that_closes_unchanged_or_has_a_wrong_price():
    x, y, betas = market(8, 60)
    x[1, -1] -= x[1].sum() - 1e-4
    x[1, :2] = 1e-4, x[1, :2].sum()
    calm, _, parts, *_ = forecasts(x, y)
    assert abs(np.dstack([calm, parts]) - betas[:, None]).max() < 1.2
    x[50, 9:11] += [10, -10]
    assert abs(forecasts(x, y)[0] - calm)[..., 2].max() < 0.5


def test_a_penny_stock_stays_near_the_others_until_its_beta_is_known():
    x, y, _ = market(20, 30)
    y[0] = 10 * np.diff(np.random.default_rng(1).integers(2, size=x.size + 1)).reshape(x.shape)
    beta = forecasts(x, y)[0]
    assert abs(beta[:, 0]).max() < 3
    assert abs(beta[:, 1:] - forecasts(x, y[1:])[0]).max() < 0.25
