import math
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from shm_daemon.store.database import Database, InUseError, LostError
from shm_daemon.store.records import Changes, CommandRecord
from shm_daemon.store.schema import NewerFormatError
from tests.support.longterm import reading, trend

STATE = Changes(snapshots={"S1": "{}"})
MAX_BYTES = 1e9


@pytest.fixture
def store(tmp_path):
    with closing(Database(tmp_path / "a ?#% folder")) as database:
        database.write(STATE, MAX_BYTES)
        database.close()
        yield database


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def overwrite(path, offset, size):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * size)


def execute(path, sql):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(sql).fetchall()


def spoil_history(path):
    ((page,),) = execute(path, "SELECT rootpage FROM sqlite_master WHERE name = 'results'")
    overwrite(path, (page - 1) * 4096, 4096)


DAMAGE = {
    "header": lambda path: overwrite(path, 0, 100),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:9000]),
    "history": spoil_history,
    "table": lambda path: execute(path, "DROP TABLE outbox"),
    "foreign": lambda path: execute(path, "PRAGMA application_id = 7"),
    "alert": lambda path: execute(path, "INSERT INTO retained VALUES ('t', 'S1', NULL, '{')"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_set_aside_as_it_is(store, kind):
    DAMAGE[kind](store.path)
    damaged = store.path.read_bytes()
    with pytest.raises(LostError, match="set aside") as lost:
        store.recall()
    assert lost.value.recalled.snapshots == (STATE.snapshots if kind == "history" else {})
    store.write(STATE, MAX_BYTES, check=True)
    assert [path.read_bytes() for path in store.path.parent.glob("damaged-*.sqlite")] == [damaged]


def test_damage_under_an_open_store_is_found_and_no_earlier_file_is_replaced(store):
    for count in (1, 2):
        store.close()
        store.write(Changes(), MAX_BYTES)
        overwrite(store.path, 8192, 20_000)
        with pytest.raises(LostError, match="set aside"):
            store.write(STATE, MAX_BYTES, check=True)
        store.write(STATE, MAX_BYTES, check=True)
        assert len(list(store.path.parent.glob("damaged-*.sqlite"))) == count


def test_a_folder_that_is_removed_is_made_and_locked_anew(store):
    store.write(STATE, MAX_BYTES)
    shutil.rmtree(store.path.parent)
    with pytest.raises(LostError, match="removed"):
        store.write(STATE, MAX_BYTES)
    store.write(STATE, MAX_BYTES)
    with pytest.raises(InUseError):
        Database(store.path.parent).recall()
    store.close()
    assert store.recall().snapshots == STATE.snapshots


@pytest.mark.parametrize("crashed", [False, True])
def test_a_later_format_is_refused_untouched(store, tmp_path, crashed):
    with closing(sqlite3.connect(store.path)) as db:
        db.execute("PRAGMA user_version = 999")
        copy = shutil.copytree(store.path.parent, tmp_path / "crashed")
    folder = copy if crashed else store.path.parent
    before = contents(folder)
    with closing(Database(folder)) as later, pytest.raises(NewerFormatError, match="format 999"):
        later.recall()
    assert contents(folder) == before


T = 1.8e9
SOUND = reading("bad", T, [1])
UNWRITABLE = {
    "no time": {"forces": [replace(SOUND, t=math.nan)]},
    "endless time": {"forces": [replace(SOUND, t=1e300)]},
    "no mean": {"forces": [replace(SOUND, minutes=(replace(SOUND.minutes[0], mean_kn=math.nan),))]},
    "unreadable": {"events": [replace(trend(T), compensation="unheard of")]},
    "no text": {"commands": [CommandRecord(T, "0", "\udc80", "shelve", None, None, False, "")]},
    "state": {"site": {"key": "\udc80"}},
}


@pytest.mark.parametrize("kind", UNWRITABLE)
def test_a_record_that_cannot_be_written_is_left_out_alone(store, kind, caplog):
    bad = dict(UNWRITABLE[kind])
    readings = [reading("A", T + 60 * n, [1]) for n in range(5)]
    readings[2:2] = bad.pop("forces", [])
    store.write(Changes(snapshots={"S2": "{}"}, forces=readings, **bad), MAX_BYTES)
    store.write(Changes(events=[trend(T + 600)]), MAX_BYTES, check=True)
    assert execute(store.path, "SELECT count(*) FROM results") == [(5,)]
    assert execute(store.path, "SELECT cable FROM snapshots ORDER BY 1") == [("S1",), ("S2",)]
    assert len(caplog.records) == 1 and "cannot be stored" in caplog.text


def test_a_write_that_fails_halfway_leaves_nothing(store):
    execute(store.path, "CREATE TRIGGER no BEFORE INSERT ON snapshots BEGIN SELECT raise(FAIL, 'no'); END")
    with pytest.raises(sqlite3.Error):
        store.write(Changes(site={"name": "a"}, snapshots={"S2": "{}"}), MAX_BYTES)
    assert store.recall().site == {}
