import numpy as np
import pytest

from shm_daemon.config.site import Config
from shm_daemon.model.blocks import Block
from shm_daemon.model.topics import Message
from shm_daemon.readers.payloads.readings import Packet
from shm_daemon.readers.payloads.thermometer import ThermometerDecoder
from shm_daemon.simulation.publisher import Thermometers
from tests.support.commands import cable

START = 1_790_000_000.0


def publish(layouts):
    """A minute at −7.5 °C, for a cable for each way of reading one topic."""
    cables = [cable(f"C{n}", temperature={"topic": "air", **keys}) for n, keys in enumerate(layouts)]
    config = Config.model_validate({"site": "test", "cables": cables})
    thermometers = Thermometers(config, lambda t: -7.5)
    sent = thermometers.add_readings(Block("C0-a", START + t, 1.0, np.zeros(1)) for t in range(60))
    return config, thermometers.notes, [each for each in sent if isinstance(each, Message)]


@pytest.mark.parametrize(
    ("layouts", "t"),
    [
        ([{}], START),
        ([{"unit": "F", "time": "none"}], None),
        ([{"value": "."}], None),
        ([{"value": "t", "unit": "K"}], None),
        ([{"value": "1", "time": "0"}], START),
        ([{"value": "rows.*.air", "time": "rows.*.at"}], START),
        ([{"value": "nodes.20260101.c"}], START),
        ([{"value": "probes.0.temp"}, {"value": "probes.2.temp", "unit": "F", "time": "meta.at"}], START),
    ],
)
def test_the_daemon_reads_what_is_published(layouts, t):
    config, notes, messages = publish(layouts)
    assert notes == [] and len(messages) == 2
    for each in config.cables:
        reading = ThermometerDecoder(each.temperature).take(Packet("air", messages[0].payload), retained=False).reading
        assert (reading.celsius, reading.t) == (pytest.approx(-7.5), t)


@pytest.mark.parametrize(
    "layouts",
    [[{"value": "x"}, {"value": "x", "unit": "F"}], [{"value": "x"}, {"value": "x.y"}], [{"value": ".", "time": "at"}]],
)
def test_a_layout_that_no_message_can_have_is_told_and_not_published(layouts):
    _, (note,), messages = publish(layouts)
    assert "air stays silent" in note and messages == []


def test_readings_come_before_a_cable_would_miss_them():
    assert len(publish([{"max_age_s": 20}])[2]) == 6
