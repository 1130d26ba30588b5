import pytest

from controller.base.names import check_name


@pytest.mark.parametrize("name", ["ams-1", "010", "intro.mp4", "münchen", "東京", "दिल्ली"])
def test_a_name_may_be_in_any_script(name):
    assert check_name(name) == name


@pytest.mark.parametrize("name", ["", "-a", "\u093fa", "a/b", "a+", "#", "a b", "a\n", "a" * 129])
def test_what_means_something_in_a_topic_or_command_is_refused(name):
    with pytest.raises(ValueError, match="not a valid name"):
        check_name(name)
