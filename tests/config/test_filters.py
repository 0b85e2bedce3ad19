import itertools
import random

from paho.mqtt.client import topic_matches_sub

from shm_daemon.config.filters import FilterTree, without_overlap

TOPICS = ["/".join(levels) for depth in range(1, 5) for levels in itertools.product("abc", repeat=depth)]


def some_filters(chance):
    def one():
        return "/".join([*chance.choices("aabb+", k=chance.randint(0, 2)), chance.choice("aabb+#")])

    return [one() for _ in range(chance.randint(1, 5))]


def test_the_tree_and_the_subscriptions_agree_with_paho():
    chance = random.Random(1)
    for _ in range(60):
        filters, tree = some_filters(chance), FilterTree()
        for each in filters:
            tree.add(each, each)
        subscribed = without_overlap(filters)
        for topic in TOPICS:
            wanted = sorted(each for each in filters if topic_matches_sub(each, topic))
            assert sorted(tree.overlapping(topic)) == wanted
            assert bool(wanted) <= sum(topic_matches_sub(each, topic) for each in subscribed) <= 1


def test_filters_that_do_not_overlap_stay_as_they_are():
    assert without_overlap(["a/b", "a/c", "b/+", "b/x", "a/b"]) == ("a/c", "b/+", "a/b")
