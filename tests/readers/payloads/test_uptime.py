import pytest

from shm_daemon.readers.payloads.uptime import Uptime

WRAP_S = 2**32 / 1000


def test_keeps_its_own_spacing_across_a_wrap():
    clock = Uptime(0.001)
    assert clock.to_unix([WRAP_S - 2, WRAP_S - 1], 1000) == pytest.approx([999, 1000])
    assert clock.to_unix([WRAP_S - 0.5, 0.5], 1001.9) == pytest.approx([1000.5, 1001.5])


@pytest.mark.parametrize("before_s", [20, 5000, WRAP_S - 5000])
def test_a_restart_is_dated_anew(before_s):
    clock = Uptime(0.001)
    clock.to_unix([before_s], 1000)
    assert clock.to_unix([3], 1010) == pytest.approx([1010])


def test_a_repeated_message_keeps_its_time():
    clock = Uptime(0.001)
    times = [clock.to_unix([uptime], 1000 + index)[0] for index, uptime in enumerate([500, 501, 500])]
    assert times == pytest.approx([1000, 1001, 1000])


def test_drift_does_not_pile_up():
    clock = Uptime(0.001)
    assert max(abs(clock.to_unix([t * 1.0002], t)[0] - t) for t in range(0, 100_000, 10)) < 2.1
