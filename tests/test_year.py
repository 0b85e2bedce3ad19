"""One unbroken simulated year under ``force_change_percent: 5``, and a loss of 6% on one day after another.

Each loss is followed for ten days. ``SHM_YEAR=whole make test ARGS=tests/test_year.py`` breaks the cable on every
day, follows each loss for 60 days and one in thirty to the year's end, and adds a year with a thermometer.
"""

import os

import numpy as np
import pytest

from tests.support.year import DAY_S, DAYS, Stay, Year

WHOLE = os.environ.get("SHM_YEAR") == "whole"
CHANGE = {"force_change_percent": 5}


def test_a_year_raises_no_alert_and_a_loss_on_any_day_stays_open():
    stay, hours = Stay(Year(1), alerts=CHANGE), np.random.default_rng(1).random(DAYS)
    for day in range(1, DAYS - 1, 1 if WHOLE else 90):
        days = (DAYS if day % 30 == 1 else 60) if WHOLE else 10
        broken = stay.run(day).broken((day + hours[day]) * DAY_S, 0.06).run(min(day + days, DAYS))
        assert {(alert.rule, alert.state) for _, alert in broken.alerts} == {("force_change", "firing")}, day
    assert stay.run(DAYS).alerts == []


@pytest.mark.skipif(not WHOLE, reason="takes a minute")
def test_a_year_with_a_thermometer_raises_no_alert():
    stay = Stay(Year(1), alerts={**CHANGE, "force_drift_percent": 3}, temperature={"topic": "air"})
    assert stay.run(DAYS).alerts == []
