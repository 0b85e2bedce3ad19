import sqlite3
from contextlib import closing
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.config.site import Config
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store import measures, reader, schema, views
from shm_daemon.store.database import Database, open_for_reading
from shm_daemon.store.records import Changes
from shm_daemon.worker.protocol import Assignment
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.commands import cable
from tests.support.longterm import trend, write

# Dumps of what each release wrote. They are never edited.
SAMPLES = [Path(__file__).with_name(f"format_{number + 1}.sql") for number in range(len(schema.MIGRATIONS))]


def layout(db):
    return sorted(db.execute("SELECT name, sql FROM sqlite_master"))


def load(sample, folder):
    with closing(sqlite3.connect(folder / "store.sqlite")) as db:
        db.executescript(sample.read_text())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_every_released_format_opens_with_all_that_it_holds(tmp_path, sample):
    load(sample, tmp_path)
    with closing(Database(tmp_path)) as store:
        recalled = store.recall()
        store.write(Changes(), 1e9, check=True)
    (low,) = [each.alert for each in recalled.retained.values() if each.alert and each.cable]
    assert (low.cable, low.rule, low.state) == ("S1", "force_low", "firing")
    assert low.retained in [entry.message for entry in recalled.urgent]

    runtime = WorkerRuntime()
    limits = {"force_low_kn": 5000, "force_change_percent": 5}
    config = Config.model_validate({"site": "test", "cables": [cable("S1", sensors=1, alerts=limits)]})
    report = runtime.carry_out(Assignment(config, recalled.snapshots))
    assert (report.faults, report.snapshots[0].episodes) == ({}, {low.id})

    cache = StateCache(Outbox(FaultCounts()), keeps_history=False)
    cache.resume(recalled)
    inhibitor = GatewayInhibitor(cache, SiteAlerts("test", cache))
    inhibitor.restore(0.0)
    inhibitor.tick(10.0, connected=True)
    assert [(alert.rule, alert.value) for alert in cache.open_alerts(None)] == [("gateway_silent", 3)]

    with closing(open_for_reading(tmp_path)) as db, closing(sqlite3.connect(":memory:")) as new:
        last = list(reader.results(db, "S1", 0, 2e9))[-1]
        assert np.frombuffer(last.series_kn, "<f4") == pytest.approx(4000, rel=0.1)
        assert [day.mean_kn for day in reader.rollups(db, "S1", 86400, 0, 2e9)] == pytest.approx([4000], rel=0.1)
        assert db.execute("SELECT count(critical) FROM episodes WHERE rule = 'force_low'").fetchone() == (1,)
        schema.migrate(new)
        assert layout(db) == layout(new)


def test_format_1_is_read_as_it_is_until_the_first_write(tmp_path):
    load(SAMPLES[0], tmp_path)
    before = (tmp_path / "store.sqlite").read_bytes()
    with closing(Database(tmp_path)) as store:
        assert "S1" in store.recall().snapshots
    with closing(open_for_reading(tmp_path)) as db:
        assert views.measures(db, measures.TrendMeasure, "S1", reader.EACH, 0, 2e9) == []
        assert reader.latest(db, measures.TrendMeasure, "S1") is None
    assert (tmp_path / "store.sqlite").read_bytes() == before
    write(tmp_path, events=[event := trend(1.8e9, cable="S1")])
    with closing(open_for_reading(tmp_path)) as db:
        assert reader.latest(db, measures.TrendMeasure, "S1").event("S1") == event


def test_the_measures_of_format_2_keep_their_meaning(tmp_path):
    load(SAMPLES[1], tmp_path)
    with closing(open_for_reading(tmp_path)) as db:
        level, force, count, structure, mode = (
            reader.latest(db, kind, name)
            for kind, name in zip(measures.Measure.__subclasses__(), ["S1"] * 3 + ["deck"] * 2, strict=True)
        )
    assert astuple(level.event("S1"))[2:] == (600, 3990, "active", 12.5, 4005, -6, 4020, 10, 1779136200, -0.37, 0.1)
    assert (force.state, force.temperature_c.value, force.force_kn.value) == ("active", 12.5, 4010)
    assert (count.cycles, count.histogram[7][::2], count.noise_mpa, count.bandwidth_hz) == (357.5, (10, 30.5), 2, 0.3)
    assert (structure.known_s, structure.degraded_s) == (60, 0)
    assert (mode.number, mode.frequency_hz.value, mode.reference_hz, mode.amplitudes["right"].value) == (
        2,
        1.02,
        1,
        0.5,
    )


def test_a_migration_is_all_or_nothing(request):
    db = sqlite3.connect(":memory:", isolation_level=None)
    request.addfinalizer(db.close)
    schema.migrate(db)
    db.execute("INSERT INTO cables (id) VALUES ('S1')")
    before, step = layout(db), "ALTER TABLE cables ADD COLUMN note TEXT;\nUPDATE cables SET note = id"
    with pytest.raises(sqlite3.OperationalError):
        schema.migrate(db, (*schema.MIGRATIONS, step, "nonsense"))
    assert (layout(db), schema.format_of(db)) == (before, len(schema.MIGRATIONS))
    schema.migrate(db, (*schema.MIGRATIONS, step))
    assert db.execute("SELECT note FROM cables").fetchall() == [("S1",)]
    with pytest.raises(schema.NewerFormatError):
        schema.migrate(db)
