from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from controller.agents.site.replicas import Failures, Replica, changes

CONTENTS = st.sampled_from(["video", "images", "api"])


def replica(content="video", phase="warming", slot=0):
    return Replica(content, slot, {"address": "", "dir": ""}, phase)


@given(
    st.lists(st.builds(replica, CONTENTS, st.sampled_from(["warming", "serving", "draining"]))),
    st.dictionaries(CONTENTS, st.integers(0, 6)),
    st.integers(1, 12),
)
def test_never_more_than_ordered_or_than_fit(replicas, desired, slots):
    retire, start = changes(replicas, desired, slots)
    kept = [r for r in replicas if r.phase != "draining" and r not in retire]
    after = Counter(r.content for r in kept) + Counter(start)
    assert after <= Counter(desired)
    assert len(start) <= max(0, slots - len(replicas))
    assert after == Counter(desired) or len(replicas) + len(start) >= slots
    assert not {r.content for r in retire} & set(start)
    serving_retired = {r.content for r in retire if r.phase == "serving"}
    assert not serving_retired & {r.content for r in kept if r.phase == "warming"}


def test_scarce_slots_are_shared():
    assert Counter(changes([], {"video": 1000, "images": 1}, 3)[1]) == {"video": 2, "images": 1}


def test_repeated_failures_are_retried_ever_later():
    failures, now, pauses = Failures(), 0.0, []
    for _ in range(8):
        began = now
        for slot in range(3):
            failures.note(replica(slot=slot), began, now)
        while failures.resting("video", now):
            now += 0.5
        pauses.append(now - began)
    assert pauses == [0.5, 1, 2, 4, 8, 16, 30, 30]
    assert not failures.resting("images", 0)
    assert failures.best_slot([0, 1, 5, 6]) == 5


def test_a_replica_that_had_served_is_replaced_at_once():
    failures = Failures()
    failures.note(replica(phase="serving"), began=0, now=600)
    assert not failures.resting("video", 600)
