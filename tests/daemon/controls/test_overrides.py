"""Merging copies, the overlay, the preview, the history's files, and finding the daemon."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.base.printable import printable
from controller.cli import main
from controller.config.load import load_config
from controller.daemon import folders
from controller.daemon.controls.copies import OverrideCopies
from controller.daemon.controls.overlay import misfit, overlaid
from controller.daemon.controls.preview import preview
from controller.daemon.history import Entry, History
from controller.protocol.overrides import NO_OVERRIDES, Action
from tests.ops.scenes import view_of
from tests.support.configs import config
from tests.support.live import Controller

DRAIN = Action(command="drain", site="ams", revision=5, time=5.0)
PIN = Action(command="pin-split", node="paris", content="video", split={"fra": 1.0})

actions = st.builds(
    Action,
    command=st.sampled_from(["drain", "undrain"]),
    site=st.sampled_from(["ams", "fra"]),
    revision=st.integers(0, 3),
    timer=st.sampled_from([None, "expired"]),
)


@given(st.lists(actions, max_size=6), st.lists(actions, max_size=6))
def test_copies_agree_in_whatever_order_they_meet(ours, theirs):
    a, b = NO_OVERRIDES.merged(ours), NO_OVERRIDES.merged(theirs)
    both = a.merged(b.actions)
    assert both == b.merged(a.actions) == both.merged(ours)
    assert not (a.is_news_to(both) or b.is_news_to(both))
    assert a.is_news_to(b) or both.standing == b.standing


def test_a_later_action_wins_although_its_clock_is_behind():
    copy = NO_OVERRIDES.merged([DRAIN.model_copy(update={"revision": 10**12})])
    undrain = Action(command="undrain", site="ams", revision=copy.next_revision(wall=1.0))
    assert copy.merged([undrain]).standing == []


def test_a_lifted_override_comes_back_only_if_it_would_still_hold():
    undrain = Action(command="undrain", site="ams", revision=6, until=100.0)
    for until, after in (None, ["drain ams"]), (200.0, ["drain ams"]), (50.0, []):
        drain = DRAIN.model_copy(update={"until": until})
        copy = NO_OVERRIDES.merged([drain, undrain.lifting(drain)])
        assert not overlaid(config(), copy.actions).sites["ams"].drain
        assert [action.words for action in copy.merged(copy.expiries(100)).standing] == after


def test_only_lifted_overrides_are_dropped_to_fit():
    lifted = [Action(command="undrain", site=f"s{n}", revision=10 + n) for n in range(300)]
    copy = NO_OVERRIDES.merged([DRAIN, *lifted])
    assert copy.trimmed(10**6).actions == [DRAIN, *lifted[100:]]
    assert len(copy.trimmed(1024).encode()) <= 1024
    assert copy.trimmed(1).actions == [DRAIN]


@pytest.mark.parametrize("spoilt", [b"", b"{}", b"\xff", b'{"actions": [{"command": "drain"}]}'])
def test_a_spoilt_copy_lifts_nothing(tmp_path, spoilt):
    (tmp_path / "overrides.json").write_bytes(spoilt)
    copies = OverrideCopies(tmp_path, 2**20, lambda: None)
    copies.load()
    assert [path.read_bytes() for path in tmp_path.glob("*.damaged-*")] == [spoilt]
    copies.hear(good := NO_OVERRIDES.merged([DRAIN]).encode())
    assert copies.take_owed() is None
    copies.hear(spoilt)
    assert (copies.take_owed(), copies.take_owed()) == (good, None)


def test_an_override_that_no_longer_fits_is_passed_over():
    near = config(max_distance=10)
    assert misfit(near, PIN) == "fra is out of the reach of paris"
    assert overlaid(near, [PIN, DRAIN.model_copy(update={"site": "lon"})]) == near
    assert overlaid(config(), [PIN]).access_nodes["paris"].pinned_split == {"video": {"fra": 1}}


def previewed(action, limit=1000, **settings):
    before = config(**settings)
    view = view_of(before, [[400], [200]], [[[1], [0]], [[0], [1]]], [[5], [3]])
    view = replace(view, sites=view.sites._replace(limit=np.array([[1000], [limit]])))
    return preview(view, overlaid(before, [action]))


@pytest.mark.parametrize("action", [DRAIN, PIN])
def test_a_preview_says_what_moves_and_what_it_needs(action):
    found = previewed(action)
    assert found.stranded is None
    assert found.lines == [
        "ams: 400/s → 0/s",
        "fra: 200/s → 600/s, after about 3 more replicas are ready",
        "The sites can carry it.",
    ]


@pytest.mark.parametrize("held_by", [DRAIN, PIN, Action(command="pause")])
def test_a_preview_of_lifting_an_override_moves_what_it_held(held_by):
    view = view_of(overlaid(config(), [held_by]), [[400], [200]], [[[0], [1]]] * 2, [[0], [7]])
    view = replace(view, sites=view.sites._replace(limit=np.full((2, 1), 1000)))
    assert preview(view, config()).lines[:2] == [
        "ams: 0/s → 400/s, after about 4 more replicas are ready",
        "fra: 600/s → 200/s",
    ]


def test_a_preview_of_undraining_a_fixed_site_waits_for_no_replica():
    fixed = config(sites={name: {"fixed": {"video": 7}} for name in ("ams", "fra")})
    view = view_of(overlaid(fixed, [DRAIN]), [[400], [200]], [[[0], [1]]] * 2, [[0], [7]])
    view = replace(view, sites=view.sites._replace(limit=np.full((2, 1), 1000)))
    assert preview(view, fixed).lines[0] == "ams: 0/s → 400/s"


def test_a_preview_counts_slots_bandwidth_and_health():
    ams, video = {"max_replicas": 9}, {"replica_capacity": 100, "response_size": "1MB"}
    few = {"ams": ams, "fra": {"max_replicas": 5}}
    assert previewed(DRAIN, sites=few).stranded.startswith("100/s would go to the origin")
    narrow = {"ams": ams, "fra": {"max_replicas": 9, "max_bandwidth": "3.2Gbit/s"}}
    assert previewed(DRAIN, sites=narrow, contents={"video": video}).stranded.startswith("200/s")
    assert "no other site in reach" in previewed(DRAIN, limit=0).stranded


def test_a_preview_says_that_a_pin_beyond_capacity_waits():
    found = previewed(PIN, sites={"ams": {"max_replicas": 9}, "fra": {"max_replicas": 3}})
    assert found.stranded is None
    assert found.lines == [
        "The pin waits, and moves nothing: fra can serve 300/s of video, and would get 400/s."
    ]


@pytest.mark.parametrize(("follows", "line"), [(True, "ams: 600/s → 0/s"), (False, "No traffic")])
def test_a_preview_knows_of_a_split_that_the_counts_do_not_show_yet(follows, line):
    view = view_of(
        config(), [[400], [200]], [[[0], [1]]] * 2, [[7], [7]], evidence=["measured"] * 2
    )
    differences = {"not_followed": np.full(2, not follows)}
    view = replace(view, wanted=1 - view.share, differences=differences)
    assert preview(view, overlaid(config(), [DRAIN])).lines[0].startswith(line)


def test_status_finds_the_daemon_despite_a_slip_elsewhere_in_the_config(tmp_path, capsys):
    (path := tmp_path / "cdn.yaml").write_text("http: {listen: '127.0.0.1:0'}\nepsilom: 3\n")
    assert main(["status", "--config", str(path)]) == 2
    assert "http.listen takes any free port" in capsys.readouterr().err


def test_the_history_is_bounded_and_splits_push_nothing_else_out(tmp_path):
    history = History(tmp_path, file_bytes=2000)
    history.write([Entry.of(DRAIN)])
    for n in range(10, 1000):
        history.write([Entry(time=n, kind="split", text=f"split {n}")])
    assert sum(path.stat().st_size for path in history.folder.iterdir()) < 4200
    entries = history.read()
    assert (entries[0].text, entries[-1].text) == ("drain ams", "split 999")


def test_a_full_disk_and_half_a_line_lose_no_other_entry(tmp_path):
    history, path = History(tmp_path), tmp_path / "history/other.jsonl"
    path.parent.mkdir()
    path.symlink_to("/dev/full")
    history.write([Entry(time=1, kind="site", text="first")])
    assert not history.healthy
    path.unlink()
    path.write_text('{"time":0.5,"kind":"si')
    history.write([Entry(time=2, kind="site", text="second")])
    assert history.healthy
    assert [entry.text for entry in history.read([DRAIN])] == ["first", "second", "drain ams"]


def test_text_in_any_script_is_left_alone():
    text = "می\u200cخواهم\u00a0日本語 <b>'x'</b>"
    assert printable(f"{text}\r\x9b\u2028") == rf"{text}\r\x9b\u2028"


@pytest.mark.parametrize("settings", [{}, {"state_dir": "elsewhere"}, {"state_dir": "/srv/x"}])
@pytest.mark.parametrize("unit_state", ["", "/srv/a:/srv/b"])
def test_a_command_looks_where_the_daemon_does(tmp_path, monkeypatch, settings, unit_state):
    monkeypatch.setenv("STATE_DIRECTORY", unit_state)
    path = Controller(tmp_path, 1, **settings).config
    assert folders.state_dir_of(path) == load_config(path).state_dir


def test_only_the_unit_s_config_leads_to_the_unit_s_state(tmp_path, monkeypatch):
    unit, other = Controller(tmp_path / "etc", 1), Controller(tmp_path / "other", 1)
    monkeypatch.setattr(folders, "UNIT_CONFIG", unit.config)
    monkeypatch.setattr(folders, "UNIT_STATE", tmp_path)
    assert [folders.state_dir_of(each.config) for each in (unit, other)] == [tmp_path, other.state]


@pytest.mark.parametrize(
    "words",
    [
        "pause --for 2",
        "pause --for 0s",
        "pause --for 999d",
        f"pause --reason {'x' * 501}",
        "pin-split paris video ams",
        "pin-split paris video ams=nan",
        "pin-split paris video =1",
        "history --since 5",
    ],
)
def test_bad_flags_are_refused(tmp_path, words):
    with pytest.raises(SystemExit, match="2"):
        main([*words.split(), "--state-dir", str(tmp_path)])
