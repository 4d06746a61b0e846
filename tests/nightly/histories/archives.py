"""A small archive changes at random from night to night, and is stored in one of several ways."""

import datetime
import itertools
import os

import deltalake
import numpy as np
import pandas as pd
import polars as pl

from tests.helpers import START

MODELS = ["a", "b", "c"]
CASE = ["site", "lead", "station"]
_LATITUDES = {"north": 50.0, "east": 5.0, "south": -40.0}
# Elsewhere NaN stands for null, so this value of `gust` stands for a NaN that is really stored.
STORED_AS_NAN = -1.0
_FIRST_DAYS, _LONG_LOAD = 30, 2
_A_CENTURY = 36_524


def _dated(rows):
    return rows.assign(day=[START + datetime.timedelta(int(step)) for step in rows.step])


class Cases:
    """`rows` holds the cases as a wide table. `load` and `y_load` say which file a row or outcome is in."""

    def __init__(self, random, *, has_bad_rows):
        self._random, self._has_bad_rows = random, has_bad_rows
        self._loads, self._made, self._days = itertools.count(), 0, _FIRST_DAYS
        # One load has a station's whole past, so that it begins long before any window.
        loads = [self._load(range(20), [0]), self._load(range(20, 30), [0]), self._load(range(30), [1])]
        self.rows = pd.concat(loads, ignore_index=True)
        self.rows.loc[(self.rows.step >= 28) & (self.rows.site == "south"), "y"] = np.nan

    def _load(self, steps, stations):
        random, load = self._random, next(self._loads)
        rows = pd.DataFrame(itertools.product(steps, _LATITUDES, (1, 3), stations), columns=["step", *CASE])
        count, teams = len(rows), ["ants", "bees", "cats"]
        chance = random.beta(0.5, 0.5, count)

        def gappy(values):
            return np.where(random.random(count) < 0.04, np.nan, values)

        self._made += count
        return _dated(rows).assign(
            id=np.arange(self._made - count, self._made),
            load=load,
            y_load=load,
            lat=rows.site.map(_LATITUDES),
            land=random.integers(0, 2, count),
            home=random.choice(teams, count),
            away=random.choice(teams, count),
            wind=gappy(random.integers(0, 10, count)),
            gust=random.choice([1.0, 4.0, 8.0, 12.0, -9999.0, STORED_AS_NAN], count),
            rain=random.choice(["0.0", "3.0", "12.5", "T"], count, p=[0.4, 0.3, 0.29, 0.01]),
            y=gappy(random.random(count) < chance),
            **{
                model: gappy((1 - noise) * chance + noise * random.random(count))
                for model, noise in zip(MODELS, (0.1, 0.9, 0.5), strict=True)
            },
        )

    def _some(self, count):
        """Choose a few rows, more often recent ones than not."""
        reach = self._random.choice([2, 6, 1000], p=[0.4, 0.3, 0.3])
        recent = self.rows.index[self.rows.step >= min(self._days, self.rows.step.max()) - reach]
        return self._random.choice(recent, min(count, len(recent)), replace=False)

    def _add(self, rows):
        self.rows = pd.concat([self.rows, rows], ignore_index=True)

    def append(self):
        first, self._days = self._days, self._days + int(self._random.choice([1, 1, 2, 8]))
        rows = self._load(range(first, self._days), [0, 1])
        if self._random.random() < 0.4:
            rows.loc[rows.step == self._days - 1, "y"] = np.nan
        self._add(rows)

    def add_old_rows(self):
        first = int(self._random.integers(self._days - 1))
        self._add(self._load(range(first, first + 2), [self._made]))

    def add_late_outcomes(self):
        late = self.rows.y.isna() & (self.rows.step >= self._days - 4)
        self.rows.loc[late, "y"] = self._random.integers(0, 2, late.sum())
        self.rows.loc[late, "y_load"] = next(self._loads)

    def correct(self):
        self.rows.loc[self._some(3), self._random.choice(["y", "a", "b"])] = self._random.integers(0, 2)

    def move_rows(self):
        self.rows.loc[self._some(3), ["wind", "land", "home"]] = [9.0, 1, "dogs"]

    def delete_rows(self):
        self.rows = self.rows.drop(self._some(4))

    def delete_last_days(self):
        self.rows = self.rows[self.rows.step < self._days - self._random.choice([1, 3, 9])]

    def delete_a_site(self):
        self.rows = self.rows[self.rows.site != self._random.choice(list(_LATITUDES))]

    def remove_a_load(self):
        loads = self.rows.load.unique()
        if len(loads) > 2:
            self.rows = self.rows[self.rows.load != self._random.choice(loads)]

    def remove_the_long_load(self):
        if self.rows.load.nunique() > 2:
            self.rows = self.rows[self.rows.load != _LONG_LOAD]

    def mistype_a_year(self):
        row = self._load([self._days + self._random.choice([-1, 1]) * _A_CENTURY], [self._made]).head(1)
        self._add(row.assign(y=7.0) if self._has_bad_rows and self._random.random() < 0.5 else row)

    def spoil(self):
        self.rows.loc[self._some(1), self._random.choice(["y", "a"])] = 7.0

    def change(self):
        """Make a night's changes, and return their names."""
        changes = [self.add_old_rows, self.add_late_outcomes, self.correct, self.move_rows, self.delete_rows]
        changes += [self.delete_last_days, self.delete_a_site, self.mistype_a_year]
        changes += [self.remove_a_load] * 2 + [self.spoil] * (4 * self._has_bad_rows)
        chosen = [self.append] * int(self._random.random() < 0.6)
        chosen += list(self._random.choice(changes, self._random.integers(1, 3)))
        # Other changes would have the same groups folded again, and so hide one that goes unseen.
        if self._random.random() < 0.2:
            chosen = [self.remove_the_long_load]
        for change in chosen:
            change()
        return [change.__name__ for change in chosen]

    def tables(self, *, is_long, has_outcomes_apart):
        """Give the table of forecasts, and that of outcomes if they stand apart."""
        rows, tables = self.rows, {}
        if has_outcomes_apart:
            known = rows[(rows.lead == 1) & rows.y.notna()]
            tables["outcomes"] = known[["id", "day", "step", "site", "station", "y"]].assign(
                load=known.y_load
            )
            rows = rows.drop(columns="y")
        rows = rows.drop(columns="y_load")
        if is_long:
            rows = rows.melt(rows.columns.difference(MODELS), MODELS, "model", "p").dropna(subset="p")
            rows = rows.assign(id=rows.id * len(MODELS) + rows.model.map(MODELS.index))
        return {"source": rows, **tables}


def as_polars(rows):
    """Convert a pandas frame, with null for NaN."""
    converted = pl.from_pandas(rows.reset_index(drop=True))
    return converted.with_columns(pl.selectors.matches("^gust$").replace(STORED_AS_NAN, float("nan")))


class DeltaStore:
    def __init__(self, path, partition):
        self._path, self._partition, self._rows = path, partition, None

    def write(self, rows):
        """Bring the table to these rows by a delete, a merge and an append."""
        new, old = as_polars(rows), self._rows
        self._rows = new
        if old is not None:
            if gone := old.join(new, "id", "anti")["id"].to_list():
                deltalake.DeltaTable(self._path).delete(f"id IN ({', '.join(map(str, gone))})")
            changed = new.join(old, "id", "semi").join(old, new.columns, "anti", nulls_equal=True)
            if len(changed):
                merge = {"predicate": "s.id = t.id", "source_alias": "s", "target_alias": "t"}
                merger = changed.write_delta(self._path, mode="merge", delta_merge_options=merge)
                merger.when_matched_update_all().execute()
            new = new.join(old, "id", "anti")
        if len(new):
            new.write_delta(self._path, mode="append", delta_write_options={"partition_by": self._partition})


class FileStore:
    def __init__(self, path, partition, suffix):
        self._path, self._partition, self._suffix, self._files = path, partition, suffix, {}

    def write(self, rows):
        """Write the files whose rows have changed, and remove those that have none."""
        files, parts = (
            {},
            as_polars(rows).partition_by(["load", *filter(None, [self._partition])], as_dict=True),
        )
        for (load, *value), part in parts.items():
            folder = self._path / f"{self._partition}={value[0]}" if value else self._path
            files[folder / f"{load}.{self._suffix}"] = part.drop(self._partition or [])
        for path in self._files.keys() - files.keys():
            os.remove(path)
        for path, part in files.items():
            if path not in self._files or not part.equals(self._files[path]):
                path.parent.mkdir(parents=True, exist_ok=True)
                getattr(part, f"write_{self._suffix}")(path)
        self._files = files


def draw_store(random, path, partitions):
    partition = partitions[random.integers(len(partitions))] if random.random() < 0.4 else None
    kind = random.choice(["delta", "parquet", "csv"], p=[0.4, 0.35, 0.25])
    return DeltaStore(path, partition) if kind == "delta" else FileStore(path, partition, str(kind))
