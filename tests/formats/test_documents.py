import json
from typing import Literal

import pytest
from pydantic import BaseModel, Field

from controller.errors import InputError
from controller.formats.documents import load_model


class Part(BaseModel):
    size: int = Field(default=1, ge=0)
    share: float = 0.5
    shape: Literal["round", "square"] = "round"
    spare: bool = False


class Kit(BaseModel):
    parts: dict[str, Part]
    labels: list[str] = []


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, name="f.yaml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return load_model(name, Kit)

    return load


def test_names_keep_their_spelling(load):
    names = ["no", "on", "010", "1e3", "1.10", "12:30", "2026-01-05", "0x1F", "true"]
    keys = "".join(f"  {name}:\n" for name in [*names, "null"])
    kit = load(f"labels: [{', '.join(names)}]\nparts:\n{keys}")
    assert (list(kit.parts), kit.labels) == ([*names, "null"], names)


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("size: 010", Part(size=10)),
        ("size: 1e3", Part(size=1000)),
        ("size: 1_000", Part(size=1000)),
        ("size: '12.0'", Part(size=12)),
        ("share: 1e-3", Part(share=0.001)),
        ("share: 0,125", Part(share=0.125)),
        ("spare: Yes", Part(spare=True)),
        ("size:\u00a07", Part(size=7)),
    ],
)
def test_a_value_is_read_by_the_type_of_its_field(load, line, part):
    assert load(f"parts:\n  a:\n    {line}\n").parts == {"a": part}


def test_anchors_and_merges(load):
    kit = load("parts:\n  a: &base {size: 2, spare: true}\n  b: {size: 3, <<: *base}\n  c: *base")
    assert [(part.size, part.spare) for part in kit.parts.values()] == [
        (2, True),
        (3, True),
        (2, True),
    ]


def test_json_gives_the_same_as_yaml(load):
    text = json.dumps({"parts": {"🚀": {"size": 2, "spare": True}}, "labels": [10]}, indent="\t")
    assert load(text, "f.json") == load("{parts: {🚀: {size: 2, spare: on}}, labels: [10]}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "sise: 2",
            "parts.a.sise: unknown key 'sise'; did you mean 'size'? "
            "(allowed: size, share, shape, spare)",
        ),
        (
            "shape: Rond",
            "parts.a.shape: expected 'round' or 'square', not 'Rond'; did you mean 'round'?",
        ),
        ("size: -1", "parts.a.size: expected at least 0, not '-1'"),
        ("size: true", "parts.a.size: expected a whole number, not 'true'"),
        ("size: [1]", "parts.a.size: expected a whole number, not a list"),
        ("size:", "parts.a.size: has no value"),
        ("share: 1,500", "parts.a.share: expected a number, not '1,500'; write it with a decimal"),
        ("spare: no", "the key 'spare' is repeated; it is first on line 3"),
        ("size: !!python/name:os.getcwd", "tags (!) are not read"),
        ("size: *absent", "this alias (*) has no complete anchor"),
        ("size: \x07", "the control character U+0007"),
    ],
)
def test_an_error_names_file_line_key_and_cause(load, line, message):
    with pytest.raises(InputError) as error:
        load(f"parts:\n  a:\n    spare: yes\n    {line}\n")
    assert str(error.value).startswith(f"f.yaml:4: {message}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "f.yaml: the file is empty"),
        ("labels: []", "f.yaml: parts is required"),
        ("- a", "expected keys with values, not a list"),
        ("parts:\n\ta: {}", "f.yaml:2: .*indent with spaces"),
        ("```yaml\nparts: {}\n```", "f.yaml:1: .*remove the ```"),
        ("parts: {a: {}\nlabels: []", "f.yaml:2: .*starts on line 1"),
        ("parts: {}\n---\nparts: {}", "f.yaml:3: a second document"),
        ("parts: {a: {share: 0,5}}", "write numbers with a decimal point"),
        ("parts: {a: {size:5}}", "put a space after the colon of 'size'"),
        ("parts: {}\nlabels:\n- a\n- [b]", r"f.yaml:4: labels\[1\]: expected text"),
        ("parts: &loop {a: *loop}", "no complete anchor"),
    ],
)
def test_faults_of_structure(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"parts": {},\n"parts": {}}', "f.json:2: the key 'parts' is repeated"),
        ('{"parts":\n{"a": {"size": true}}}', "f.json:2: parts.a.size: expected a whole number"),
        ('// kit\n{"parts": {}}', "f.json:1: not valid JSON"),
    ],
)
def test_faults_in_json_have_lines_too(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text, "f.json")


def test_ten_faults_are_listed_at_once(load):
    with pytest.raises(InputError) as error:
        load("parts:\n" + "".join(f"  p{n}: {{size: x}}\n" for n in range(50)))
    *listed, last = str(error.value).splitlines()
    assert [line.split(":")[1] for line in listed] == [str(n) for n in range(2, 12)]
    assert "there are more" in last


@pytest.mark.parametrize("name", ["f.yaml", "f.json"])
@pytest.mark.parametrize("depth", [33, 100_000])
def test_nesting_is_limited(load, name, depth):
    # Some builds of libyaml meet a limit of their own first.
    with pytest.raises(InputError, match=r":1: (nested deeper than the limit of 32|.*nesting)"):
        load("[" * depth + "]" * depth, name)


def test_alias_expansion_is_limited(load):
    levels = [f"l{n + 1}: &l{n + 1} [{', '.join([f'*l{n}'] * 10)}]" for n in range(12)]
    with pytest.raises(InputError, match=":7: aliases expand to more than the limit of 1,000,000"):
        load("\n".join(["l0: &l0 x", *levels]))


def test_size_is_limited(load):
    with pytest.raises(InputError, match="larger than the limit of 16 MiB"):
        load("#" * (16 * 2**20 + 1))
