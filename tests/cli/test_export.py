import csv
import sqlite3
from contextlib import closing

import pytest

from shm_daemon.cli.main import main
from shm_daemon.store.database import FILE_NAME, Database
from shm_daemon.store.export import cell
from shm_daemon.store.records import Changes
from tests.support.brokers import LocalBroker
from tests.support.commands import cable, write_config
from tests.support.longterm import compensated, modal, totals, trend, write
from tests.support.web import T, reading

FORMULA = '=HYPERLINK("x";"y")'
HOURS = 4


@pytest.fixture
def export(tmp_path, capsys):
    """A's first two hours are in the whole site's store, and its last two in a shard's."""

    def run(*options):
        status = main(["export", "-c", str(path), *map(str, options)])
        printed = capsys.readouterr()
        return status, list(csv.DictReader(printed.out.splitlines())), printed.err

    minutes = [reading("A", T + 60 * n, [4000, float("nan"), 4000 + n], dt=20) for n in range(60 * HOURS)]
    others = [reading(FORMULA, T, [1.0]), reading("removed", T, [2.0])]
    for folder, readings in (("state", minutes[:120] + others), ("state/shard-2", minutes[120:])):
        with closing(Database(tmp_path / folder)) as database:
            database.write(Changes(forces=readings), 1e9)
    path = write_config(tmp_path, LocalBroker(tmp_path), cable("A"), cable(FORMULA), state_dir="state")
    return run


@pytest.mark.parametrize(("step", "count"), [("series", 720), ("result", 240), ("minute", 240), ("hour", HOURS)])
def test_each_step_joins_the_shards_in_order(export, step, count):
    status, rows, notes = export("--cable", "A", "--step", step)
    times = [float(row["t"]) for row in rows]
    assert status == 0 and len(times) == count and times == sorted(set(times))
    assert float(rows[-1].get("max_kn") or rows[-1]["force_kn"]) == 4239
    assert "not running" in notes and "coarser" not in notes


def test_a_range_holds_its_start_and_not_its_end(export):
    _, rows, _ = export("--cable", "A", "--step", "series", "--from", "2026-05-27T03:00+02:00", "--to", T + 3660)
    assert [list(row.values()) for row in rows] == [
        ["2026-05-27T01:00:00.000Z", "1779843600.000", "A", "4000", "good"],
        ["2026-05-27T01:00:20.000Z", "1779843620.000", "A", "", "none"],
        ["2026-05-27T01:00:40.000Z", "1779843640.000", "A", "4060", "good"],
    ]


def test_it_has_every_configured_cable_and_on_request_a_removed_one(export):
    assert {row["cable"] for row in export()[1]} == {"A", f"'{FORMULA}"}
    assert [row["force_kn"] for row in export("--cable", "removed")[1]] == ["2"]


def test_it_says_when_retention_has_taken_the_start(export, tmp_path):
    with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as db, db:
        db.execute("DELETE FROM results WHERE t < ?", (T + 5400,))
    assert "before 2026-05-27T01:30:00.000Z, only a coarser --step" in export("--cable", "A")[2]


@pytest.mark.parametrize(
    ("history", "last"),
    [
        ("compensation", {"temperature_c": "-3", "compensated_force_kn": "4010", "compensation": "active"}),
        ("trend", {"level_kn": "3990", "reference_utc": "2026-05-27T00:00:00.000Z", "drift_percent": "-0.5"}),
        ("fatigue", {"cycles": "123456789.5", "damage": "0.1234567895", "bandwidth_hz": "0.3"}),
        ("histogram", {"from_mpa": "10", "to_mpa": "12.5", "cycles": "123456789.5"}),
        ("modes", {"mode": "2", "frequency_hz": "1.02", "reference_hz": "1", "sensor": "right", "amplitude": "0.5"}),
    ],
)
@pytest.mark.parametrize(("step", "t"), [("result", T + 90_060), ("hour", T + 90_000), ("day", T + 86_400)])
def test_each_long_term_history_has_its_columns(export, tmp_path, history, last, step, t):
    for folder, end in (("state", T + 20_060), ("state/shard-2", T + 90_060)):
        events = [trend(end, 3990, reference_t=T, drift_percent=-0.5), totals(end, T, 123456789.5), modal(end, 0.51)]
        write(tmp_path / folder, events=events, forces=[compensated(end - 60, 4010, -3)])
    status, rows, _ = export("--history", history, "--step", step, "--cable", "deck" if history == "modes" else "A")
    assert status == 0 and len(rows) == (8 if history == "modes" else 2) and float(rows[-1]["t"]) == t
    assert last.items() <= rows[-1].items() and None not in (*rows[-1], *rows[-1].values())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--cable", "a"), "did you mean 'A'"),
        (("--history", "trend", "--step", "minute"), "choose from 'result', 'hour', 'day'"),
        (("--history", "modes", "--cable", "A"), "structures alone"),
        (("--from", "2026"), "must be a time"),
        (("--from", T, "--to", T), "before"),
    ],
)
def test_a_mistake_is_exit_2_with_no_output(export, options, cause):
    status, rows, notes = export(*options)
    assert (status, rows) == (2, []) and cause in notes


@pytest.mark.parametrize(
    ("text", "safe"),
    [("-1+1", "'-1+1"), ("@a", "'@a"), ("＝1", "'＝1"), ("a;=1", "a;'=1"), ('a, "+1', "a,' \"+1"), ("S-12", "S-12")],
)
def test_no_text_can_start_a_formula(text, safe):
    assert cell(text) == safe
