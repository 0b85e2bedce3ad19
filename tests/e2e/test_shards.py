from shm_daemon.cli.main import main
from shm_daemon.config.shards import shard_of
from tests.support.brokers import LocalBroker
from tests.support.consumer import OUTPUT, Consumer
from tests.support.site import Site
from tests.support.waiting import wait_for

NAMES = [next(name for name in "ABCDEFGH" if shard_of(name, 2).number == number) for number in (1, 2)]
TOPICS = (*OUTPUT, "shm/test/status/+")
# Below the simulated force, so that each cable has an open alert.
ALERTS = {"force_high_kn": 3000, "no_data_s": 1000}


def start_shards(start, site, consumer):
    shards = [start("run", "-c", site.path, "--shard", f"{number}/2") for number in (1, 2)]
    for number in (1, 2):
        online = {"state": "online", "shard": f"{number}/2"}
        wait_for(lambda: online in consumer.bodies("status"), f"shard {number}")  # noqa: B023
    return shards


def stop(*daemons):
    for daemon in daemons:
        daemon.process.terminate()
    assert [daemon.wait() for daemon in daemons] == [0] * len(daemons)


def published(site, consumer):
    site.send(consumer)
    for name in NAMES:
        wait_for(lambda: any(force["t"] >= site.now - 10 for force in consumer.forces(name)), "a force")  # noqa: B023
        consumer.wait_for_alert(name, "force_high")
    forces = [[force for force in consumer.forces(name) if force["t"] <= site.now - 10] for name in NAMES]
    return forces, [consumer.alerts(name, "force_high")[0] for name in NAMES]


def test_two_shards_publish_what_one_daemon_would_and_take_over_from_it(tmp_path, broker, start, capsys):
    keys = {"stored": True, "alerts": ALERTS, "window": {"length_s": 60, "hop_s": 10}}
    (tmp_path / "apart").mkdir()
    with LocalBroker(tmp_path / "apart") as other, Consumer(other, TOPICS) as consumer:
        site = Site(tmp_path / "apart", other, NAMES, **keys)
        shards = start_shards(start, site, consumer)
        of_shards = published(site, consumer)
        stop(*shards)

    site = Site(tmp_path, broker, NAMES, **keys)
    with Consumer(broker, TOPICS) as consumer:
        whole = start("run", "-c", site.path)
        consumer.wait_for_state("online")
        forces, alerts = published(site, consumer)
        assert (forces, alerts) == of_shards
        assert all(len(each) == 3 and each[-1]["quality"] == "good" for each in forces)
        stop(whole)

        def acknowledge(name):
            return main(["acknowledge", "-c", str(site.path), "--cable", name, "--rule", "force_high"])

        first, second = start_shards(start, site, consumer)
        for name, alert in zip(NAMES, alerts, strict=True):
            assert acknowledge(name) == 0
            consumer.wait_for_alert(name, "force_high", id=alert["id"], state="firing", acknowledged=True)
        assert acknowledge("nowhere") == 2

        second.process.kill()
        wait_for(lambda: consumer.bodies("status/2")[-1]["state"] == "offline", "the last will")
        second.wait()
        assert consumer.bodies("status/1")[-1]["state"] == "online"
        assert acknowledge(NAMES[1]) == 1
        assert "belongs to shard 2/2" in capsys.readouterr().err
        stop(first)
        assert all(message.payload for message in consumer.messages)
        assert {alert["state"] for alert in consumer.bodies("alerts")} == {"firing"}


def test_a_shard_without_cables_stays_up_and_has_its_own_site_alerts(tmp_path, broker, start):
    site = Site(tmp_path, broker, NAMES[:1], stored=True)
    (site.state / "shard-2").mkdir(parents=True)
    (site.state / "shard-2" / "store.sqlite").write_bytes(b"not a database" * 100)
    with Consumer(broker, TOPICS) as consumer:
        shard = start("run", "-c", site.path, "--shard", "2/2")
        (alert, *_) = wait_for(lambda: consumer.alerts("", "store_damaged.2"), "the shard's alert")
        assert (alert["rule"], alert["cable"], alert["shard"]) == ("store_damaged", None, "2/2")
        consumer.wait_for_state("online")
        stop(shard)
