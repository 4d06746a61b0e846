"""The choice of a route, as a table of cases. It needs neither Java nor pyspark."""

import itertools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from savi_spark.engines.computing import Misfit
from savi_spark.routing.choice import ROUTES, Facts, NoRouteError, Route, choose_route

COSTLY = ("executors_reach_files", "sql_can_sum", "rounds_are_large")
FRAME = {"is_cluster": True, "pairs": 3}
FILES = FRAME | {"splits": 8, "file_bytes": 10**9, "cores": 8, "executors_reach_files": True}
FEW_FILES = FILES | {"splits": 1, "file_bytes": 42_000_000}
SUMMABLE = FRAME | {"sql_can_sum": True, "rounds_are_large": True}
NIGHT = FRAME | {"has_stored_states": True}
DISORDER, GROUPS, SUMS, DOUBTS = Misfit
CASES = [
    ({}, {}, "rows/stream"),
    ({"has_stored_states": True, "has_paths": True}, {}, "rows/stream"),
    ({}, {"rows/stream": DISORDER}, "rows/sort"),
    ({"cells_a_round": 7}, {}, "rows/stream"),
    ({"cells_a_round": 8}, {}, "grid_sums/stream"),
    ({"cells_a_round": 8}, {"grid_sums/stream": DISORDER}, "grid_sums/sort"),
    (FRAME | {"cells_a_round": 8}, {}, "grid_sums/shuffle"),
    (NIGHT | {"cells_a_round": 8}, {}, "grid_sums/shuffle"),
    (FRAME | {"cells_a_round": 7}, {}, "rows/shuffle"),
    (FEW_FILES, {}, "files/driver"),
    (FEW_FILES | {"executors_reach_files": False, "cores": None}, {}, "files/driver"),
    (FEW_FILES | {"pairs": 4}, {}, "files/shares"),
    (FEW_FILES | {"has_paths": True}, {}, "files/shares"),
    (FEW_FILES, {"files/driver": GROUPS}, "files/shares"),
    (FEW_FILES, {"files/driver": GROUPS, "files/shares": GROUPS}, "files/shuffle"),
    (FEW_FILES, {"files/driver": DISORDER}, "files/shuffle"),
    (FILES, {}, "files/shares"),
    (FILES, {"files/shares": DISORDER}, "files/shuffle"),
    (FILES | {"cores": 9}, {}, "files/shuffle"),
    (FILES | {"cores": None}, {}, "files/shuffle"),
    (FILES | {"splits": 101}, {}, "files/shuffle"),
    (FILES | SUMMABLE, {}, "files/shuffle"),
    (FILES | {"executors_reach_files": False}, {}, "rows/shuffle"),
    (FRAME, {}, "rows/shuffle"),
    (SUMMABLE, {}, "sql_sums/driver"),
    (SUMMABLE | {"sql_can_sum": False}, {}, "rows/shuffle"),
    (SUMMABLE | {"rounds_are_large": False}, {}, "rows/shuffle"),
    (SUMMABLE | {"has_paths": True}, {}, "sql_sums/shuffle"),
    (SUMMABLE, {"sql_sums/driver": SUMS}, "sql_sums/shuffle"),
    (SUMMABLE, {"sql_sums/driver": GROUPS}, "sql_sums/shuffle"),
    (SUMMABLE, {"sql_sums/driver": DOUBTS}, "rows/shuffle"),
    (NIGHT | SUMMABLE, {}, "rows/shuffle"),
    (NIGHT | {"local_bytes": 0}, {}, "rows/driver"),
    (NIGHT | {"local_bytes": 42_000_000}, {}, "rows/driver"),
    (NIGHT | {"local_bytes": 43_000_000}, {}, "rows/shuffle"),
    (NIGHT | {"local_bytes": 1000, "has_paths": True}, {}, "rows/shuffle"),
]


def facts_of(given, misfits=(), asked=None):
    def answer(name):
        if asked is not None:
            asked.add(name)
        return given.get(name, False)

    costly = {name: lambda name=name: answer(name) for name in COSTLY}
    return Facts(**given | costly, misfits={Route(name): misfit for name, misfit in dict(misfits).items()})


@pytest.mark.parametrize(("given", "misfits", "expected"), CASES)
def test_the_facts_choose_the_route(given, misfits, expected):
    assert choose_route(facts_of(given, misfits)) == expected


def test_the_cases_and_the_manual_have_every_route():
    assert {expected for *_, expected in CASES} == set(ROUTES)
    manual = (Path(__file__).parents[2] / "docs/clusters.md").read_text()
    assert [route for route in ROUTES if f"`{route}`" not in manual] == []


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, set()),
        (FEW_FILES, set()),
        (NIGHT | SUMMABLE, set()),
        (FRAME | {"cells_a_round": 8}, set()),
        (FRAME, {"sql_can_sum"}),
        (SUMMABLE, {"sql_can_sum", "rounds_are_large"}),
        (FILES, {"executors_reach_files", "rounds_are_large"}),
        (FILES | {"cores": 64}, {"executors_reach_files"}),
    ],
)
def test_a_costly_fact_is_asked_for_only_where_it_matters(given, expected):
    choose_route(facts_of(given, asked=(asked := set())))
    assert asked == expected


def test_whatever_misfits_come_up_a_route_is_left_that_has_none():
    possible = {
        "grid_sums/stream": [DISORDER],
        "rows/stream": [DISORDER],
        "files/driver": [DISORDER, GROUPS],
        "files/shares": [DISORDER, GROUPS],
        "sql_sums/driver": [GROUPS, SUMS, DOUBTS],
        "sql_sums/shuffle": [DOUBTS],
        "rows/driver": [DISORDER],
    }

    def follow(facts):
        route = choose_route(facts)
        assert route not in facts.misfits
        for misfit in possible.get(route, ()):
            follow(replace(facts, misfits={**facts.misfits, route: misfit}))

    for (first, *_), (second, *_) in itertools.product(CASES, repeat=2):
        follow(facts_of(first | second))


def test_a_forced_route_need_not_pay_but_must_be_able_to_serve():
    assert choose_route(facts_of(FILES), ["files/driver"]) == "files/driver"
    assert choose_route(facts_of(FILES), ["files/driver", "rows/shuffle"]) == "rows/shuffle"
    for given, route in ((FRAME, "files/shares"), ({}, "rows/shuffle"), (NIGHT, "rows/driver")):
        with pytest.raises(NoRouteError, match=route):
            choose_route(facts_of(given), [Route(route)])


def test_the_choice_does_not_load_pyspark():
    code = "import sys; sys.modules['pyspark'] = None; from savi_spark.routing.choice import *;"
    code += "print(choose_route(Facts(is_cluster=True)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "rows/shuffle\n"
