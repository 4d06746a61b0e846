"""Regenerates docs/published.md: figures from the papers beside ours."""

from pathlib import Path

import numpy as np
import polars as pl

import savi_spark as savi
from benchmarks.common import REFERENCE, markdown_table
from savi_spark import stats

PAIRS = [("hclr", "idr"), ("idr", "hclr_noscale"), ("hclr", "hclr_noscale")]
# Table A.1 of Choe (2023): for each of PAIRS, the weak and then the period-wise e-value.
_A1 = """
Brussels 1 0.012 0.012 >100 >100 1.083 1.083
Brussels 2 0.021 0.033 0.196 1.659 0.510 1.196
Brussels 3 0.049 0.060 0.060 0.121 0.698 2.289
Brussels 4 0.053 1.032 0.018 0.042 0.114 1.855
Brussels 5 0.145 0.714 0.021 0.034 0.254 19.411
Frankfurt 1 0.034 0.034 1.284 1.284 >100 >100
Frankfurt 2 0.022 0.029 1.573 7.223 1.537 69.508
Frankfurt 3 0.022 0.041 0.311 3.814 0.836 >100
Frankfurt 4 0.047 0.214 0.033 0.090 0.163 27.920
Frankfurt 5 0.037 0.334 0.023 0.104 0.173 1.781
London 1 0.041 0.041 0.277 0.277 0.285 0.285
London 2 0.038 0.038 0.289 0.321 0.164 0.200
London 3 0.037 0.061 0.087 0.367 0.141 0.241
London 4 0.077 0.121 0.051 0.108 0.077 1.714
London 5 0.070 0.208 0.032 0.066 0.113 0.279
Zurich 1 0.034 0.034 6.670 6.670 >100 >100
Zurich 2 0.054 0.061 0.328 0.415 2.195 >100
Zurich 3 0.066 0.487 0.037 0.197 1.877 7.311
Zurich 4 0.091 1.553 0.023 0.066 0.210 54.131
Zurich 5 0.082 8.436 0.026 0.053 0.192 3.964
"""
TABLE_A1 = {(airport, int(lead)): rest for airport, lead, *rest in map(str.split, _A1.strip().splitlines())}
# Table 4 of Choe and Ramdas (2024), against vegas: Brier interval, e-value, Winkler's upper bound.
TABLE_4 = {
    "fivethirtyeight": ("(-0.00265, -0.00061)", "2979.0", "-0.01012"),
    "laplace": ("(-0.00980, -0.00596)", "> 10^4", "-0.04723"),
    "k29": ("(-0.01392, -0.00905)", "> 10^4", "-0.14684"),
    "constant": ("(-0.01115, -0.00713)", "> 10^4", "-0.05165"),
}


def henzi_ziegel(airports):
    """Their streams count missing days.

    Their second column bets on a mix of idr and hclr, even where that lies on the wrong side of kappa. Such
    a bet is not an e-value, so `compare` does not place it, and that column is computed through `stats`.
    """
    spans = airports.group_by("airport", "lead").agg(
        pl.date_range(pl.col("date").min(), pl.col("date").max())
    )
    data = spans.explode("date").join(airports, on=["airport", "lead", "date"], how="left").sort("date")
    options = {"outcome": "rain", "time": "date", "by": ["airport", "lead"], "lag": "lead", "classical": True}
    tables = [
        savi.compare(data, forecasts=pair, hypothesis="every_round", **options).comparisons for pair in PAIRS
    ]
    unguarded = []
    for airport, lag in tables[1].select("airport", "lead").iter_rows():
        a, b, other, y = data.filter(airport=airport, lead=lag).select(*PAIRS[1], "hclr", "rain").to_numpy().T
        eta, kappa = 0.75 * a + 0.25 * other, (a + b) / 2
        payoffs = np.where(a == b, 1, stats.grow_payoff(eta, kappa, y, kappa, eta))
        unguarded.append(np.exp(stats.merge_payoffs(payoffs, lag=lag)[0][-1]))
    tables[1] = tables[1].with_columns(e_a=pl.Series(unguarded))
    return pl.concat(tables)


def table_a1(airports):
    """With the thesis's c = 0.001, which the theorem does not cover and `compare` refuses."""
    table = {}
    for (airport, lag), rows in airports.group_by("airport", "lead"):
        table[airport, lag] = []
        for a, b in PAIRS:
            x = ((rows[b] - rows["rain"]) ** 2 - (rows[a] - rows["rain"]) ** 2).to_numpy()
            squares = np.diff(stats.Fold("bernstein", bound=1, lag=lag).update(x).variance, prepend=0)
            s, v = ([values[stream::lag].sum() for stream in range(lag)] for values in (x, squares))
            e = np.exp(stats.gamma_exponential_log_mixture(s, v, stats.mixture_rho(0.5 / lag, 0.1), 0.001))
            table[airport, lag] += [e.min(), e.mean()]
    return table


def _e(value):
    return ">100" if value > 100 else f"{value:.3f}"


def baseball(games):
    options = {
        "forecasts": list(TABLE_4),
        "baseline": "vegas",
        "outcome": "y",
        "time": "row",
        "method": "bernstein",
        "v_opt": 100,
    }
    brier, winkler = (
        savi.compare(games, **options, score=score).comparisons for score in ("brier", "winkler")
    )
    rows = [
        [
            name,
            theirs[0],
            f"({our_row['lower']:.5f}, {our_row['upper']:.5f})",
            theirs[1],
            f"{our_row['e_b']:.5g}",
            theirs[2],
            f"{upper:.5f}",
        ]
        for (name, theirs), our_row, upper in zip(
            TABLE_4.items(), brier.to_dicts(), winkler["upper"], strict=True
        )
    ]
    return markdown_table(["against vegas", "interval", "ours", "e", "ours", "Winkler upper", "ours"], rows)


def weather(airports):
    theirs = pl.read_csv(
        REFERENCE / "expected/henzi_ziegel_table2.csv",
        schema_overrides={"e_a": pl.String, "dm_p_a": pl.String},
    )
    both = theirs.join(
        henzi_ziegel(airports),
        on=["airport", "lead", "model_a", "model_b"],
        suffix="_ours",
        maintain_order="left",
    )
    rows = [
        [
            *key,
            *(
                cell
                for row in group.to_dicts()
                for cell in (
                    f"{row['e_a']} / {_e(row['e_a_ours'])}",
                    f"{row['dm_p_a']} / {row['one_look_dm_p_a']:.4f}",
                )
            ),
        ]
        for key, group in both.group_by("airport", "lead", maintain_order=True)
    ]
    return markdown_table(
        ["airport", "lag", *(f"{a} over {b}: {what}" for a, b in PAIRS for what in ("e", "p"))], rows
    )


def lagged(airports):
    ours = table_a1(airports)
    rows = [
        [*key, *(f"{theirs} / {_e(our_e)}" for theirs, our_e in zip(row, ours[key], strict=True))]
        for key, row in TABLE_A1.items()
    ]
    return markdown_table(
        ["airport", "lag", *(f"{a} over {b}: {what}" for a, b in PAIRS for what in ("weak", "period-wise"))],
        rows,
    )


def changepoints(runs=500, rounds=10_000):
    random = np.random.default_rng(0)
    theta = np.repeat([0.5, 1, 0, 1, 0], rounds // 5)
    chance = np.clip(0.2 + 0.6 * theta + random.normal(0, 0.1, (runs, rounds)), 0, 1)
    first = np.where(np.arange(rounds) < 0.6 * rounds, 0.8, 0.2)
    a, b = (np.clip(centre + 0.5 * random.standard_t(1, chance.shape), 0, 1) for centre in (1 - first, first))
    y, n = random.random(chance.shape) < chance, np.arange(1, rounds + 1)
    x, ends = (b - y) ** 2 - (a - y) ** 2, np.sort([b**2 - a**2, (1 - b) ** 2 - (1 - a) ** 2], axis=0)
    truth = np.cumsum((b - chance) ** 2 - (a - chance) ** 2, axis=1) / n
    intervals = {}
    for name, method, settings in (
        ("`range`", "range", {"v_opt": 10}),
        ("`bernstein`", "bernstein", {"bound": 1}),
        ("`bernstein`, stitched", "bernstein", {"bound": 1, "boundary": "stitching"}),
        ("`hoeffding`", "hoeffding", {"bound": 1}),
        ("`asymptotic`", "asymptotic", {}),
    ):
        path = stats.Fold(method, **settings).update(x, *ends)
        intervals[name] = path.lower, path.upper
    reach = 1.959964 * np.sqrt(np.cumsum((ends[1] - ends[0]) ** 2 / 4, axis=1))
    intervals["Lai, Gross and Shen (one look)"] = (
        (np.cumsum(x, axis=1) - reach) / n,
        (np.cumsum(x, axis=1) + reach) / n,
    )
    rows = [
        [
            name,
            f"{1 - ((truth < lower) | (truth > upper)).any(axis=1).mean():.1%}",
            *(f"{(upper - lower)[:, at - 1].mean():.4f}" for at in (100, 1000, rounds)),
        ]
        for name, (lower, upper) in intervals.items()
    ]
    return markdown_table(
        ["method", "runs covered at every round", "width at 100", "at 1,000", "at 10,000"], rows
    )


def false_alarms(runs=1000, nights=730, first=30):
    """An optimist and a pessimist who are equally far from the truth."""
    random = np.random.default_rng(0)
    chance = random.uniform(0.2, 0.8, (runs, nights))
    y = random.random(chance.shape) < chance
    x, lo, hi = ((chance - 0.1 - outcome) ** 2 - (chance + 0.1 - outcome) ** 2 for outcome in (y, 0, 1))
    alarms = {
        name: np.zeros(x.shape, bool)
        for name in ("Diebold-Mariano", "Giacomini-White", "Lai, Gross and Shen")
    }
    for night in range(first, nights + 1):
        tests = stats.one_look_tests(x[:, :night], lo[:, :night], hi[:, :night])
        alarms["Diebold-Mariano"][:, night - 1] = (
            np.minimum(tests["one_look_dm_p_a"], tests["one_look_dm_p_b"]) < 0.025
        )
        alarms["Giacomini-White"][:, night - 1] = tests["one_look_gw_p"] < 0.05
        alarms["Lai, Gross and Shen"][:, night - 1] = tests["one_look_lower"] * tests["one_look_upper"] > 0
    for method in ("range", "bernstein"):
        path = stats.Fold(method, bound=1, v_opt=10).update(x, lo, hi)
        alarms[f"`{method}`"] = path.lower * path.upper > 0
    rows = [
        [
            name,
            f"{raised[:, -1].mean():.1%}",
            *(f"{raised[:, :end].any(axis=1).mean():.1%}" for end in (90, 365, nights)),
        ]
        for name, raised in alarms.items()
    ]
    return markdown_table(
        ["test", "one look, on the last night", "every night, by night 90", "by 365", f"by {nights}"], rows
    )


PAGE = """# Published figures beside ours

`make published` writes this page. It needs the [reference archives](development.md#reference-archives).
The [methods](methods.md) page has the full citations.

## Baseball

Table 4 of Choe and Ramdas (2024): `bernstein` with `v_opt` 100, and each of the 25,165 rows a round.

{baseball}

## Rain at four airports

Table 2 of Henzi and Ziegel (2022), as published / ours: the `every_round` e-value, and the Diebold-Mariano
p-value. Each missing day is present as an empty row. The first and third pairs come from `compare`.
The published e-values of the second rest on
[bets that `compare` does not place](methods.md#where-we-depart-from-the-papers),
so they are reproduced through `stats`.

{weather}

## Lagged e-values

Table A.1 of Choe (2023), as published / ours, through `stats`. These are reproduced and not recommended:
they use settings that [the theory does not cover](methods.md#where-we-depart-from-the-papers).

{lagged}

## Changepoints

The simulation of section 3.5.1 of Choe (2023), `mix_10` against `mix_01`: 500 runs of 10,000 rounds in
which the better forecaster changes several times. Nominal coverage is 95%. The thesis shows curves and gives
no table. It finds that every confidence sequence covers, that the fixed-time interval does not, and
that `hoeffding` is the widest.

{changepoints}

## A classical test, rerun every night

Two forecasters are exactly as good as each other. The table gives the share of 1,000 runs with a false
alarm at a nominal 5%. The classical tests start on night 30.

{false_alarms}
"""


def main():
    games = pl.read_csv(REFERENCE / "data/mlb.csv", infer_schema_length=None).with_row_index("row")
    airports = pl.read_csv(REFERENCE / "data/airports.csv", try_parse_dates=True, infer_schema_length=None)
    page = PAGE.format(
        baseball=baseball(games),
        weather=weather(airports),
        lagged=lagged(airports),
        changepoints=changepoints(),
        false_alarms=false_alarms(),
    )
    (Path(__file__).parents[1] / "docs/published.md").write_text(page)


if __name__ == "__main__":
    main()
