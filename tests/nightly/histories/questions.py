"""A question is a random combination of options. It is put to savi, and answered by hand in pandas."""

import datetime
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests.helpers import START
from tests.nightly.histories.archives import CASE, MODELS
from tests.nightly.histories.expressions import DERIVED, FILTERS, Filter

_REGIONS = {
    "global": lambda rows: rows.lat.notna(),
    "northern": lambda rows: rows.lat >= 20,
    "tropics": lambda rows: rows.lat.abs() <= 20,
    "land": lambda rows: rows.land == 1,
}
_EPOCH = datetime.date(1970, 1, 1)
_FAR = 1000


def pick(random, choices, chance=1.0):
    """Pick one of the choices with this chance, and else None."""
    return choices[random.integers(len(choices))] if random.random() < chance else None


@dataclass(frozen=True)
class Question:
    plain: dict  # These options need no second spelling.
    filter: Filter | None
    derived: tuple

    @classmethod
    def draw(cls, random, columns, *, skips_bad_rows, outcomes):
        """Draw a question for a table with these columns. `outcomes` is the path of their table, or None."""
        suited = [own for own in DERIVED if set(own.uses) <= set(columns)]
        derived = tuple(own for own in suited if random.random() < 0.2)
        plain = {
            "forecasts": MODELS,
            "outcome": "y",
            "time": pick(random, ["day", "day", "step"]),
            "by": pick(random, [[], ["site"], ["lead"], ["site", "lead"], CASE]),
            "lag": 3,
            "each": pick(random, ["team=home+away"], 0.2),
            "regions": pick(random, [["global", "northern"], ["tropics", "land"], ["northern"]], 0.3),
            "bad_rows": "skip" if skips_bad_rows else None,
            "paths": pick(random, [True, 3], 0.15),
        }
        for own in derived:
            plain |= dict(own.options)
        if "model" in columns:
            ids = [name for name in CASE if name not in plain["by"]]
            plain |= {"model": "model", "value": "p", "ids": ids, "forecasts": pick(random, [MODELS], 0.5)}
        if outcomes:
            time = "day" if plain["time"] == "day" else "step"
            plain |= {"outcomes": str(outcomes), "on": [time, "site", "station"]}
        return cls(plain, None, derived).with_other_rows(random, columns)

    def with_other_rows(self, random, columns):
        """Draw the filter, the limits and the window again."""
        limits = {"since": pick(random, [3, 12, 25], 0.25), "until": pick(random, [28, 30, 35], 0.2)}
        window = pick(random, [3, 7, 10, 20], 0.5)
        if self.plain["time"] == "day":
            limits = {name: step and str(START + datetime.timedelta(step)) for name, step in limits.items()}
            window = window and f"{window}d"
        condition = pick(random, [own for own in FILTERS if set(own.uses) <= set(columns)], 0.5)
        return replace(self, plain=self.plain | limits | {"window": window}, filter=condition)

    @property
    def options(self):
        written = {"derive": {own.name: own.sql for own in self.derived}}
        if self.filter:
            written |= {"filter": self.filter.sql, **dict(self.filter.options)}
        return {name: value for name, value in (self.plain | written).items() if value}

    @property
    def keys(self):
        added = [key for key, option in (("region", "regions"), ("team", "each")) if self.plain[option]]
        return [*added, *self.plain["by"]]

    # The steps by hand.

    def _as_number(self, time):
        return (datetime.date.fromisoformat(str(time)) - _EPOCH).days if self.plain["time"] == "day" else time

    def _chosen(self, rows):
        plain = self.plain
        for own in self.derived:
            rows = rows.assign(**{own.name: own.by_hand(rows)})
        rows = rows.assign(number=rows[plain["time"]].map(self._as_number))
        if self.filter:
            rows = rows[self.filter.by_hand(rows)]
        if plain["since"]:
            rows = rows[rows.number >= self._as_number(plain["since"])]
        if plain["until"]:
            rows = rows[rows.number <= self._as_number(plain["until"])]
        return rows

    def _with_added_keys(self, rows):
        if regions := self.plain["regions"]:
            rows = pd.concat(rows[_REGIONS[name](rows)].assign(region=name) for name in regions)
        if self.plain["each"]:
            away = rows[rows.away != rows.home]
            rows = pd.concat([rows.assign(team=rows.home), away.assign(team=away.away)])
        return rows.reset_index(drop=True)

    def _widened(self, rows):
        index = list(dict.fromkeys([*self.keys, *CASE, "day", "step", "number", self.plain["time"]]))
        cases = rows.drop_duplicates(index).drop(columns=["model", "p"])
        forecasts = rows.pivot(index=index, columns="model", values="p").reindex(columns=MODELS)
        return cases.merge(forecasts.reset_index(), on=index)

    def table_by_hand(self, tables):
        """Give the wide table of the rows that count, or None if the question must be refused."""
        rows = self._with_added_keys(self._chosen(tables["source"]))
        if rows.empty:
            return None
        if "model" in rows:
            rows = self._widened(rows)
        if "outcomes" in tables:
            on = self.plain["on"]
            rows = rows.merge(tables["outcomes"][[*on, "y"]], on=on, how="left")
        is_bad_outcome = rows.y.notna() & ~rows.y.isin([0, 1])
        rows = rows.assign(is_bad=is_bad_outcome | ((rows[MODELS] < 0) | (rows[MODELS] > 1)).any(axis=1))
        rows.loc[rows.is_bad, "y"] = np.nan
        counted = rows.is_bad
        if self.plain["window"] and rows.y.notna().any():
            length, latest = int(str(self.plain["window"]).rstrip("d")), rows.number[rows.y.notna()].max()
            is_stray = (rows.number > latest + _FAR) & (rows.number.nunique() > 9)
            rows = rows[rows.number >= (latest // length - 1) * length]
            counted = rows.is_bad & ~is_stray
        if counted.sum() > 0.01 * len(rows):
            return None
        rows.loc[rows.is_bad, MODELS] = np.nan
        return rows[[*self.keys, self.plain["time"], "y", *MODELS, "is_bad"]]

    def losses_by_hand(self, table):
        """Give the rows, rounds and mean Brier losses of each group and pair."""
        found = []
        for a, b in itertools.combinations(MODELS, 2):
            rows = table.dropna(subset=["y", a, b])
            rows = rows.assign(
                model_a=a, model_b=b, loss_a=(rows[a] - rows.y) ** 2, loss_b=(rows[b] - rows.y) ** 2
            )
            found.append(rows)
        keys, means = [*self.keys, "model_a", "model_b"], {own: (own, "mean") for own in ("loss_a", "loss_b")}
        rounds = pd.concat(found).groupby([*keys, self.plain["time"]]).agg(rows=("y", "size"), **means)
        return rounds.groupby(keys).agg(rows=("rows", "sum"), rounds=("rows", "size"), **means).reset_index()
