import asyncio

import numpy as np
import pytest

from shm_daemon.config.loader import load_config
from shm_daemon.daemon import overload, root
from shm_daemon.mqtt import client
from tests.support.site import START, Site
from tests.support.waiting import wait_for


def test_a_crowded_daemon_lengthens_every_hop_says_so_and_recovers(tmp_path, broker, consumer, monkeypatch):
    site = Site(tmp_path, broker, "AB", window={"length_s": 60, "hop_s": 10, "lateness_s": 1})
    monkeypatch.setattr(client, "STATUS_PERIOD_S", 0.1)
    monkeypatch.setattr(overload, "FIRST_CALM_S", 0.0)

    def send(seconds):
        site.send(consumer, seconds)
        for name in "AB":
            consumer.wait_for_force(name, after=site.now - 45)

    def operate():
        consumer.wait_for_state("online")
        send(100)
        assert not consumer.alerts("")
        with monkeypatch.context() as patch:
            patch.setattr(overload, "CROWDED", 0.0)
            alert = consumer.wait_for_alert("", "overloaded", state="firing", severity="warning", value=4)
            wait_for(lambda: consumer.status().get("hop_factor") == 4, "the status")
            send(200)
        consumer.wait_for_alert("", "overloaded", id=alert["id"], state="resolved")
        wait_for(lambda: consumer.status() == {"state": "online"}, "a clean status")
        send(120)

    async def job():
        stop = asyncio.Event()
        running = asyncio.create_task(root.Daemon(load_config(site.path)).run(stop))
        try:
            await asyncio.to_thread(operate)
        finally:
            stop.set()
            await running

    asyncio.run(job())
    consumer.wait_for_state("offline")
    for name in "AB":
        forces = consumer.forces(name)
        hops = np.diff([force["t"] for force in forces if force["t"] < site.now - 1])
        assert (hops.max(), hops[-1]) == pytest.approx((40, 10))
        series = [force["series"] for force in forces]
        ends = [each["t0"] + each["dt"] * len(each["force_kn"]) for each in series]
        assert [each["t0"] for each in series] == [START, *ends[:-1]]
        times = np.concatenate([each["t0"] + each["dt"] * np.arange(len(each["force_kn"])) for each in series])
        found = np.array([value for each in series for value in each["force_kn"]], dtype=float)
        inner = (times > START + 10) & (times < site.now - 10)
        assert found[inner] == pytest.approx([site._bridge.true_force_kn(name, t) for t in times[inner]], rel=0.03)
