"""One unbroken simulated year under ``force_change_percent: 5``, and a loss of 6% on one day after another.

The force comes every five minutes, and four losses are followed for ten days each. With ``SHM_YEAR=whole`` it comes
every minute, the cable breaks on every day, one loss in 45 is followed to the year's end, and a year with a
thermometer is added.
"""

import numpy as np
import pytest

from tests.support.year import DAY_S, DAYS, WHOLE, Stay, Year

CHANGE = {"force_change_percent": 5}


def test_a_year_raises_no_alert_and_a_loss_on_any_day_stays_open():
    stay, hours = Stay(Year(1), alerts=CHANGE), np.random.default_rng(1).random(DAYS)
    for day in range(1, DAYS - 1, 1 if WHOLE else 90):
        days = DAYS if WHOLE and day % 45 == 1 else 10
        broken = stay.run(day).broken((day + hours[day]) * DAY_S, 0.06).run(min(day + days, DAYS))
        assert {(alert.rule, alert.state) for _, alert in broken.alerts} == {("force_change", "firing")}, day
    assert stay.run(DAYS).alerts == []


@pytest.mark.skipif(not WHOLE, reason="takes a minute")
def test_a_year_with_a_thermometer_raises_no_alert():
    stay = Stay(Year(1), alerts={**CHANGE, "force_drift_percent": 3}, temperature={"topic": "air"})
    assert stay.run(DAYS).alerts == []
