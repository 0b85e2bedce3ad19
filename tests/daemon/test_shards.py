import json
from collections import Counter

from shm_daemon.config.shards import Shard, shard_of, share_of
from shm_daemon.config.site import Config
from shm_daemon.daemon.handover import Handover
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.alert import Alert
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.store.database import Database
from shm_daemon.store.records import StoredState
from shm_daemon.worker.protocol import Assignment, Batch
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.commands import cable, structure

NAMES = [f"S{number}" for number in range(1000)]


def test_shares_are_even_and_a_new_shard_only_takes():
    three, four = ({name: shard_of(name, count).number for name in NAMES} for count in (3, 4))
    assert all(210 < size < 290 for size in Counter(four.values()).values())
    assert {four[name] for name in NAMES if four[name] != three[name]} == {4}


def test_the_division_never_changes():
    assert "".join(str(shard_of(name, 4).number) for name in NAMES[:16]) == "2314412323234414"


def test_a_shard_has_its_own_cables_client_id_and_folder(tmp_path):
    config = Config.model_validate({"site": "test", "state_dir": str(tmp_path), "cables": list(map(cable, NAMES[:9]))})
    shares = [share_of(config, Shard(number, 2)) for number in (1, 2)]
    assert sorted(each.id for share in shares for each in share.cables) == NAMES[:9]
    assert [share.broker.client_id for share in shares] == ["shm-daemon-test-shard-1", "shm-daemon-test-shard-2"]
    assert [share.state_dir for share in shares] == [tmp_path / "shard-1", tmp_path / "shard-2"]


def test_a_structure_belongs_to_one_shard():
    config = Config.model_validate({"site": "test", "structures": list(map(structure, NAMES[:9]))})
    assert sorted(each.id for n in (1, 2) for each in share_of(config, Shard(n, 2)).structures) == NAMES[:9]


def run(config, shard, state):
    """Start, leave ``state`` for the one cable if it is ours, and stop. Returns the state that it started from."""
    share, name = share_of(config, shard), config.cables[0].id
    database, cache = Database(share.state_dir), StateCache(Outbox(FaultCounts()), keeps_history=True)
    kept, adopted = Handover(config, share, shard).settle(database.recall())
    cache.resume(kept)
    cache.adopt(adopted)
    found = cache.snapshots.items.get(name)
    cache.site.set("name", config.site)
    cache.snapshots.set(name, state if share.cables else None)
    database.write(cache.take(whole=False), 1e9)
    database.close()
    return found


def test_a_cable_starts_from_its_latest_owner_however_often_it_moves(tmp_path):
    name = next(name for name in NAMES if (shard_of(name, 2).number, shard_of(name, 3).number) == (1, 3))
    config = Config.model_validate({"site": "test", "state_dir": str(tmp_path), "cables": [cable(name)]})
    shards = [None, Shard(1, 2), Shard(1, 3), Shard(3, 3), Shard(3, 3), Shard(1, 2), None]
    found = [run(config, shard, state) for shard, state in zip(shards, "abcdefg", strict=True)]
    assert found == [None, "a", None, "b", "d", "e", "f"]
    assert run(config.model_copy(update={"site": "other"}), Shard(2, 2), "h") is None


def test_a_silence_that_was_never_published_fires_under_the_new_owner(tmp_path):
    config = Config.model_validate({"site": "test", "state_dir": str(tmp_path), "cables": [cable("A")]})

    def silence(snapshots):
        runtime = WorkerRuntime()
        runtime.carry_out(Assignment(config, snapshots))
        runtime.carry_out(Batch((), 0.0, 1e9))
        return runtime.carry_out(Batch((), 1000.0, 1e9 + 1000))

    state = silence({}).snapshots[0].state
    assert "no_data" in json.loads(state)["episodes"]
    run(config, None, state)
    _, adopted = Handover(config, share_of(config, Shard(1, 1))).settle(StoredState())
    assert [out.rule for out in silence(adopted.snapshots).outgoing if isinstance(out, Alert)] == ["no_data"]
