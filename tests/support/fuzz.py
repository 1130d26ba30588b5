"""Damage for property tests of readers: a sound file with a few small edits."""

from hypothesis import strategies as st

PIECES = [
    *"\n\r\t ,;|:\"'#&*!{}[]<>-.01e\0\u00a0\u0301\ufeffé",
    *["", "nan", "inf", "1e999", "-1", "9" * 400, "null", "<<: ", "*a", "&a ", "\\ud800", "٣"],
]


@st.composite
def damaged(draw, text):
    data = text.encode()
    pieces = st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3)
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.sampled_from(range(len(data) + 1)))
        data = data[:start] + draw(pieces) + data[start + draw(st.integers(0, 12)) :]
    return data
