"""Each rule's status as it is shown: what the rule says of itself, with silence, shelves and open alerts."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import get_args

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.worsening import is_measured
from shm_daemon.events import RuleState, RuleStatus


def statuses(
    rules: Iterable[str], alarms: Iterable[Alarm], own: Mapping[str, RuleStatus], episodes: Episodes, silent: bool
) -> tuple[RuleStatus, ...]:
    """Of ``rules`` and of any other that is shelved. One without ``alarms`` is not set."""
    found, are_set = [], {alarm.rule for alarm in alarms}
    for rule in dict.fromkeys([*rules, *episodes.shelves]):
        if rule not in are_set:
            found.append(RuleStatus(rule, "not_set", "it has no limit"))
            continue
        status = own.get(rule) or RuleStatus(rule, "learning", "it waits for a window of samples")
        if shelf := episodes.shelves.get(rule):
            status = replace(status, state="shelved", cause="an operator has shelved it", shelved_until=shelf.until)
        elif silent:
            status = replace(status, state="blind", cause="no samples arrive")
        if is_measured(rule) and (cause := episodes.present(rule)):
            worst = episodes.worst(rule)
            status = replace(status, past_limit=True, message=cause.message, value=cause.value, worst=worst)
        found.append(status)
    return tuple(found)


def grouped(members: Iterable[tuple[str, Iterable[RuleStatus]]]) -> list[tuple[RuleStatus, list[str]]]:
    """Each rule by its state and cause, with the ids of which that holds. The blind ones come first."""
    groups: dict[RuleStatus, list[str]] = {}
    for name, rules in members:
        for each in rules:
            groups.setdefault(RuleStatus(each.rule, each.state, each.cause, each.shelved_until), []).append(name)
    return sorted(groups.items(), key=lambda group: (get_args(RuleState).index(group[0].state), group[0].rule))
