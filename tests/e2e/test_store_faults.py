"""The real daemon on a disk that fails it."""

import resource
import shutil
import sqlite3
from contextlib import closing

from tests.support.site import FORCE_KN, Site, needs_proc
from tests.support.waiting import wait_for


@needs_proc
def test_monitoring_goes_on_through_a_damaged_file_and_a_disk_that_takes_nothing(tmp_path, broker, consumer, start):
    site = Site(tmp_path, broker, stored=True, alerts={"force_low_kn": 2 * FORCE_KN, "no_data_s": 600})
    site.state.mkdir()
    (site.state / "store.sqlite").write_bytes(b"not a database" * 1000)
    daemon = start("run", "-c", site.path)
    assert consumer.wait_for_alert("", "store_damaged")["cable"] is None
    assert "damaged" in consumer.wait_for_alert("C", "state_lost")["message"]
    assert [path.read_bytes() for path in site.state.glob("damaged-*.sqlite")] == [b"not a database" * 1000]

    consumer.wait_for_state("online")
    usual = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4000, usual[1]))
    site.send(consumer)
    failure = consumer.wait_for_alert("", "store_failed")
    low = consumer.wait_for_alert("C", "force_low")
    site.expect_force(consumer)

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, usual)
    consumer.wait_for_alert("", "store_failed", id=failure["id"], state="resolved")
    assert (low["id"],) in site.query("SELECT id FROM episodes")
    assert site.query("SELECT min(t) FROM results")[0][0] <= consumer.forces("C")[0]["t"] + 1e-3


def test_a_store_that_turns_up_late_is_taken_up_and_a_later_format_refused(tmp_path, broker, consumer, start):
    site = Site(tmp_path, broker, stored=True, sensors=1, alerts={"no_data_s": 0.1})
    daemon = start("run", "-c", site.path)
    silence = consumer.wait_for_alert("C", "no_data")
    daemon.process.terminate()
    daemon.wait()

    away = shutil.move(site.state, tmp_path / "away")
    site.state.write_text("a file in the folder's place")
    site.configure({**site.cables[0], "alerts": {}})
    daemon = start("run", "-c", site.path)
    failure = consumer.wait_for_alert("", "store_failed")
    (tmp_path / "link").symlink_to(away)
    (tmp_path / "link").replace(site.state)
    wait_for(lambda: "online at" in daemon.stderr.partition("starting again")[2], "the new start")
    consumer.wait_for_alert("", "store_failed", id=failure["id"], state="resolved")
    site.send(consumer, 3)
    assert "data are back" in consumer.wait_for_alert("C", "no_data", id=silence["id"], state="resolved")["message"]
    daemon.process.terminate()
    assert daemon.wait() == 0

    with closing(sqlite3.connect(site.state / "store.sqlite")) as db:
        db.execute("PRAGMA user_version = 999")
    daemon = start("run", "-c", site.path)
    assert daemon.wait() == 2
    assert "the store has format 999" in daemon.stderr
