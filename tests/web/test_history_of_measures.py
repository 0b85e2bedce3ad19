"""The history of trends and modes, and their metrics."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from shm_daemon.web import history
from tests.support.commands import cable, structure
from tests.support.longterm import compensated, modal, totals, trend, write
from tests.support.web import LONG_TERM, Served, T

HOUR, DAY = 3600, 86400
END = T + 3 * DAY
TRENDS = [trend(t, 4000.0 + 600 * (t == END)) for t in range(int(T) + 600, int(END) + 1, 600)]
# The last four hours, with a dip that the store has, a peak that it has yet to get, and an hour with no modes.
FREQUENCIES_HZ = [*[0.5] * 60, *[None] * 60, *[0.5] * 100, 0.4, *[0.5] * 18, 0.6]
MODES = [modal(END - 4 * HOUR + 60 * n, hz, "good" if hz else "none") for n, hz in enumerate(FREQUENCIES_HZ, 1)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write(path := tmp_path_factory.mktemp("store"), events=[*TRENDS[:-1], *MODES[:-2]])
    return path


@pytest.mark.parametrize("seconds", [HOUR, DAY, 31 * DAY, 366 * DAY])
def test_every_view_of_modes_keeps_the_extremes_and_has_what_is_not_yet_written(folder, seconds):
    modes = history.read(folder, history.View("deck", seconds, END, kind="modes", events=MODES[-30:]))["modes"]
    extremes = [(each["mode"], min(each["points"]["min_hz"]), max(each["points"]["max_hz"])) for each in modes]
    assert extremes == [(1, 0.4, 0.6), (2, 0.8, 1.2)]


def test_a_time_with_no_modes_stays_empty(folder):
    assert history.read(folder, history.View("deck", HOUR, END - 2 * HOUR, kind="modes"))["modes"] == []


def test_a_trend_that_is_both_stored_and_in_memory_counts_once(folder):
    def levels(events):
        return history.read(folder, history.View("A", 3 * 366 * DAY, END, kind="trend", events=events))["points"]

    assert levels(TRENDS) == levels(TRENDS[-1:]) != levels([])


def test_a_trends_view_is_all_there_is_with_or_without_a_store(folder):
    stored = history.read(folder, history.View("A", None, None, kind="trend"))
    assert (stored["start"], stored["end"]) == (T, END - 600)
    assert set(stored["points"]["level_kn"]) == {4000} and set(stored["points"]["compensated_kn"]) == {None}
    held = history.read(None, history.View("A", None, END, kind="trend", events=TRENDS[-2:]))
    assert (held["start"], held["points"]["level_kn"]) == (END - 1200, [4000, 4600])


def test_each_has_only_the_kinds_of_its_configuration():
    with Served(cable("A", **LONG_TERM), cable("B"), structures=[structure("deck")]) as served:
        served.note(totals(T, T - 600, 5))
        histogram = served.get("/api/history", cable="A", kind="fatigue").json["totals"]["histogram"]
        assert histogram == [{"from_mpa": 10, "to_mpa": 12.5, "cycles": 5}]
        assert served.get("/api/history", cable="deck").json["modes"] == []
        for name, kind, offered in (("B", "trend", "force"), ("deck", "force", "modes"), ("A", "", "or fatigue")):
            reply = served.get("/api/history", cable=name, kind=kind)
            assert reply.status == 400 and reply.json["error"].endswith(offered)
        assert served.get("/api/spectrum", cable="deck").status == 404


def test_metrics_name_no_absent_part_and_drop_what_is_stale():
    def scraped():
        families = text_string_to_metric_families(served.get("/metrics").text)
        return {family.name: [each.value for each in family.samples] for family in families}

    with Served(cable("A")) as served:
        plain = scraped().keys()
    with Served(cable("A", **LONG_TERM), structures=[structure("deck")]) as served:
        results = compensated(T, 3990, 0.0), trend(T, drift_percent=-1.0), totals(T, T - 600, 5), modal(T, 0.5)
        for result in results:
            served.note(result)
        fresh = scraped()
        for result in results:
            served.note(result, age_s=1e6)
        stale = {name: values for name, values in scraped().items() if name not in plain}
    names = ("compensated_force_kn", "temperature_celsius", "force_drift_percent", "mode_frequency_hertz")
    assert [fresh[f"shm_{name}"] for name in names] == [[3990], [0], [-1], [0.5, 1]]
    assert all(name.startswith(("shm_fatigue", "shm_structure")) for name in stale)
    assert (stale["shm_fatigue_cycles"], stale["shm_structure_stale"]) == ([5], [1])
