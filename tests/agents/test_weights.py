import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agents.access.weights import small_weights, wanted, weights

SHARES = st.dictionaries(
    st.text("abcdefgh", min_size=1, max_size=2),
    st.floats(0, 1) | st.floats(allow_nan=False, allow_infinity=False),
    max_size=60,
)


@given(SHARES)
def test_any_shares_give_whole_weights_within_the_stated_error(raw):
    shares = wanted(raw)
    whole = weights(shares, 256)
    assert all(type(weight) is int and 0 <= weight <= 256 for weight in whole.values())
    for site, share in shares.items():
        assert abs(whole[site] / sum(whole.values()) - share) <= 1 / 256


def test_rounding_noise_gets_no_weight():
    assert weights(wanted({"ams": -1e-12, "fra": 1e-9, "waw": 0.9999999}), 256) == {"waw": 256}


def test_many_small_shares_do_not_crowd_out_a_large_one():
    whole = weights({"big": 0.9} | {str(n): 0.002 for n in range(50)}, 256)
    assert whole["big"] / sum(whole.values()) == pytest.approx(0.9, abs=1 / 256)


@pytest.mark.parametrize("shares", [{}, {"ams": 0.0}, {"ams": -1.0}])
def test_traffic_that_no_site_takes_is_for_the_origin(shares):
    assert wanted(shares) == {"origin": 1}


@given(SHARES)
def test_small_weights_are_within_the_stated_error(raw):
    shares = wanted(raw)
    whole = small_weights(shares, 50)
    assert 0 < sum(whole.values()) <= 50
    for site, share in shares.items():
        assert abs(whole[site] / sum(whole.values()) - share) <= 1 / 50


def test_small_weights_are_no_larger_than_they_need_be():
    assert small_weights({"ams": 0.7001, "fra": 0.2999}, 500) == {"ams": 7, "fra": 3}
