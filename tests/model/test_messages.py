import json
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.model.events import (
    AlertChange,
    Compensation,
    FatigueTotals,
    ModalResult,
    Mode,
    SensorHealth,
    StressBin,
    Trend,
)
from shm_daemon.model.message_schemas import MESSAGES, message_schema
from shm_daemon.model.messages import (
    encode,
)
from shm_daemon.model.topics import alert_topic, force_topic, sensor_health_topic, status_topic
from tests.support.schemas import FOLDER, check_message
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor
from tests.support.signatures import force, no_force, signature


def parse(payload):
    return json.loads(payload, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def results(tracker, seconds=60, rate=50):
    return Host(make_monitor(tracker, {"a": rate})).play(blocks(0, seconds, rate=rate, shift=0.123456)).finish().results


@pytest.mark.parametrize("name", MESSAGES)
def test_the_published_schemas_are_those_of_the_declarations(name):
    assert json.loads((FOLDER / f"{name}.schema.json").read_text()) == message_schema(name), "run: make schemas"


def test_topics():
    assert force_topic("harbour", "S12") == "shm/harbour/cables/S12/force"
    assert alert_topic("harbour", "S12", "force_low") == "shm/harbour/alerts/S12/force_low"
    assert sensor_health_topic("harbour", "S12", "S12-a") == "shm/harbour/cables/S12/health/S12-a"
    assert status_topic("harbour") == "shm/harbour/status"


def test_the_force_message():
    result = results(ScriptedTracker())[0]
    result = replace(result, series=replace(result.series, force_kn=np.array([4010.123456, np.nan])))
    assert parse(encode(result)) == {
        "schema": 1,
        "cable": "S1",
        "t": 1780000060.123456,
        "force_kn": 4000,
        "force_std_kn": 10,
        "force_model_std_kn": None,
        "averaged_s": None,
        "findings": None,
        "advice": None,
        "frequency_hz": 1,
        "quality": "good",
        "reasons": [],
        "modes": [1, 2],
        "model": "string",
        "missing_fraction": 0,
        "outlier_fraction": 0,
        "series": {"t0": 1780000000.123456, "dt": 0.5, "force_kn": [4010.12, None]},
    }


def test_with_no_force_the_values_are_null():
    message = parse(encode(results(ScriptedTracker(quality=lambda end: "none"))[-1]))
    assert [message[key] for key in ("force_kn", "force_std_kn", "frequency_hz", "model")] == 4 * [None]
    assert (message["reasons"], set(message["series"]["force_kn"])) == (["no_modes"], {None})


@pytest.mark.parametrize("force", [0.0612345678, 10123.45678])
def test_digits_suit_any_scale(force):
    message = parse(encode(results(ScriptedTracker(lambda seconds: 0 * seconds + force))[0]))
    assert message["force_kn"] == pytest.approx(force, rel=1e-5)
    assert len(repr(message["force_kn"])) <= 9


def test_a_consumer_sees_the_series_tile_exactly():
    pieces = [parse(encode(result))["series"] for result in results(ScriptedTracker(true_hz=70), 3, 1000)]
    assert len(pieces) > 20
    assert all(one["t0"] + len(one["force_kn"]) * one["dt"] == two["t0"] for one, two in pairwise(pieces))


def test_the_force_message_of_a_cable_with_a_thermometer():
    result = results(ScriptedTracker())[0]
    keys = ("compensation", "temperature_c", "compensated_force_kn", "compensated_force_std_kn")
    for values in (("active", -3.25, 3950.5, 12.0), ("no_temperature", None, None, None)):
        compensation = Compensation(
            **dict(zip(("state", "temperature_c", "force_kn", "force_std_kn"), values, strict=True))
        )
        message = check_message("force", parse(encode(replace(result, compensation=compensation))))
        assert tuple(message[key] for key in keys) == values


def test_long_term_messages_fit_their_schemas_whatever_is_unknown():
    for trend in (
        Trend(cable="S", t=T0, seconds=600, level_kn=4000),
        Trend(
            cable="S",
            t=T0,
            seconds=600,
            level_kn=4000,
            compensation="active",
            temperature_c=-3,
            compensated_kn=3950,
            kn_per_c=-4,
            reference_kn=3990,
            reference_c=9,
            reference_t=T0,
            drift_percent=-1,
            drift_std_percent=np.nan,
        ),
    ):
        assert check_message("trend", parse(encode(trend)))["drift_percent"] == trend.drift_percent
    for histogram, figure in (((), None), ((StressBin(10.0, 12.5, 1.5),), 11.0)):
        totals = FatigueTotals(
            cable="S",
            t=T0 + 9,
            since=T0,
            counted_s=9,
            cycles=1.5,
            damage=1.23456789e-12,
            histogram=histogram,
            max_range_mpa=figure,
            noise_mpa=figure,
            bandwidth_hz=figure,
        )
        assert check_message("fatigue", parse(encode(totals)))["damage"] == totals.damage
    modes = (
        Mode(
            number=1,
            quality="good",
            reasons=(),
            frequency_hz=0.4,
            frequency_std_hz=0.01,
            amplitudes={"a": 1, "b": None},
        ),
        Mode(
            number=3,
            quality="none",
            reasons=("weak",),
            frequency_hz=None,
            frequency_std_hz=None,
            amplitudes={},
            reference_hz=1.2,
        ),
    )
    message = check_message(
        "modes",
        parse(
            encode(
                ModalResult(
                    cable="D",
                    t=T0,
                    seconds=30,
                    quality="good",
                    reasons=(),
                    modes=modes,
                    missing_fraction=0,
                    outlier_fraction=0,
                )
            )
        ),
    )
    assert [(mode["mode"], mode["frequency_hz"]) for mode in message["modes"]] == [(1, 0.4), (3, None)]


@pytest.mark.parametrize("heading", ["Force", "Trend", "Fatigue", "Modes", "Alert", "Sensor health", "Status"])
def test_the_manuals_examples_fit_the_schemas(heading):
    manual = (Path(__file__).parents[2] / "docs/messages.md").read_text()
    check_message(heading.split()[-1].lower(), parse(re.search(rf"## {heading}\n\n```json(.*?)```", manual, re.S)[1]))


def test_the_health_message():
    health = SensorHealth(
        cable="S12",
        sensor="S12-a",
        t=T0,
        faults=("wrong_rate", "clipping"),
        in_use=True,
        rate_hz=51.2345678,
        jitter_s=0.01234,
        rms_m_s2=0.05,
        snr=np.nan,
    )
    assert parse(encode(health)) == {
        "schema": 1,
        "cable": "S12",
        "sensor": "S12-a",
        "t": T0,
        "state": "wrong_rate",
        "faults": ["wrong_rate", "clipping"],
        "in_use": True,
        "rate_hz": 51.2346,
        "jitter_s": 0.0123,
        "rms_m_s2": 0.05,
        "snr": None,
    }


def test_the_alert_message():
    change = AlertChange(
        id="x",
        cable="S12",
        rule="force_low",
        state="firing",
        severity="critical",
        t=T0 + 14,
        since=T0,
        value=3350.212345,
        limit=3400.0,
        message="low",
    )
    assert parse(encode(change)) == {
        "schema": 1,
        "id": "x",
        "cable": "S12",
        "rule": "force_low",
        "state": "firing",
        "severity": "critical",
        "t": T0 + 14,
        "since": T0,
        "value": 3350.21,
        "limit": 3400,
        "message": "low",
        "sensors": [],
        "revision": 0,
        "acknowledged": False,
        "shelved": False,
        "shelved_until": None,
    }


def test_the_models_error_and_a_mean():
    body = check_message("force", parse(encode(force(force_model_std_kn=81.234, averaged_s=240.0))))
    assert (body["force_model_std_kn"], body["averaged_s"]) == (81.2, 240)


@pytest.mark.parametrize(
    ("reasons", "words"),
    [
        (("too_few_modes",), "Give frequency_hz once a tap test"),
        (("too_few_modes", "modes_gone"), "known peaks have gone and the force may have changed greatly"),
        (("contradicts_signature",), "a new frequency_hz only if a tap test"),
        (("no_modes",), "quieter sensor"),
        (("rate_too_low",), "Sample at"),
    ],
)
def test_no_force_comes_with_findings_and_advice(reasons, words):
    body = check_message("force", parse(encode(no_force(*reasons))))
    assert body["findings"]["readings"][0] == {"frequency_hz": 1.08, "force_kn": 4031, "modes": [2, 4]}
    assert words in body["advice"]


def test_the_signature_message():
    body = check_message("signature", parse(encode(signature())))
    assert [(mode["mode"], mode["damping_percent"]) for mode in body["modes"]] == [(2, 0.25), (3, None)]
    assert body["revisions"] == [{"t": body["t"] - 600, "force_factor": 0.985}]
