"""Thermometers, trends, fatigue and structures in the live state, and in the status command."""

import time
from dataclasses import replace

import msgspec
import pytest
import yaml

from shm_daemon.cli.main import main
from shm_daemon.config.site import Config
from shm_daemon.status.live_state import DaemonHealth, LiveState
from shm_daemon.status.verdict import judge
from tests.support.commands import cable, structure
from tests.support.longterm import compensated, modal, totals, trend, write
from tests.support.waiting import wait_for
from tests.support.web import LONG_TERM, Served, T, alert, reading, reported

DECK = structure("deck", alerts={"mode_shift_percent": 3})
FORCE = compensated(T, 4000, 12.5)
MODES = modal(T, 0.5)


def config(**keys):
    cables = [cable("A", **LONG_TERM | keys), cable("B")]
    return Config.model_validate({"site": "test", "cables": cables, "structures": [DECK]})


def live_state_with(*results, age_s=0.0, alerts=()):
    live_state = LiveState(config(), lambda: DaemonHealth(True, 0.0, 0, alerts=alerts))
    for result in results:
        live_state.note(reported(result, age_s, 600), time.monotonic())
    return live_state


def drifted(percent, std=0.1, t=T):
    return trend(t, reference_kn=4100.0, reference_t=T - 9e5, drift_percent=percent, drift_std_percent=std)


def shifted(percent, **values):
    return replace(MODES, modes=(replace(MODES.modes[0], shift_percent=percent, **values), MODES.modes[1]))


@pytest.mark.parametrize(
    ("results", "state"),
    [
        ([drifted(0.0), totals(T, T - 600, 5)], "waiting"),
        ([FORCE, drifted(-2.9)], "ok"),
        ([FORCE, drifted(-3.1)], "past_limit"),
        ([FORCE, drifted(-3.1, std=2.0)], "degraded"),
        ([compensated(T, 4000, None)], "degraded"),
    ],
)
def test_a_cables_state_counts_its_drift_and_thermometer(results, state):
    assert judge(live_state_with(*results).snapshot()).cables[0].state == state


def test_neither_a_trend_nor_totals_make_an_old_force_current():
    live_state = live_state_with(FORCE, age_s=601)
    for event in (trend(T + 900, 1234.0), totals(T + 900, T, 5)):
        live_state.note(replace(reported(event), timing=reported(FORCE).timing), time.monotonic())
    status = judge(live_state.snapshot()).cables[0]
    assert (status.state, status.force_kn, status.trend["stale"]) == ("stale", 4000, True)


def test_a_trend_is_stale_a_day_behind_the_force_and_once_its_cable_has_changed():
    assert judge(live_state_with(FORCE, drifted(0.0, t=T - 9e4)).snapshot()).cables[0].trend["stale"]
    live_state = live_state_with(FORCE, drifted(0.0))
    assert not judge(live_state.snapshot()).cables[0].trend["stale"]
    live_state.reconfigure(config(length_m=99))
    live_state.note(reported(FORCE), time.monotonic())
    assert judge(live_state.snapshot()).cables[0].trend["stale"]


@pytest.mark.parametrize(
    ("results", "case", "state"),
    [
        ([], {}, "waiting"),
        ([MODES], {}, "ok"),
        ([MODES], {"age_s": 601}, "stale"),
        ([MODES], {"alerts": [alert("deck", "mode_shift_2")]}, "critical"),
        ([modal(T, 0.5, "degraded")], {}, "degraded"),
        ([modal(T, None, "none")], {}, "no_modes"),
        ([shifted(-2.9)], {}, "ok"),
        ([shifted(-3.5)], {}, "past_limit"),
        ([shifted(-3.5, quality="degraded")], {}, "degraded"),
    ],
)
def test_a_structures_state(results, case, state):
    assert judge(live_state_with(*results, **case).snapshot()).structures[0].state == state


def test_modes_go_by_frequency_also_while_one_is_not_seen():
    found_first = replace(MODES.modes[0], frequency_hz=None, reference_hz=2.0)
    (status,) = judge(live_state_with(replace(MODES, modes=(found_first, MODES.modes[1]))).snapshot()).structures
    assert [mode["mode"] for mode in status.modes] == [2, 1]


def test_a_cable_has_the_keys_of_its_own_parts_alone():
    full, plain = msgspec.to_builtins(judge(live_state_with(FORCE, reading("B", T, [1])).snapshot()))["cables"]
    assert {key: full[key] for key in full.keys() - plain.keys()} == {
        **{"compensation": "active", "compensated_force_kn": 4000, "compensated_force_std_kn": 5},
        **{"temperature_c": 12.5, "drift_limits": {"force_drift_percent": 3}, "trend": None, "fatigue": None},
    }


def test_after_a_restart_the_stored_trend_and_totals_show_but_displace_no_news(tmp_path):
    write(tmp_path, events=[drifted(-1.0, t=T - 600), drifted(-2.0), totals(T, T - 600, 5)])
    with Served(cable("A", **LONG_TERM), state_dir=tmp_path) as served:
        wait_for(lambda: served.display.live_state.fatigue, "the totals")
        (shown,) = served.get("/api/status").json["cables"]
    assert (shown["state"], shown["trend"]["drift_percent"], shown["trend"]["stale"]) == ("waiting", -2, True)
    assert shown["fatigue"]["cycles"] == 5
    live_state = live_state_with(drifted(-1.0, t=T - 600))
    live_state.recall([drifted(-2.0)])
    assert live_state.trends["A"]["drift_percent"] == -1


def test_the_status_command_shows_every_part_and_misses_a_structure(tmp_path, capsys):
    def status(*structures):
        body = {"site": "test", "cables": [keys], "structures": structures, "http": {"port": served.port}}
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(body))
        return main(["status", "-c", str(tmp_path / "site.yaml")]), *capsys.readouterr()

    keys = cable("A", **LONG_TERM)
    with Served(keys, structures=[DECK]) as served:
        for result in (FORCE, drifted(-1.25), totals(T, T - 600, 5), MODES):
            served.note(result)
        code, out, _ = status(DECK)
        assert code == 0 and out.startswith("test: 2 ok\n") and "1: 0.5000, 2: 1.000" in out
        assert "compensated 4000 kN, 12.5 C, drift -1.25% (std 0.10%), Miner's sum 5e-09" in out
        served.note(MODES, age_s=1e6)
        served.note(FORCE, age_s=1e6)
        code, out, err = status(DECK, structure("pylon"))
    assert code == 1 and out.startswith("test: 2 stale, 1 unknown\n") and "'pylon'" in err
    assert "0.5000" not in out and "compensated" not in out and "(std 0.10%) as of 2026-05-27" in out
