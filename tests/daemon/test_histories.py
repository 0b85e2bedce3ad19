"""After a lasting loss beyond a limit, the cable is never shown as well, and an alert reaches the subscriber.

``SHM_HISTORIES=10000 make test ARGS=tests/daemon/test_histories.py`` runs more of them.
"""

import asyncio
import logging
import math
import os

import pytest

from tests.support.histories import END, History, inject, live

LOSS = {"force_change", "force_low"}
BLINDNESS = {"no_data", "no_estimate", "rule_blind", "part_failed"}
# A result is trusted for two hops and the wait for a late block. Then the loss must be on show, or the lack of news.
GRACE_STEPS = 5


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SHM_HISTORIES", 30))))
def test_a_loss_is_never_hidden(seed, monkeypatch, tmp_path):
    history = History(seed)
    inject(monkeypatch, history)
    states, broker, opened = asyncio.run(live(history, tmp_path))
    story = history.hop_s, history.limits, history.breaks, history.troubles

    firing = {alert["id"]: alert["rule"] for alert in broker.retained.values() if alert["state"] == "firing"}
    assert firing == {alert.id: alert.rule for alert in opened}, story
    if not history.breaks:
        assert LOSS.isdisjoint(alert["rule"] for alert in broker.heard), story
        return

    beyond = math.ceil(history.breaks[0][0])
    for queue in sorted((each for each in history.troubles if each.kind == "queue"), key=lambda each: each.start):
        if queue.start < beyond + GRACE_STEPS:  # It holds the true force within the limit.
            beyond = max(beyond, queue.end)
    assert beyond + GRACE_STEPS < END and "ok" not in states[beyond + GRACE_STEPS :], story
    can_see = all(each.end < math.inf for each in history.troubles if each.kind not in ("no times", "fatigue", "trend"))
    assert (LOSS if can_see else LOSS | BLINDNESS).intersection(firing.values()), story
