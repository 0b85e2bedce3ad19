import itertools

import pytest

from shm_daemon.daemon.overload import LATE_S, LOSS_MEMORY_S, LoopLoad, OverloadAlert, OverloadController, WorkerLoad
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.worker.load import Load


class Queue:
    """A worker that falls behind or catches up as its load has it, beside an idle one."""

    def __init__(self, lag_s=0.0):
        self.controller, self.now, self.lag_s, self.worst_s = OverloadController(), 0, lag_s, 0.0

    def run(self, seconds, windows, seems_when_idle=None):
        factors = []
        for _ in range(seconds):
            self.now += 1
            load = Load(0.2, {8: windows})
            self.lag_s = max(0.0, self.lag_s + 1 - 1 / load.at(self.controller.hop_factor))
            self.worst_s = max(self.worst_s, self.lag_s)
            seen = Load(0.2, {8: seems_when_idle}) if seems_when_idle and not self.lag_s else load
            self.controller.judge(self.now, [WorkerLoad(self.lag_s, 0.0, seen), WorkerLoad(0.0, 0.0, Load())])
            factors.append(self.controller.hop_factor)
        return [factor for factor, _ in itertools.groupby(factors)]


def test_a_long_backlog_that_will_drain_keeps_the_hop():
    queue = Queue(lag_s=300)
    assert queue.run(2000, windows=0.6) == [1]
    assert (queue.lag_s, queue.controller.overloaded) == (0, False)


def test_past_capacity_the_hop_grows_as_far_as_needed_and_comes_back():
    queue = Queue()
    assert queue.run(1000, windows=1.8) == [1, 4, 3]
    assert queue.worst_s < 2 * LATE_S
    assert (queue.lag_s, queue.controller.overloaded) == (0, True)
    assert queue.run(100, windows=0.3) == [1]
    assert not queue.controller.overloaded


def test_a_load_that_looks_lighter_than_it_is_does_not_flap():
    queue = Queue()
    queue.run(3600, windows=1.8, seems_when_idle=0.5)
    assert queue.run(3600, windows=1.8, seems_when_idle=0.5).count(1) <= 6


def test_a_filling_queue_takes_the_longest_hop_whatever_the_load():
    controller = OverloadController()
    controller.judge(0, [WorkerLoad(2.0, 0.6, Load(0.01, {4: 0.01}))])
    assert (controller.overloaded, controller.hop_factor) == (True, 4)


def test_it_alerts_where_the_hop_cannot_grow_and_is_critical_while_samples_are_lost():
    controller, alerts = (
        OverloadController(),
        SiteAlerts("test", StateCache(Outbox(FaultCounts()), keeps_history=False)),
    )
    overload = OverloadAlert(controller, alerts)
    seen = []
    for now, dropped in ((0, 0), (5, 0), (6, 9), (7 + LOSS_MEMORY_S, 9)):
        controller.judge(now, [WorkerLoad(LATE_S, 0.1, Load(0.1, {1: 2.0}))])
        overload.update(now, dropped)
        seen.append((alert := alerts.firing("overloaded")) and (alert.severity, alert.value))
    assert seen == [None, ("warning", 1), ("critical", 1), ("warning", 1)]


def alerts_under(lag_s, where="worker", seconds=900):
    """The seconds for which the alert is open, and its first message, with a light load and ``lag_s(now)``."""
    controller, alerts = (
        OverloadController(),
        SiteAlerts("test", StateCache(Outbox(FaultCounts()), keeps_history=False)),
    )
    overload, firing = OverloadAlert(controller, alerts), {}
    for now in range(seconds):
        lags = {"worker": 0.0, "broker": 0.0, "outbox": 0.0, where: lag_s(now)}
        controller.judge(now, [WorkerLoad(lags["worker"], 0.0, Load(0.2, {8: 0.5}))], lags["broker"])
        overload.update(now, 0, lags["outbox"])
        assert controller.hop_factor == 1
        if alert := alerts.firing("overloaded"):
            firing[now] = alert.message
    return list(firing), next(iter(firing.values()), None)


@pytest.mark.parametrize(
    ("where", "cause"), [("worker", "for a worker"), ("broker", "in the broker"), ("outbox", "to be published")]
)
def test_results_that_stay_behind_raise_the_alert_wherever_they_wait(where, cause):
    times, message = alerts_under(lambda now: 25.0 * (now < 300), where)
    assert times == list(range(60, 319))
    assert "25 s late" in message and cause in message


def test_a_lag_in_waves_is_one_alert_and_a_catch_up_is_none_unless_it_drags_on():
    times, _ = alerts_under(lambda now: now % 30)
    assert times[0] < 120 and times == list(range(times[0], 900))
    assert alerts_under(lambda now: max(0, 100 - now))[0] == []
    assert alerts_under(lambda now: max(0, 30 - now % 200))[0] == []
    assert alerts_under(lambda now: max(0, 300 - now / 4))[0][0] == 60


@pytest.mark.parametrize(
    ("step_s", "computing", "reading", "saturated"),
    [(0.5, 0.97, 0.5, True), (0.5, 0.2, 0.97, True), (12, 0, 0, True), (0.51, 0.8, 0.7, False)],
)
def test_a_network_process_that_is_busy_starved_or_blocked_raises_the_alert(step_s, computing, reading, saturated):
    alerts, now = SiteAlerts("test", StateCache(Outbox(FaultCounts()), keeps_history=False)), 0.0
    load, overload = LoopLoad(0.5, lambda: computing * now), OverloadAlert(OverloadController(), alerts)
    while now < 90:
        now += step_s
        load.update(now, reading * now)
        overload.update(now, 0, saturated=load.saturated)
    assert bool(alerts.firing("overloaded")) == saturated


def test_one_pause_of_the_computer_is_no_saturation():
    load = LoopLoad(0.5, lambda: 0.0)
    for now in (0, 0.5, 600):
        load.update(now, 0.0)
    assert not load.saturated
