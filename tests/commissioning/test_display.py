import io

import pytest
from rich.console import Console

from shm_daemon.commissioning.display import show
from shm_daemon.commissioning.listener import OtherTopic, Recording
from shm_daemon.commissioning.survey import survey
from shm_daemon.config.site import Config
from shm_daemon.model.mechanics import Cable
from shm_daemon.model.topics import Message
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from tests.support.commands import cable, structure
from tests.support.devices import START, to_bytes


@pytest.fixture(scope="module")
def report():
    cables = [
        cable(name, length_m=40, design_force_kn=force) for name, force in (("A", 4100), ("B", 2500), ("C", 4100))
    ]
    cables[2]["sensors"][1] |= {"topic": "gateway", "payload": {"device": "id"}}
    config = Config.model_validate({"site": "test", "cables": cables})
    samples = SimulatedCable(Cable(40, 60), Loads(4000, traffic=0), [SimulatedSensor(50)], seed=1).advance(30)[0]
    recording = Recording(30, others={"[red]x": OtherTopic(b"\x1b[2J", 3)})
    for second, part in enumerate(samples.reshape(-1, 50)):
        t = START + second
        for topic, body, delay_s in (
            ("shm/test/sensors/A-a", {"t": t, "samples": part.tolist()}, 0),
            ("shm/test/sensors/A-b", {"t": 1000 * t, "samples": [0.1]}, 0),
            ("shm/test/sensors/B-a", {"t": t + 3600, "samples": (1e4 * part).tolist()}, 0),
            ("shm/test/sensors/C-a", {"t": t + second, "samples": part.tolist()}, second),
            ("gateway", {"id": "\x1b[31mn9", "t": t, "samples": [0]}, 0),
        ):
            recording.messages.append((Message(topic, to_bytes(body)), t + 1.01 + delay_s))
    recording.messages.sort(key=lambda pair: pair[1])
    console = Console(file=io.StringIO(), width=80)
    show(survey(config, recording), console)
    print(console.file.getvalue())
    return console.file.getvalue()


def row(report, name):
    return next(cells for line in report.splitlines() if (cells := line.split())[:1] == [name])


def test_the_tables(report):
    assert row(report, "A-a")[:6] == ["A-a", "yes", "50", "50.00", "-0.03", "s"]
    assert row(report, "A-b") == ["A-b", "unreadable", "50", "-", "-", "-", "30"]
    assert row(report, "B-b")[1] == "no"
    _, fundamental, force, design, _, quality = row(report, "A")
    assert (float(fundamental), float(force)) == pytest.approx((3.227, 4000), rel=0.005)
    assert (design, quality) == ("4100", "good")


@pytest.mark.parametrize(
    "finding",
    [
        'set payload.time_unit: ms it starts: {"t": 1780000000000.0,',
        "1 h ahead of this computer's; is it on local time?",
        "check payload.unit",
        "nothing on shm/test/sensors/B-b",
        "1.6 times the design force",
        "its times show 25 Hz, but rate_hz is 50",
        "30 message(s) on gateway, but none from the device 'C-b'",
    ],
)
def test_the_findings(report, finding):
    assert " ".join(report.split()).count(finding) == 1


def test_thermometers_and_a_structures_sensors():
    topics = ["air", "air", "kelvin", "old", "stale", "late", "mute"]
    cables = [cable(f"C{n}", sensors=1, temperature=topic) for n, topic in enumerate(topics)]
    config = Config.model_validate({"site": "test", "cables": cables, "structures": [structure("D")]})
    messages = [
        Message("air", b"12.5"),
        Message("kelvin", b"285"),
        Message("old", b"3", retain=True),
        Message("stale", to_bytes({"value": 3, "t": START - 7200}), retain=True),
        Message("late", to_bytes({"value": 3, "t": START + 3600})),
        Message("shm/test/sensors/D-a", to_bytes({"t": START, "samples": [0.1, 0.2]})),
    ]
    console = Console(file=io.StringIO(), width=200)
    show(survey(config, Recording(30, [(message, START) for message in messages])), console)
    text = console.file.getvalue()
    assert row(text, "air") == ["air", "yes", "12.5", "-", "0", "C0", "and", "1", "more"]
    assert " ".join(row(text, name)[1] for name in (*topics[2:], "D-a", "D-b")) == "unreadable no no yes no yes no"
    for finding in ("2 of 6 thermometer(s)", "unit be K", "with no time", "2 h old", "1 h ahead", "reports seldom"):
        assert text.count(finding) == 1


def test_the_text_of_others_stays_text(report):
    assert "\x1b" not in report
    assert row(report, "[red]x")[1] == "3"
    assert row(report, r"\x1b[31mn9")[1] == "gateway"
