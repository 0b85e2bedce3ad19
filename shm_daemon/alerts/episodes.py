"""Alert episodes: one for each rule while any of its alarms fires, with what the operator has said about it."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from shm_daemon.alerts import worsening
from shm_daemon.alerts.alarm import Alarm
from shm_daemon.model.events import AlertChange
from shm_daemon.model.snapshot import AlarmState, Cause, Episode, Shelf


class Episodes:
    """The ``open`` episodes of one cable or structure, and the ``shelves`` on its rules, both by rule.

    It merges the changes of a rule's alarms (one for each severity, or sensor) into the messages of one episode. Each
    firing alarm is a cause that holds the episode open. The methods return the messages to publish.
    """

    def __init__(self, cable: str) -> None:
        self._cable = cable
        self.open: dict[str, Episode] = {}
        self.shelves: dict[str, Shelf] = {}
        self.journal: list[AlertChange] = []
        """Every message since the owner last cleared this, so that an exception on its way out cannot lose one."""

    def present(self, rule: str) -> Cause | None:
        """What holds the rule's episode open, with its latest figures."""
        return _summary(self.open[rule].causes) if rule in self.open else None

    def worst(self, rule: str) -> float | None:
        course = self.open[rule].course
        return course.worst if course else None

    def published(self, t: float) -> list[AlertChange]:
        """The open episodes that a subscriber should know of, each under the revision of its last message."""
        return [self._message(rule, t) for rule, episode in self.open.items() if episode.announced]

    def take(self, changes: Collection[AlertChange]) -> list[AlertChange]:
        """What to announce for changes of single alarms that happened together."""
        messages = []
        for rule in dict.fromkeys(change.rule for change in changes):
            own = [change for change in changes if change.rule == rule]
            causes = list(self.open[rule].causes) if rule in self.open else []
            for change in own:
                causes = [each for each in causes if not _same_alarm(each, change)]
                if change.state == "firing":
                    causes.append(_cause(change))
            if causes and rule not in self.open:
                first = min(own, key=lambda change: change.since)
                course = worsening.begin(rule, _summary(causes), first.t)
                self.open[rule] = Episode(first.id, first.since, causes, course=course)
                messages += self._announce(rule, first.t)
            elif rule in self.open:
                news = any(change.news for change in own)
                messages += self._revise(rule, causes, own[-1].t, ending=_cause(own[-1]), news=news)
        return messages

    def keep_only(self, alarms: Iterable[Alarm], t: float, why: str) -> list[AlertChange]:
        """Drop every cause that is not one of ``alarms`` firing. An episode left with none resolves for ``why``."""
        firing = {(alarm.rule, alarm.severity, alarm.sensors) for alarm in alarms if alarm.firing}
        messages = []
        for rule, episode in list(self.open.items()):
            causes = [each for each in episode.causes if (rule, each.severity, each.sensors) in firing]
            messages += self._revise(rule, causes, t, ending=Cause("warning", f"{self._cable}: {why}"))
        return messages

    def reconcile(self, alarms: Collection[Alarm], t: float) -> list[AlertChange]:
        """Mend what an exception between an alarm's change and its ``take`` has left: the alarm fires anew, or ends."""
        for alarm in alarms:
            causes = self.open[alarm.rule].causes if alarm.rule in self.open else []
            if alarm.firing and not any(_same_alarm(cause, alarm) for cause in causes):
                alarm.restore(AlarmState())
        return self.keep_only(alarms, t, "the cause has ended")

    def acknowledge(self, rule: str, t: float) -> list[AlertChange]:
        episode = self.open.get(rule)
        if episode is None:
            raise ValueError(f"{rule} of {self._cable} is not firing, so there is nothing to acknowledge")
        if episode.acknowledged:
            return []
        episode.acknowledged = True
        return self._announce(rule, t)

    def shelve(self, rule: str, seconds: float, t: float, wall_time: float | None) -> list[AlertChange]:
        """Shelve ``rule`` for ``seconds`` from the host's ``wall_time``, or with zero end its shelf."""
        if seconds:
            self.shelves[rule] = Shelf(seconds, None if wall_time is None else wall_time + seconds)
        elif self.shelves.pop(rule, None) is None:
            return []
        return self._announce(rule, t) if rule in self.open else []

    def expire(self, t: float, wall_time: float) -> list[AlertChange]:
        """End the shelves whose time is up."""
        messages = []
        for rule, shelf in list(self.shelves.items()):
            # A host clock that has gone back must not prolong a shelf by as much.
            if shelf.until is None or shelf.until > wall_time + shelf.seconds + 1:
                messages += self.shelve(rule, shelf.seconds, t, wall_time)
            elif wall_time >= shelf.until:
                messages += self.shelve(rule, 0.0, t, wall_time)
        return messages

    def _revise(self, rule: str, causes: list[Cause], t: float, ending: Cause, news: bool = False) -> list[AlertChange]:
        """Give an open episode its new ``causes``. With none, it resolves in the words of ``ending``."""
        episode = self.open[rule]
        before = _summary(episode.causes)
        if not causes:
            last = Cause(before.severity, ending.message, ending.value, ending.limit, before.sensors)
            messages = self._announce(rule, t, resolution=last)
            del self.open[rule]
            return messages
        episode.causes = causes
        after = _summary(causes)
        graver = (before.severity, after.severity) == ("warning", "critical")
        news = news or graver or not set(after.sensors) <= set(before.sensors)
        episode.course = episode.course or worsening.begin(rule, before)  # An earlier release saved none.
        if episode.course:
            news = worsening.follow(rule, episode.course, after, t, news)
        if news:
            episode.acknowledged = False
            return self._announce(rule, t, news=True)
        if _same_alarm(after, before):
            return []
        return self._announce(rule, t)

    def _announce(self, rule: str, t: float, resolution: Cause | None = None, news: bool = False) -> list[AlertChange]:
        """The episode's next message. One that began on a shelf has none."""
        episode = self.open[rule]
        if rule in self.shelves and not episode.announced:
            return []
        episode.announced += 1
        self.journal.append(replace(self._message(rule, t, resolution), news=news or episode.announced == 1))
        return self.journal[-1:]

    def _message(self, rule: str, t: float, resolution: Cause | None = None) -> AlertChange:
        episode, shelf = self.open[rule], self.shelves.get(rule)
        cause = resolution or _summary(episode.causes)
        return AlertChange(
            id=episode.id,
            cable=self._cable,
            rule=rule,
            state="resolved" if resolution else "firing",
            severity=cause.severity,
            t=t,
            since=episode.since,
            value=cause.value,
            limit=cause.limit,
            message=cause.message,
            sensors=cause.sensors,
            revision=episode.announced - 1,
            acknowledged=episode.acknowledged,
            shelved=shelf is not None,
            shelved_until=shelf.until if shelf else None,
            worst=self.worst(rule),
        )


def _same_alarm(cause: Cause, other: Cause | Alarm | AlertChange) -> bool:
    """Within one rule, causes are told apart by severity and sensors. So a drop takes the place of a rise."""
    return cause.severity == other.severity and cause.sensors == other.sensors


def _cause(change: AlertChange) -> Cause:
    return Cause(change.severity, change.message, change.value, change.limit, change.sensors)


def _summary(causes: list[Cause]) -> Cause:
    """The causes of the highest severity as one, with the figures of the latest."""
    worst = [cause for cause in causes if cause.severity == "critical"] or causes
    sensors = tuple(sorted(sensor for cause in worst for sensor in cause.sensors))
    message = "; ".join(cause.message for cause in worst)
    latest = worst[-1]
    return Cause(latest.severity, message, latest.value, latest.limit, sensors)
