"""The comparison itself: it lets the surface grow, and nothing else."""

from tests.release.facts import broken

RELEASED = {"file", "file.a", "file.a: default 1", "file.b", "file.b: required"}


def test_additions_pass():
    assert broken(RELEASED, RELEASED | {"file.c", "file.c.d", "file.c.d: required"}) == []
    assert broken(RELEASED, RELEASED - {"file.b: required"}) == []


def test_a_changed_default_fails():
    present = RELEASED - {"file.a: default 1"} | {"file.a: default 2"}
    assert broken(RELEASED, present) == ["lost: file.a: default 1"]


def test_a_new_requirement_fails():
    assert broken(RELEASED, RELEASED | {"file.c", "file.c: required"}) == ["new: file.c: required"]
