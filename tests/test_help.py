import pytest

from controller.cli import main


def test_a_command_s_help_keeps_the_capitals_of_its_summary(capsys):
    with pytest.raises(SystemExit):
        main(["demo", "--help"])
    words = " ".join(capsys.readouterr().out.split())
    assert "Watch the daemon steer a simulated fleet over MQTT." in words
