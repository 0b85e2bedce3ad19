import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.config.model import Config
from shm_daemon.service.batches import Assignment
from shm_daemon.service.ledger import Ledger
from shm_daemon.service.outbox import Outbox
from shm_daemon.service.silences import Silences
from shm_daemon.service.site_alerts import SiteAlerts
from shm_daemon.service.station import Station
from shm_daemon.service.status import Faults
from shm_daemon.service.store import history, schema
from shm_daemon.service.store.database import Database, open_for_reading
from shm_daemon.service.store.records import Changes
from tests.support.commands import cable

# Dumps of what each release wrote. They are never edited.
SAMPLES = [Path(__file__).with_name(f"format_{number + 1}.sql") for number in range(len(schema.STEPS))]


def layout(db):
    return sorted(db.execute("SELECT name, sql FROM sqlite_master"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_every_released_format_opens_with_all_that_it_holds(tmp_path, sample):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as db:
        db.executescript(sample.read_text())
    with closing(Database(tmp_path)) as store:
        recalled = store.recall()
        store.write(Changes(), 1e9, check=True)
    (low,) = [each.alert for each in recalled.retained.values() if each.alert and each.cable]
    assert (low.cable, low.rule, low.state) == ("S1", "force_low", "firing")
    assert low.retained in [letter.message for letter in recalled.urgent]

    station = Station()
    limits = {"force_low_kn": 5000, "force_change_percent": 5}
    config = Config.model_validate({"site": "test", "cables": [cable("S1", sensors=1, alerts=limits)]})
    report = station.carry_out(Assignment(config, recalled.snapshots))
    assert (report.faults, report.snapshots[0].episodes) == ({}, {low.id})

    ledger = Ledger(Outbox(Faults()), keeps_history=False)
    ledger.resume(recalled)
    silences = Silences(ledger, SiteAlerts("test", ledger))
    silences.restore(0.0)
    silences.tick(10.0, connected=True)
    assert [(alert.rule, alert.value) for alert in ledger.open_alerts(None)] == [("gateway_silent", 3)]

    with closing(open_for_reading(tmp_path)) as db, closing(sqlite3.connect(":memory:")) as new:
        last = list(history.results(db, "S1", 0, 2e9))[-1]
        assert np.frombuffer(last.series_kn, "<f4") == pytest.approx(4000, rel=0.1)
        assert [day.mean_kn for day in history.rollups(db, "S1", 86400, 0, 2e9)] == pytest.approx([4000], rel=0.1)
        schema.migrate(new)
        assert layout(db) == layout(new)


def test_a_migration_is_all_or_nothing():
    db = sqlite3.connect(":memory:", isolation_level=None)
    schema.migrate(db)
    db.execute("INSERT INTO cables (id) VALUES ('S1')")
    before, step = layout(db), "ALTER TABLE cables ADD COLUMN note TEXT;\nUPDATE cables SET note = id"
    with pytest.raises(sqlite3.OperationalError):
        schema.migrate(db, (*schema.STEPS, step, "nonsense"))
    assert (layout(db), schema.format_of(db)) == (before, len(schema.STEPS))
    schema.migrate(db, (*schema.STEPS, step))
    assert db.execute("SELECT note FROM cables").fetchall() == [("S1",)]
    with pytest.raises(schema.NewerFormatError):
        schema.migrate(db)
