"""Each remedy that a message gives works when it is followed."""

import re
import shlex

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import savi_command

RANDOM = np.random.default_rng(0)
CHANCE = RANDOM.uniform(0.1, 0.9, 120)
DATA = pl.DataFrame(
    {
        "t": range(120),
        "p": CHANCE,
        "q": 0.5,
        "y": (RANDOM.random(120) < CHANCE) * 1,
        "tie": RANDOM.choice([0, 0.5, 1], 120),
        "mm": RANDOM.gamma(1, 2, 120).round(),
        "u": RANDOM.gamma(4, 1, 120),
        "v": 2.0,
        "percent": 100 * CHANCE,
        "decimal": 1 / CHANCE,
        "american": RANDOM.choice([-150, 120], 120),
        "wind": RANDOM.choice([10, 350, 999], 120),
        "word": RANDOM.choice(["dry", "wet"], 120),
        "lead": 2,
    }
)
CHANCES = "compare --forecasts p,q --outcome"
AMOUNTS = "compare --forecasts u,v --outcome mm"
ALONE = "compare --reference constant --forecasts"

# Each has a command, a remedy as its message words it, and the flags that follow it if those differ.
REMEDIES = [
    (f"{ALONE} percent --outcome y", "--percent", None),
    (f"{ALONE} decimal --outcome y", "--odds decimal", None),
    (f"{ALONE} american --outcome y", "--odds american", None),
    (AMOUNTS, "--score absolute", None),
    ("calibration --forecasts u --outcome mm", "--score absolute", None),
    (f"{CHANCES} mm", '--derive "OUTCOME=OUTCOME > 0.2"', '--derive "mm=mm > 0.2"'),
    (f"{CHANCES} mm", "--threshold", "--threshold 0.2"),
    (f"{CHANCES} tie", '--derive "OUTCOME=NULLIF(OUTCOME, 0.5)"', '--derive "tie=NULLIF(tie, 0.5)"'),
    ("calibration --forecasts p --outcome tie", "NULLIF(OUTCOME, 0.5)", '--derive "tie=NULLIF(tie, 0.5)"'),
    (f"{CHANCES} tie --reference constant,k29,climatology", "--score squared:0,1", None),
    (f"{ALONE} percent --percent --outcome tie", "--score squared:0,1", None),
    (f"{ALONE} decimal --odds decimal --outcome tie", "--score squared:0,1", None),
    (f"{CHANCES} word", "--classes", "--classes dry,wet"),
    (f"{AMOUNTS} --score mape", "--score smape", None),
    (f"{AMOUNTS} --score mape", "mase", "--score mase"),
    (f"{AMOUNTS} --score mase:s --derive s=mm+1", "--score mase", None),
    (f"{AMOUNTS} --score squared:5", "--score squared:0,100", None),
    (f"{AMOUNTS} --score squared:0,2", "wider limits", "--score squared:0,50"),
    (f"{AMOUNTS} --score pinball", "pinball:0.9", "--score pinball:0.9"),
    (f"{AMOUNTS} --score mase --time lead", "--score mase:COLUMN", "--score mase:v"),
    (f"{AMOUNTS} --score mae --reference k29", "climatology", "--reference climatology"),
    (f"{AMOUNTS} --score mae --reference constant", "constant:0.3", "--reference constant:0.3"),
    (f"{AMOUNTS} --score mse --method adaptive", "--method long_run", None),
    (f"{AMOUNTS} --score mse --method adaptive", "--bound", "--bound 500"),
    (f"{AMOUNTS} --score mse --method bernstein", "--method auto", None),
    (f"{AMOUNTS} --score mse --hypothesis every_round", "squared:LOW,HIGH", "--score squared:0,50"),
    (f"{CHANCES} y --score dominance", "--hypothesis every_round", None),
    (f"{CHANCES} y --score winkler --method hoeffding", "--method range", None),
    (f"{CHANCES} y --lag lead", "add the column to --by", "--by lead"),
    (f"{CHANCES} y --by lead --strict", "--lag lead", None),
    ("compare --forecasts p --outcome y", "--reference climatology", None),
    ("compare --forecasts p,q", "--score loss", None),
    ("compare --forecasts u,v --outcome wind --score angle", "--missing", "--missing 999"),
    ("calibration --forecasts u --outcome mm --score mse", "pinball:LEVEL", "--score pinball:0.5"),
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    source = tmp_path_factory.mktemp("remedies") / "in.csv"
    DATA.write_csv(source)

    def command(text):
        name, *words = shlex.split(text)
        # Of a flag that is given twice, the later value stands.
        flags = {"--time": ["t"]}
        for word in words:
            if word.startswith("--"):
                values = flags[word] = []
            else:
                values.append(word)
        return savi_command(name, source, *(own for flag in flags for own in (flag, *flags[flag])))

    return command


@pytest.mark.parametrize(("command", "remedy", "flags"), REMEDIES)
def test_a_remedy_gives_a_result(command, remedy, flags, run):
    refused = run(command)
    assert (refused.status, remedy in refused.err) == (2, True), refused.err
    followed = run(f"{command} {flags or remedy}")
    assert followed.status == 0, followed.err


@pytest.mark.parametrize("odds", ["decimal", "american"])
def test_a_probability_comes_back_from_the_odds_that_are_advised(odds):
    options = {"forecasts": ["p", odds], "outcome": "y", "time": "t", "odds": odds}
    with pytest.raises(savi.InputError) as refusal:
        savi.compare(DATA, **options)
    (derive,) = re.findall('--derive "(.*)"', str(refusal.value))
    found = savi.compare(DATA, **options, derive=[derive]).comparisons["loss_a"].item()
    assert found == pytest.approx(((DATA["p"] - DATA["y"]) ** 2).mean())


@pytest.mark.parametrize(("score", "middle"), [("squared:0,1", 0.5), ("rmse:0,1", 0.5), ("mse:-1,5", 2)])
def test_constant_lies_midway_between_stated_limits(score, middle):
    result = savi.compare(DATA, forecasts="p", reference="constant", outcome="tie", time="t", score=score)
    assert result.comparisons["loss_b"].item() == pytest.approx(((DATA["tie"] - middle) ** 2).mean())


LONG = pl.concat(
    DATA.select("t", "mm", model=pl.lit(model), level=pl.lit(level), value=pl.col(model) + shift)
    for model in "uv"
    for level, shift in (("0.25", -1), ("0.75", 1), ("mean", 0))
)
QUANTILES = {"score": "wis", "filter": "level <> 'mean'"}


@pytest.mark.parametrize(
    ("options", "remedy", "followed"),
    [
        ({"score": "wis"}, "Choose rows with --filter", QUANTILES),
        ({"filter": QUANTILES["filter"]}, "--score wis", QUANTILES),
        ({}, "--score crps", {"score": "crps"}),
        ({"score": "crps", "member": None}, "or --member", {"score": "crps"}),
    ],
)
def test_a_remedy_for_a_long_table_gives_a_result(options, remedy, followed):
    columns = {"model": "model", "value": "value", "member": "level", "outcome": "mm", "time": "t"}
    with pytest.raises(savi.InputError, match=remedy):
        savi.compare(LONG, **columns | options)
    assert savi.compare(LONG, **columns | followed).comparisons["rounds"].item() == 120


def test_the_results_of_a_section_are_where_the_message_says(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('output = "out"\nforecasts = ["p", "q"]\noutcome = "y"\ntime = "t"\n[compare.all]\n')
    savi.run(job, source=DATA)
    with pytest.raises(savi.InputError, match="OUTPUT/NAME"):
        savi.load(tmp_path / "out")
    assert savi.load(tmp_path / "out/all").comparisons["rounds"].item() == 120
