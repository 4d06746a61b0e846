import datetime
import shutil

import deltalake
import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars import engine as polars_engine
from tests.helpers import AIRPORTS, START, archive, assert_airports, savi_command, stored
from tests.nightly.jobs import Nightly
from tests.sources.steps.test_widening import LONG, melted

DATA = archive(days=90)
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}


def day(index):
    return START + datetime.timedelta(days=int(index))


def days(first, stop, data=DATA):
    return data.filter(pl.col("day").is_between(day(first), day(stop), "left"))


@pytest.fixture
def job(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 30))
    job.run()
    return job


def test_the_airports_in_uneven_slices_with_a_change_of_engine(airports, reference, engine, tmp_path):
    job, rows = Nightly(tmp_path, settle=14, **AIRPORTS), airports.sort("date")
    for start, stop, own in (
        (0, 3, "polars"),
        (3, 9001, "polars"),
        (9001, 9050, engine),
        (9050, 30_000, "polars"),
        (30_000, None, "polars"),
    ):
        job.append(rows[start:stop])
        run = job.run(engine=own)
        assert run.groups_recomputed == 0 or start == 0
    assert_airports(stored(job.output, "comparisons"), reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "options"),
    list(
        enumerate(
            [
                {"paths": True, "weight": "w"},
                {"paths": 4, "method": "bernstein", "lasting": True},
                {
                    "paths": True,
                    "method": "hoeffding",
                    "time": ["day", "copy"],
                    "family": "lead",
                    "correction": "fwer",
                },
                AMOUNTS | {"paths": 3, "score": "absolute", "by": [], "lag": 2},
                AMOUNTS | {"paths": True, "score": "squared", "min_rounds": 10},
                {"paths": 2, "method": "adaptive", "margin": 0.1, "lasting": True},
                {"paths": True, "method": "long_run", "min_rounds": 5, "skill": True},
                {"paths": True, "hypothesis": "periodwise", "classical": True},
                {
                    "paths": 2,
                    "hypothesis": "every_round",
                    "forecasts": ["a"],
                    "reference": ["climatology", "k29"],
                },
                {
                    "paths": 3,
                    "filter": "copy = 0 OR site = 'north'",
                    "since": "2024-01-04",
                    "until": "2024-02-05",
                },
                {
                    "paths": 2,
                    "window": "8d",
                    "derive": ["far=lead > 1"],
                    "by": ["site", "lead", "far"],
                    "method": "bernstein",
                },
                {"time": "valid", "derive": ["valid=CAST(day AS INTEGER) + lead"], "window": 10},
                {"paths": True, "bad_rows": "skip", "forecasts": ["a", "b", "odd"]},
                {"paths": 5, "time": "text", "method": "bernstein", "lasting": True},
                {"paths": 2, "lag": None, "issued": "issued"},
                {"champion": "c", "patience": 1, "reference": ["blend"], "family": "lead"},
                AMOUNTS
                | {
                    "champion": "v",
                    "patience": 2,
                    "score": "rmse",
                    "margin": 0.5,
                    "time": ["day", "copy"],
                    "window": "16d",
                },
                AMOUNTS | {"score": "rmse", "min_rounds": 10, "lasting": True, "margin": 0.5},
                AMOUNTS
                | {
                    "score": "rmse",
                    "method": "long_run",
                    "min_rounds": 10,
                    "lag": None,
                    "issued": "issued",
                    "window": "16d",
                },
            ]
        )
    ),
)
def test_any_history_ends_as_a_run_from_scratch(seed, options, tmp_path, monkeypatch):
    random, data = np.random.default_rng(seed), archive(seed, days=200, leads=(1, 2, 5), copies=2, gaps=0.05)
    odd = pl.when(pl.int_range(pl.len()) % 250 == 200).then(1.5).otherwise("c")
    # On some days the forecasts are issued earlier, so that lags rise as rows come and fall as they go.
    ahead = pl.duration(
        days=pl.col("lead") + (pl.col("day").dt.day() % 8 == 7) * (pl.col("day").dt.day() // 8)
    )
    data = data.with_columns(
        odd=odd, text=pl.col("day").dt.strftime("%Y/%m/%d"), issued=pl.col("day") - ahead
    )
    if seed % 2:  # A sparse group, and a model that retires.
        data = data.filter(
            (pl.col("site") != "south").fill_null(True)
            | (pl.col("lead") > 1)
            | (pl.col("day").dt.day() % 9 == 1)
        )
        data = data.with_columns(c=pl.when(pl.col("day") < day(9)).then("c"))
    held = random.random(len(data)) < 0.05
    late, data = data.filter(held), data.filter(~held)
    job, today, recomputed, updated = Nightly(tmp_path, **options), 12, 0, 0
    job.append(
        days(0, today, data).filter(pl.col("site").is_not_null()), partition_by=["lead"] if seed % 2 else None
    )
    monkeypatch.setattr(polars_engine, "BATCH_VALUES", 2500 if seed % 3 else 10**6)
    job.check(job.run())
    job.copy("source", "out/state")
    for event in random.permutation(
        [
            "append",
            "append",
            "outcomes",
            "correct",
            "correct",
            "delete",
            "delete",
            "late",
            "compact",
            "vanish",
            ["restore source", "put back source", "restore state", "put back state"][seed % 4],
        ]
    ):
        when = day(today - random.choice([1, 2, 3, 4, 5, 11]))
        where = f"day = '{when}' AND lead = {random.choice([1, 2, 5])}"
        if event == "outcomes":
            job.append(days(today, today := today + 2, data).with_columns(pl.col("y", "amount") * None))
            job.check(job.run())
            job.table.update({"y": "1.0", "amount": "2.5"}, predicate=f"day >= '{day(today - 2)}'")
        elif event == "correct":
            job.table.update({"y": "1 - y", "amount": "amount + 1"}, predicate=where)
        elif event == "delete":
            job.table.delete(where if random.random() < 0.5 else f"day >= '{when}' AND site = 'south'")
        elif event == "vanish":
            job.table.delete("site = 'north' AND lead = 2")
        elif event == "late":
            job.append(late.filter(pl.col("day").is_between(when, day(today))))
        elif event == "compact":
            job.table.optimize.compact()
        elif event.startswith("restore"):
            deltalake.DeltaTable(job.source if "source" in event else job.output / "state").restore(
                int("state" in event)
            )
        elif event.startswith("put back"):
            job.put_back("source" if "source" in event else "out/state")
        if event == "append" or random.random() < 0.4:
            job.append(days(today, today := today + random.integers(1, 9), data))
        run = job.check(job.run())
        is_ordinary = run.reason is None or run.reason.startswith(
            ("rows changed before the checkpoint", "the window", "the alarms' threshold")
        )
        assert is_ordinary or event.startswith(("put back", "restore state"))
        recomputed, updated = recomputed + run.groups_recomputed, updated + run.groups_updated
    assert recomputed and updated
    job.check_history()


@pytest.mark.slow
def test_an_ordinary_night_reads_only_recent_rows_and_files(job):
    for night in range(30, 40):
        job.append(days(night, night + 1))
        run = job.check(job.run())
        assert (run.rows_read, run.groups_updated, run.groups_recomputed) == (6 * 5, 6, 0)
    oldest = max(job.source.rglob("*.parquet"), key=lambda path: path.stat().st_size)
    oldest.write_bytes(b"unreadable")
    job.append(days(40, 41))
    assert job.run().rows_read == 6 * 5


def test_only_a_change_before_the_checkpoint_recomputes_and_only_its_group(job):
    for age, recomputed in ((3, 0), (4, 1)):
        job.table.update({"y": "1 - y"}, predicate=f"day = '{day(30 - age)}' AND site = 'north' AND lead = 1")
        run = job.check(job.run())
        assert (run.groups_updated, run.groups_recomputed) == (1 - recomputed, recomputed)
    assert run.rows_read == 30
    assert (
        job.runs().row(-1, named=True).items()
        >= {
            "source_version": "2",
            "outcome": "success",
            "reason": "rows changed before the checkpoint in 1 group",
        }.items()
    )


def test_nothing_new_writes_no_results(job):
    job.append(days(30, 31))
    job.run()
    before = job.versions()
    assert job.run().outcome == "unchanged"
    job.table.optimize.compact()
    job.table.update({"u": "0.0"})
    assert job.run().outcome == "unchanged"
    assert job.versions() == before


def test_the_run_prints_new_and_withdrawn_discoveries(tmp_path):
    job = Nightly(tmp_path, forecasts=["a", "b"], by=["site"], lag=1)
    job.append(DATA.filter(lead=1))
    assert (
        "2 new discoveries, 0 withdrawn.\n  new: b beats a at site=null"
        in savi_command("run", job.file()).out
    )
    job.table.update({"a": "b"}, predicate="site = 'north'")
    assert (
        "0 new discoveries, 1 withdrawn.\n  withdrawn: a beats b at site=north"
        in savi_command("run", job.file()).out
    )


@pytest.mark.parametrize("loss", ["vacuumed", "log", "replaced"])
def test_without_history_it_rebuilds_and_says_why(job, loss):
    job.table.delete("site = 'south'")
    job.append(days(30, 32))
    if loss == "vacuumed":
        job.table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    elif loss == "log":
        job.table.create_checkpoint()
        (job.source / f"_delta_log/{1:020d}.json").unlink()
    else:
        shutil.rmtree(job.source)
        job.append(days(0, 20))
    assert ("another table" if loss == "replaced" else "history") in job.check(job.run()).reason


def test_new_groups_and_models_join(tmp_path):
    job = Nightly(tmp_path, forecasts=["a", "c"], lasting=True)
    job.append(days(0, 30).drop("b").filter(lead=1))
    job.run()
    job.append(days(30, 40), schema_mode="merge")
    run = job.check(job.run())
    assert (run.groups, run.groups_recomputed) == (6, 0)
    assert "family stays the same" in run.notes[-1]
    assert (
        job.check(job.run(forecasts=["a", "b", "c"]), forecasts=["a", "b", "c"]).reason == "new models joined"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0.1}, "alpha was 0.05 and is now 0.1"),
        ({"score": "log"}, "score was brier"),
        ({"forecasts": ["a", "b"]}, "forecasts was [a, b, c]"),
        ({"by": ["lead"]}, "by was"),
    ],
)
def test_a_changed_setting_is_refused_by_name(job, change, message):
    before, done = job.versions(), savi_command("run", job.file(**change))
    assert (done.status, job.versions()) == (2, before)
    assert message in done.err
    assert "--rebuild" in done.err
    job.check(job.run(rebuild=True, **change), **change)


def test_harmless_changes_pass(job):
    assert job.run(score="brier", alpha=0.05, lag_step=1, settle=9).outcome == "unchanged"
    assert job.check(job.run(paths=True), paths=True).reason == "paths changed"
    job.run()
    assert stored(job.output, "paths").is_empty()


def test_what_is_only_said_of_the_state_changes_without_reading_a_row(tmp_path):
    job = Nightly(tmp_path, paths=True)
    job.append(days(0, 30))
    job.run()
    for change in ({"skill": True}, {"margin": 0.1, "strict": True}):
        run = job.check(job.run(**change), **change)
        assert (run.outcome, run.rows_read, run.groups_recomputed) == ("success", 0, 0)
    with pytest.raises(savi.InputError, match=r"margin was 0\.1 and is now 0\.2"):
        job.run(margin=0.2)


def test_a_lasting_margin_needs_the_whole_record(tmp_path):
    job = Nightly(tmp_path, lasting=True)
    job.append(days(0, 30))
    job.run()
    assert job.check(job.run(margin=0.1), margin=0.1).groups_recomputed == 6


def test_a_night_has_the_notes_of_a_run_from_scratch_and_strict_writes_nothing(tmp_path):
    stuck = DATA.with_columns(y=(pl.col("site") == "north").fill_null(False), cutoff="day")
    job = Nightly(tmp_path, lag=None)
    for first in (0, 30):
        job.append(days(first, first + 30, stuck))
        run = job.run()
    assert run.notes == savi.compare(job.source, **job.options).notes
    assert str(run).count("\nWarning:") == 3
    before = job.versions()
    with pytest.raises(savi.InputError, match="--strict"):
        job.run(strict=True)
    assert job.versions() == before


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_folder_of_files(ending, tmp_path):
    job = Nightly(tmp_path, paths=True)
    job.source.mkdir()

    def save(name, rows):
        getattr(rows, f"write_{ending}")(job.source / f"{name} é.{ending}")

    for first in range(0, 30, 2):
        save(first, days(first, first + 2))
    job.run()
    assert job.run().outcome == "unchanged"
    save(30, days(30, 31))
    assert job.check(job.run()).rows_read == 30
    save(30, days(30, 31).filter(site="north").with_columns(y=1 - pl.col("y")))
    assert job.check(job.run()).groups_recomputed == 0
    (job.source / f"30 é.{ending}").unlink()
    assert job.check(job.run()).groups_recomputed == 0
    save("late", days(2, 3).head(1))
    assert job.check(job.run()).groups_recomputed == 1
    save(4, days(4, 5))
    assert "rewritten or removed" in job.check(job.run()).reason


def test_a_file_that_changes_how_a_column_reads_causes_a_rebuild(tmp_path):
    job, numbered = Nightly(tmp_path), DATA.with_columns(pl.col("site").replace({"north": "1", "south": "2"}))
    job.source.mkdir()
    days(0, 20, numbered).write_csv(job.source / "0.csv")
    job.run()
    days(20, 21).write_csv(job.source / "1.csv")
    assert "type or spelling" in job.check(job.run()).reason


def test_a_long_table_with_outcomes_that_arrive_apart(engine, tmp_path):
    truth, outcomes = DATA.filter(lead=1).select("day", "site", "y"), tmp_path / "outcomes"
    job = Nightly(tmp_path, forecasts=None, **LONG, outcomes=outcomes, on=["day", "site"])
    job.append(melted(days(0, 30).drop("y"), "ab"))
    days(0, 28, truth).write_delta(outcomes)
    job.run()
    days(28, 30, truth).write_delta(outcomes, mode="append")
    deltalake.DeltaTable(outcomes).update({"y": "1 - y"}, predicate=f"day = '{day(3)}' AND site = 'north'")
    run = job.check(job.run(engine=engine))
    assert (run.groups_updated, run.groups_recomputed) == (4, 2)
    job.append(melted(days(30, 31).drop("y"), "ab").with_columns(model=pl.col("model").replace({"b": "d"})))
    assert job.check(job.run()).reason == "new models joined"
    job.table.delete("model = 'd'")
    assert "come or gone" in job.check(job.run()).reason


def test_a_grid_goes_on_with_a_new_file(tmp_path):
    job = Nightly(tmp_path, by=["lead"])
    job.source.mkdir()
    grid = (
        DATA.filter(site="north")
        .select("day", "lead", "y", "a", "b", "c")
        .to_pandas()
        .set_index(["day", "lead"])
        .to_xarray()
    )
    grid.isel(day=slice(40)).to_netcdf(job.source / "0.nc")
    job.check(job.run())
    assert job.run().outcome == "unchanged"
    grid.isel(day=slice(40, None)).to_netcdf(job.source / "1.nc")
    assert job.check(job.run()).reason is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('source = "s"\noutput = "o"\nalpah = 0.1', "no key 'alpah'. Did you mean 'alpha'"),
        ('output = "o"', "needs `source`"),
        ('source = "s"\noutput = "o"\nsettle = 0', "`settle` must be"),
        ("source = ", "not valid TOML"),
    ],
)
def test_bad_job_files(content, message, tmp_path):
    (tmp_path / "job.toml").write_text(content)
    with pytest.raises(savi.InputError, match=message):
        savi.run(tmp_path / "job.toml")


def test_compare_does_not_write_over_a_job(job):
    with pytest.raises(savi.InputError, match="belongs to a nightly job"):
        savi.compare(DATA, **job.options).write(job.output)
