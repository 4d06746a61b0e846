"""A nightly job with a source that the tests can change."""

import json
import shutil
from collections import Counter

import deltalake
import polars as pl

import savi_spark as savi
from tests.helpers import OPTIONS, assert_same, stored


def stored_notices(output):
    """A Delta table keeps its rows in no order."""
    rows = pl.read_delta(f"{output}/notices").select("code", "level", "text").rows()
    return Counter(savi.Notice(*row) for row in rows)


class Nightly:
    def __init__(self, folder, settle=3, **options):
        self.folder, self.source, self.output = folder, folder / "source", folder / "out"
        self.options, self.settle = (
            {key: value for key, value in (OPTIONS | options).items() if value is not None},
            settle,
        )

    def file(self, **changes):
        keys = {"source": "source", "output": "out", "settle": self.settle} | self.options | changes
        lines = (
            f"{key} = {json.dumps(value if isinstance(value, bool | int | float | list) else str(value))}\n"
            for key, value in keys.items()
        )
        (path := self.folder / "job.toml").write_text("".join(lines))
        return path

    def run(self, rebuild=False, **changes):
        return savi.run(self.file(**changes), rebuild=rebuild)

    def append(self, rows, **options):
        rows.write_delta(self.source, mode="append", delta_write_options=options)

    @property
    def table(self):
        return deltalake.DeltaTable(self.source)

    def copy(self, *names):
        for name in names:
            shutil.copytree(self.folder / name, self.folder / "copies" / name)

    def put_back(self, *names):
        for name in names:
            shutil.rmtree(self.folder / name)
            shutil.copytree(self.folder / "copies" / name, self.folder / name)

    def versions(self, *names):
        return {
            name: deltalake.DeltaTable(self.output / name).version()
            for name in names or ("comparisons", "overall", "model_sets", "state")
        }

    def edit_record(self, edit):
        """Change the state's record in place with `edit`, to make it one of an earlier release."""
        record = json.loads(pl.read_delta(str(self.output / "state"))["record"].max())
        edit(record)
        state = deltalake.DeltaTable(self.output / "state")
        quoted = json.dumps(record).replace("'", "\\u0027")
        state.update(new_values={"record": quoted}, predicate="record IS NOT NULL")

    def runs(self):
        return pl.read_delta(str(self.output / "runs")).sort("started")

    def check_history(self):
        """`history` leads to the discoveries that stand, step by step, and `runs` has announced them."""
        history, standing = pl.read_delta(str(self.output / "history")), stored(self.output, "comparisons")
        key, traced = history.columns[: history.columns.index("model_b") + 1], {}
        for row in history.sort("started").iter_rows(named=True):
            own = tuple(row[name] for name in key)
            assert traced.pop(own, None) == row["before"] != row["after"]
            traced |= {own: row["after"]} if row["after"] else {}
        found = standing.drop_nulls("discovery").select(*key, "discovery").rows()
        assert traced == {row[:-1]: row[-1] for row in found}
        runs = self.runs()
        assert runs["new_discoveries"].sum() - runs["withdrawn_discoveries"].sum() == len(traced)

    def check(self, run=None, **changes):
        """The tables equal those of a run from scratch, and carry one run's id."""
        options = self.options | changes
        scratch, ids = savi.compare(self.source, **options)._findings, set()
        for name in (*scratch.tables, "state", "about"):
            table = pl.read_delta(str(self.output / name))
            if right := scratch.tables.get(name):
                as_stored = scratch.engine.named(right.frame, right.columns, restore_types=False)
                assert_same(table.drop("run_id"), as_stored.collect())
            if name != "paths":
                ids |= set(table["run_id"])
        if run is not None and run.outcome == "success":
            assert stored_notices(self.output) == Counter(run.notices)
        assert len(ids) == 1
        assert run is None or run.outcome == "unchanged" or ids == {run.run_id}
        return run
