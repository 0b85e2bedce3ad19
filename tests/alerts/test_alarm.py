from shm_daemon.alerts.alarm import Alarm, Delay


def walk(pattern, cable="S1", lapse_s=0.0, start=0.0):
    """One second per letter: x is a breach and a dot is none. Returns the states' initials, and the changes."""
    alarm = Alarm(cable, "force_low", "critical", Delay(3, lapse_s), Delay(2))
    initials, changes = "", []
    for second, letter in enumerate(pattern):
        if alarm.observe(start + second, 1.0, letter == "x"):
            changes.append(alarm.change(start + second + 1, None, None, ""))
        initials += alarm.state[0]
    return initials, changes


def test_each_change_of_state_waits_for_its_delay():
    initials, (fired, resolved) = walk(".xx.xxx.x..")
    assert initials == "ippippffffi"
    assert (fired.state, fired.since, fired.t) == ("firing", 4, 7)
    assert (resolved.state, resolved.since, resolved.t) == ("resolved", 4, 11)


def test_a_short_lapse_keeps_the_count_and_a_long_one_restarts_it():
    assert walk("xx..x", lapse_s=3)[0] == "ppppf"
    assert walk("xx...x", lapse_s=3)[0] == "ppppip"


def test_an_episode_has_one_id_of_its_own_and_the_same_in_a_replay():
    def ids(**options):
        return [change.id for change in walk("xxx..xxx..", **options)[1]]

    first = ids()
    assert first[0] == first[1] != first[2] == first[3]
    assert ids() == first
    assert set(first).isdisjoint(ids(cable="S2") + ids(start=1000.0))
