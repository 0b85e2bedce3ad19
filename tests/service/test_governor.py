import itertools

from shm_daemon.service.governor import LATE_S, Governor, Strain
from shm_daemon.service.ledger import Ledger
from shm_daemon.service.load import Load
from shm_daemon.service.outbox import Outbox
from shm_daemon.service.overload import LOSS_MEMORY_S, OverloadAlert
from shm_daemon.service.site_alerts import SiteAlerts
from shm_daemon.service.status import Faults


class Queue:
    """A worker that falls behind or catches up as its load has it, beside an idle one."""

    def __init__(self, lag_s=0.0):
        self.governor, self.now, self.lag_s, self.worst_s = Governor(), 0, lag_s, 0.0

    def run(self, seconds, windows, seems_when_idle=None):
        factors = []
        for _ in range(seconds):
            self.now += 1
            load = Load(0.2, {8: windows})
            self.lag_s = max(0.0, self.lag_s + 1 - 1 / load.at(self.governor.hop_factor))
            self.worst_s = max(self.worst_s, self.lag_s)
            seen = Load(0.2, {8: seems_when_idle}) if seems_when_idle and not self.lag_s else load
            self.governor.judge(self.now, [Strain(self.lag_s, 0.0, seen), Strain(0.0, 0.0, Load())])
            factors.append(self.governor.hop_factor)
        return [factor for factor, _ in itertools.groupby(factors)]


def test_a_long_backlog_that_will_drain_keeps_the_hop():
    queue = Queue(lag_s=300)
    assert queue.run(2000, windows=0.6) == [1]
    assert (queue.lag_s, queue.governor.overloaded) == (0, False)


def test_past_capacity_the_hop_grows_as_far_as_needed_and_comes_back():
    queue = Queue()
    assert queue.run(1000, windows=1.8) == [1, 4, 3]
    assert queue.worst_s < 2 * LATE_S
    assert (queue.lag_s, queue.governor.overloaded) == (0, True)
    assert queue.run(100, windows=0.3) == [1]
    assert not queue.governor.overloaded


def test_a_load_that_looks_lighter_than_it_is_does_not_flap():
    queue = Queue()
    queue.run(3600, windows=1.8, seems_when_idle=0.5)
    assert queue.run(3600, windows=1.8, seems_when_idle=0.5).count(1) <= 6


def test_a_filling_inbox_takes_the_longest_hop_whatever_the_load():
    governor = Governor()
    governor.judge(0, [Strain(2.0, 0.6, Load(0.01, {4: 0.01}))])
    assert (governor.overloaded, governor.hop_factor) == (True, 4)


def test_it_alerts_where_the_hop_cannot_grow_and_is_critical_while_samples_are_lost():
    governor, alerts = Governor(), SiteAlerts("test", Ledger(Outbox(Faults()), keeps_history=False))
    overload = OverloadAlert(governor, alerts)
    seen = []
    for now, dropped in ((0, 0), (5, 0), (6, 9), (7 + LOSS_MEMORY_S, 9)):
        governor.judge(now, [Strain(LATE_S, 0.1, Load(0.1, {1: 2.0}))])
        overload.update(now, dropped)
        seen.append((alert := alerts.firing("overloaded")) and (alert.severity, alert.value))
    assert seen == [None, ("warning", 1), ("critical", 1), ("warning", 1)]
