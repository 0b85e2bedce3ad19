"""State that is set aside and taken up again, through real stores."""

import json
from contextlib import closing

import pytest

from shm_daemon.config.shards import Shard, shard_of, share_of
from shm_daemon.config.site import Config
from shm_daemon.daemon.collector import retire_removed, take_up_saved_states
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.handover import Handover
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_lost import StateLostAlert
from shm_daemon.model.snapshot import retired
from shm_daemon.model.work import Command, FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store.database import Database
from tests.support.commands import cable, structure
from tests.support.scripted import Host, ScriptedTracker, blocks, make_monitor

# Shard 1 of 2 has it, and shard 3 of 3.
NAME = next(name for name in map(str, range(99)) if (shard_of(name, 2).number, shard_of(name, 3).number) == (1, 3))


class Starts:
    """Each ``start`` leaves ``learnt`` in the state of the daemon's member, and returns what that had learnt before."""

    def __init__(self, folder):
        self._folder = folder
        self.alerts = []

    def start(self, learnt, site="real", shard=None, name=NAME, kind=cable, reload=False, acknowledge=False):
        """With ``reload``, the member is absent at the start."""
        config = Config.model_validate({"site": site, "state_dir": self._folder, f"{kind.__name__}s": [kind(name)]})
        first = config.with_members([]) if reload else config
        share, cache = share_of(config, shard), StateCache(Outbox(FaultCounts()), keeps_history=True)
        members, losses = [member.id for member in share.members], StateLostAlert(site, cache)
        with closing(Database(share.state_dir)) as database:
            kept, adopted = Handover(first, share_of(first, shard), shard).settle(database.recall())
            cache.resume(kept)
            cache.adopt(adopted)
            take_up_saved_states(cache, share.members)
            retire_removed(cache, GatewayInhibitor(cache, SiteAlerts(site, cache)), site, members, ())
            losses.announce(members)
            self.alerts = cache.all_open_alerts()
            if acknowledge:
                assert losses.obey(Command("acknowledge", name, "state_lost")).outcome == "done"
            found = json.loads(cache.snapshots.items.get(name, "{}")).get("tracker", {}).get("learnt")
            own = {"mechanics": {"length_m": 1}} if kind is cable else {"parts": {"structure": {}}}
            state = {"version": 1, "cable": name, "episodes": {}, "tracker": {"learnt": learnt}, **own}
            for member in members:
                cache.snapshots.set(member, json.dumps(state))
            database.write(cache.take(whole=False), 1e9)
        return found if members else None


@pytest.fixture
def site(tmp_path):
    return Starts(tmp_path)


@pytest.mark.parametrize("typo", [{"site": "rael"}, {"name": "typo"}, {"kind": structure}])
def test_each_name_has_its_own_state_however_often_they_alternate(site, typo, caplog):
    found = [site.start(learnt, **(typo if learnt.isupper() else {})) for learnt in "aBCdEf"]
    assert found == [None, None, "B", "a", "C", "d"]
    assert sum("is set aside" in each.message for each in caplog.records if each.module != "state_cache") == 4


def test_a_cable_that_turns_back_before_the_structure_has_saved_anything_has_its_state():
    cache, state = StateCache(Outbox(FaultCounts()), False), '{"version":1,"cable":"A","mechanics":{"length_m":1}}'
    cache.snapshots.set("A", state)
    for keys in ({"structures": [structure("A")]}, {"structures": [structure("A")]}, {"cables": [cable("A")]}):
        take_up_saved_states(cache, Config.model_validate({"site": "test", **keys}).members)
        assert cache.snapshots.items.get("A") == (state if "cables" in keys else None)


def test_another_name_raises_state_lost_until_it_is_acknowledged_or_put_right(site):
    site.start("a")
    site.start("B", "rael")
    (alert,) = site.alerts
    assert alert.topic == f"shm/rael/alerts/{NAME}/state_lost" and "the site 'real' is set aside" in alert.message
    site.start("c")
    assert site.alerts == []
    site.start("D", "rael", acknowledge=True)
    site.start("E", "rael")
    assert site.alerts == []


@pytest.mark.parametrize("typo", [{"site": "rael"}, {"kind": structure}])
def test_a_typo_and_the_number_of_shards_may_change_together(site, typo):
    site.start("a")
    assert site.start("b", shard=Shard(1, 2)) == "a"
    assert site.start("C", shard=Shard(3, 3), **typo) is None
    assert len(site.alerts) == ("site" in typo)
    site.start("-", shard=Shard(1, 3), **typo)
    assert site.start("d", shard=Shard(3, 3)) == "b"
    assert site.start("E", shard=Shard(1, 2), **typo) == "C"
    assert site.start("f") == "d"
    assert site.alerts == []


def test_a_cable_that_was_out_when_the_shards_changed_is_there_for_a_reload(site):
    site.start("a", shard=Shard(1, 2))
    assert site.start("b", shard=Shard(3, 3), reload=True) == "a"
    assert site.start("c", shard=Shard(1, 2), reload=True) == "b"


@pytest.mark.parametrize("broke_s", [150, 1000], ids=["before", "while out"])
def test_a_cable_that_broke_alerts_when_it_is_back(broke_s):
    def monitor():
        tracker = ScriptedTracker(lambda seconds: 4000.0 - 400 * (seconds > broke_s))
        return make_monitor(tracker, alerts={"force_change_percent": 5})

    first = Host(monitor()).play(blocks(0, 300)).do("shelve", "force_change", 1e6)
    assert len(first.alerts) == 2 * (broke_s < 300)
    back = monitor()
    back.restore(json.loads(retired(json.dumps(first.monitor.snapshot()))))
    (alert,) = Host(back).play(blocks(5000, 5070)).alerts
    assert (alert.rule, alert.state, alert.value) == ("force_change", "firing", pytest.approx(-10, abs=0.5))
