import logging

from shm_daemon.util.logs import THROTTLE_LINES, THROTTLE_PERIOD_S, Formatter, Throttle


def test_a_subject_is_logged_once_a_period_and_the_rest_counted(caplog):
    now = [0.0]
    throttle = Throttle(logging.getLogger("test"), lambda: now[0])
    for _ in range(1000):
        throttle.warning("a", "100% bad")
    now[0] += THROTTLE_PERIOD_S
    throttle.warning("a", "again")
    assert caplog.messages == ["100% bad", "again (999 earlier lines of this kind not shown)"]


def test_many_subjects_cannot_flood_either(caplog):
    throttle = Throttle(logging.getLogger("test"), lambda: 0.0)
    for subject in range(1000):
        throttle.error(subject, "bad")
    assert len(caplog.messages) == THROTTLE_LINES


def test_foreign_text_cannot_forge_a_line_or_steer_the_terminal():
    record = logging.LogRecord("test", logging.WARNING, "", 0, "from %s", ("Süd\nERROR \x1b[2J",), None)
    assert Formatter().format(record).endswith(r"WARNING from Süd\nERROR \x1b[2J")
