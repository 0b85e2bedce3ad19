"""``simulate`` and ``replay``, heard by a plain client."""

import json
import re

import numpy as np
import pytest

from shm_daemon.cli.main import main
from tests.support.brokers import LocalBroker
from tests.support.commands import cable, structure, write_config
from tests.support.consumer import Consumer
from tests.support.waiting import wait_for

SENSORS = ("shm/test/sensors/+",)


def blocks(listener, sensor):
    return listener.bodies(f"sensors/{sensor}")


def write_record(folder, seconds=2.5, rate_hz=50, start=0):
    """The second sample of column y is lost."""
    path = folder / "record.csv"
    rows = [f"{start + n / rate_hz:.6f},{np.sin(n):.4f},{np.cos(n):.4f}" for n in range(round(seconds * rate_hz))]
    rows[1] = rows[1].rpartition(",")[0] + ","
    path.write_text("\n".join(["time_s,x,y", *rows]))
    return path


def test_replay_delivers_every_sample_to_the_sensors_in_order(tmp_path, broker):
    record = write_record(tmp_path, seconds=400.5, start=1_780_000_000)
    config = write_config(tmp_path, broker, cable("other"), cable("C"))
    with Consumer(broker, SENSORS) as listener:
        assert main(f"replay {record} -c {config} --cable C --columns y,x --speed 1e6".split()) == 0
        wait_for(lambda: len(listener.messages) == 802, "every block")
    first, second = blocks(listener, "C-a"), blocks(listener, "C-b")
    assert [block["t"] - 1_780_000_000 for block in first] == pytest.approx(range(401), abs=1e-4)
    assert [len(block["samples"]) for block in second] == [50] * 400 + [25]
    assert first[0]["samples"][:2] == [1.0, None]
    heard = np.concatenate([block["samples"] for block in second])
    np.testing.assert_allclose(heard, np.sin(np.arange(len(heard))), atol=1e-4)


def test_replay_dates_blocks_by_the_rate_that_whole_seconds_show(tmp_path, broker):
    record = tmp_path / "record.txt"
    rows = (f"17:08:{int(0.4 + n / 117.2):02d},{np.sin(n):.4f}" for n in range(50 * 117))
    record.write_text("\n".join(["Time,X", *rows]))
    config = write_config(tmp_path, broker, cable("C", sensors=1, rate_hz=117))
    with Consumer(broker, SENSORS) as listener:
        assert main(f"replay {record} -c {config} --cable C --speed 1e6".split()) == 0
        wait_for(lambda: len(listener.messages) == 50, "every block")
    assert 117 / np.diff([block["t"] for block in blocks(listener, "C-a")]) == pytest.approx(117.2, rel=2e-4)


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"sensors": 1}, "--cable S12", "2 column(s) ('x', 'y') for the 1 sensor(s)"),
        ({}, "--cable S12 --columns x", "1 column(s) ('x') for the 2 sensor(s)"),
        ({"rate_hz": 50.5}, "--cable S12", "sampled at 50 Hz, but sensor 'S12-a' has rate_hz: 50.5"),
        ({}, "--cable s12", "did you mean 'S12'?"),
        ({}, "--cable S12 --speed 0", "--speed: must be a positive number"),
        ({}, "--cable S12 --speed nan", "--speed: must be a positive number"),
    ],
)
def test_replay_refuses_what_does_not_fit(tmp_path, capsys, keys, options, cause):
    config = write_config(tmp_path, LocalBroker(tmp_path), cable("S12", **keys))
    assert main(f"replay {write_record(tmp_path)} -c {config} {options}".split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("command", ["simulate", "replay {record} --cable C"])
def test_an_absent_broker_is_one_clear_line(tmp_path, start, command):
    absent = LocalBroker(tmp_path)
    config = write_config(tmp_path, absent, cable("C"))
    publisher = start(*command.format(record=write_record(tmp_path)).split(), "-c", config)
    assert publisher.wait() == 1
    assert publisher.stderr == f"cannot connect to the broker at 127.0.0.1:{absent.config.port}: Connection refused\n"


def test_replay_fails_when_the_broker_goes_away(tmp_path, broker, start):
    config = write_config(tmp_path, broker, cable("C"))
    with Consumer(broker, SENSORS) as listener:
        replay = start("replay", write_record(tmp_path, seconds=600), "-c", config, "--cable", "C")
        wait_for(lambda: listener.messages, "a block")
    broker.stop()
    assert replay.wait() == 1
    assert "lost the connection" in replay.stderr


def test_simulate_publishes_each_sensor_on_its_topic_until_the_time_is_up(tmp_path, broker, start):
    sensors = [{"id": "C-a", "rate_hz": 50}, {"id": "C-b", "rate_hz": 20, "topic": "node/7"}]
    config = write_config(tmp_path, broker, {**cable("C", design_force_kn=4100), "sensors": sensors})
    with Consumer(broker, (*SENSORS, "node/7", "end")) as listener:
        simulate = start("simulate", "-c", config, "--speed", 100, "--seconds", 20, "--seed", 5)
        assert simulate.wait() == 0
        listener.publish("end", b"")
        wait_for(lambda: any(message.topic == "end" for message in listener.messages), "every block")
    assert "C: 4100 kN" in simulate.stdout
    for topic, rate_hz in (("shm/test/sensors/C-a", 50), ("node/7", 20)):
        heard = [json.loads(message.payload) for message in listener.messages if message.topic == topic]
        assert 18 <= len(heard) <= 20
        assert {len(block["samples"]) for block in heard} == {rate_hz}


def test_simulate_publishes_thermometers_and_says_which_it_cannot(tmp_path, broker, start):
    probe = {"topic": "logger", "value": "probes.1.temp", "time": "stamp", "unit": "K"}
    config = write_config(
        tmp_path, broker, cable("C", temperature=probe), cable("D", temperature="shm/test/sensors/D-a")
    )
    with Consumer(broker, ("logger",)) as listener:
        simulate = start("simulate", "-c", config, "--speed", 1e6, "--seconds", 40)
        assert simulate.wait() == 0
        wait_for(lambda: len(listener.messages) == 2, "the readings")
    first, second = (json.loads(message.payload) for message in listener.messages)
    assert second["stamp"] - first["stamp"] == 30
    told_c = float(re.search(r"logger: (\S+) °C", simulate.stdout)[1])
    assert first["probes"][1]["temp"] - 273.15 == pytest.approx(told_c, abs=0.06)
    assert "shm/test/sensors/D-a stays silent, since a sensor has that topic too" in simulate.stderr


def test_both_publish_for_a_site_with_only_a_structure(tmp_path, broker, start):
    config = write_config(tmp_path, broker, structures=[structure("deck", rate_hz=50)])
    with Consumer(broker, SENSORS) as listener:
        assert main(f"replay {write_record(tmp_path)} -c {config} --structure deck --speed 1e6".split()) == 0
        wait_for(lambda: len(listener.messages) == 6, "every block")
        simulate = start("simulate", "-c", config, "--speed", 1e6, "--seconds", 10)
        assert simulate.wait() == 0
        wait_for(lambda: min(len(blocks(listener, sensor)) for sensor in ("deck-a", "deck-b")) > 10, "more blocks")
    assert "deck: modes at" in simulate.stdout


def test_simulate_stops_cleanly_on_a_signal(tmp_path, broker, start):
    with Consumer(broker, SENSORS) as listener:
        simulate = start("simulate", "-c", write_config(tmp_path, broker, cable("C")), "--speed", 10)
        wait_for(lambda: listener.messages, "a block")
    simulate.process.terminate()
    assert (simulate.wait(), simulate.stderr) == (0, "")
