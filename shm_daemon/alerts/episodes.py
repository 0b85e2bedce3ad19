"""One episode for each rule, whichever of its alarms fire, and what the operator has said about it."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.events import AlertChange, Severity
from shm_daemon.snapshot import Cause, Episode, Shelf


class Episodes:
    """Merges the changes of a rule's alarms (its levels, or its sensors) into the messages of one episode."""

    def __init__(self, cable: str) -> None:
        self._cable = cable
        self.open: dict[str, Episode] = {}
        self.shelves: dict[str, Shelf] = {}

    def severities(self) -> dict[str, Severity]:
        """Of the open episodes, by rule."""
        return {rule: _summary(episode.causes).severity for rule, episode in self.open.items()}

    def take(self, changes: Collection[AlertChange]) -> list[AlertChange]:
        """What to announce for changes of single alarms that happened together."""
        messages = []
        for rule in dict.fromkeys(change.rule for change in changes):
            own = [change for change in changes if change.rule == rule]
            causes = list(self.open[rule].causes) if rule in self.open else []
            for change in own:
                causes = [each for each in causes if (each.severity, each.sensors) != (change.severity, change.sensors)]
                if change.state == "firing":
                    causes.append(_cause(change))
            if causes and rule not in self.open:
                first = min(own, key=lambda change: change.since)
                self.open[rule] = Episode(first.id, first.since, causes)
                messages += self._announce(rule, first.t)
            elif rule in self.open:
                messages += self._revise(rule, causes, own[-1].t, _cause(own[-1]))
        return messages

    def keep_only(self, alarms: Iterable[Alarm], t: float, why: str) -> list[AlertChange]:
        """Drop every cause that is not one of ``alarms`` firing. An episode left with none resolves for ``why``."""
        firing = {(alarm.rule, alarm.severity, alarm.sensors) for alarm in alarms if alarm.firing}
        messages = []
        for rule, episode in list(self.open.items()):
            causes = [each for each in episode.causes if (rule, each.severity, each.sensors) in firing]
            messages += self._revise(rule, causes, t, Cause("warning", f"{self._cable}: {why}"))
        return messages

    def acknowledge(self, rule: str, t: float) -> list[AlertChange]:
        episode = self.open.get(rule)
        if episode is None:
            raise ValueError(f"{rule} of {self._cable} is not firing, so there is nothing to acknowledge")
        if episode.acknowledged:
            return []
        episode.acknowledged = True
        return self._announce(rule, t)

    def shelve(self, rule: str, seconds: float, t: float, wall_time: float | None) -> list[AlertChange]:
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

    def _revise(self, rule: str, causes: list[Cause], t: float, ending: Cause) -> list[AlertChange]:
        episode = self.open[rule]
        before = _summary(episode.causes)
        if not causes:
            last = Cause(before.severity, ending.message, ending.value, ending.limit, before.sensors)
            messages = [replace(each, state="resolved") for each in self._announce(rule, t, last)]
            del self.open[rule]
            return messages
        episode.causes, after = causes, _summary(causes)
        if (after.severity, after.sensors) == (before.severity, before.sensors):
            return []
        if (before.severity, after.severity) == ("warning", "critical") or set(after.sensors) - set(before.sensors):
            episode.acknowledged = False  # nobody has seen this yet
        return self._announce(rule, t)

    def _announce(self, rule: str, t: float, cause: Cause | None = None) -> list[AlertChange]:
        episode, shelf = self.open[rule], self.shelves.get(rule)
        if shelf and not episode.announced:
            return []
        cause = cause or _summary(episode.causes)
        episode.announced += 1
        return [
            AlertChange(
                id=episode.id,
                cable=self._cable,
                rule=rule,
                state="firing",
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
            )
        ]


def _cause(change: AlertChange) -> Cause:
    return Cause(change.severity, change.message, change.value, change.limit, change.sensors)


def _summary(causes: list[Cause]) -> Cause:
    """The causes of the highest level as one, with the figures of the latest."""
    worst = [cause for cause in causes if cause.severity == "critical"] or causes
    sensors = tuple(sorted(sensor for cause in worst for sensor in cause.sensors))
    return Cause(
        worst[-1].severity, "; ".join(each.message for each in worst), worst[-1].value, worst[-1].limit, sensors
    )
