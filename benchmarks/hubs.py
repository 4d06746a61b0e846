"""A forecast hub of 16 models, 80 places and 2 horizons, with 23 quantiles a week for 30 weeks."""

import datetime

import numpy as np
import polars as pl
from scipy.special import ndtri

import savi_spark as savi
from benchmarks.common import DATA, ratio, seconds

MODELS, PLACES, HORIZONS, WEEKS = 16, 80, 2, 30
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def _date(week):
    return datetime.date(2024, 10, 5) + datetime.timedelta(weeks=int(week))


def hub_folder():
    folder = DATA / "hub"
    if (oracle := folder / "target-data/oracle-output.csv").exists():
        return str(folder)
    random, names = np.random.default_rng(0), pl.Series([f"{place + 1:02d}" for place in range(PLACES)])
    truth = random.gamma(4, 50, (WEEKS + HORIZONS, PLACES)).round()
    place, horizon, level = np.indices((PLACES, HORIZONS, len(LEVELS))).reshape(3, -1)
    for model in range(MODELS):
        (model_folder := folder / f"model-output/team{model}-model").mkdir(parents=True, exist_ok=True)
        for week in range(WEEKS):
            centre = (
                truth[week + horizon, place]
                + random.normal(0, 20 + model, (PLACES, HORIZONS))[place, horizon]
            )
            columns = {
                "reference_date": _date(week),
                "target": "wk inc flu hosp",
                "horizon": horizon,
                "target_end_date": pl.Series([_date(week + ahead) for ahead in range(HORIZONS)])[horizon],
                "location": names[place],
                "output_type": "quantile",
                "output_type_id": LEVELS[level],
                "value": centre + 25 * ndtri(LEVELS[level]),
            }
            pl.DataFrame(columns).write_csv(model_folder / f"{_date(week)}-team{model}-model.csv")
    week, place = np.indices(truth.shape).reshape(2, -1)
    outcomes = {
        "target_end_date": list(map(_date, week)),
        "location": names[place],
        "target": "wk inc flu hosp",
    }
    oracle.parent.mkdir()
    pl.DataFrame(outcomes | {"oracle_value": truth.ravel()}).write_csv(oracle)
    return str(folder)


def hub():
    folder = hub_folder()

    def reading():
        return pl.read_csv(f"{folder}/model-output/*/*.csv", schema_overrides={"location": pl.String})

    ours, theirs = seconds(lambda: savi.compare(folder).comparisons, reading)
    ratio("a hub of 19,200 comparisons, against Polars' reading of its 480 files", ours, theirs)
