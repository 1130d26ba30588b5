"""The agents' example configs reach the broker of deploy/mosquitto, installed as the guide says."""

import re
import shutil
from pathlib import Path

import pytest
import yaml

from controller.config.schema import Mqtt
from controller.protocol.mqtt import connect
from tests.ops.test_broker import broker  # noqa: F401

CONFIG = Path(__file__).parents[2] / "config"


@pytest.mark.parametrize("name", ["access/haproxy.yaml", "access/nginx.yaml", "site/agent.yaml"])
async def test_an_example_is_let_in(name, broker, monkeypatch):  # noqa: F811
    text = re.sub(r"(?m)^# (mqtt:|  \w+: .*)$", r"\1", (CONFIG / name).read_text())
    settings = yaml.safe_load(text)["mqtt"]
    assert settings["port"] == 8883
    monkeypatch.chdir(broker.folder)
    shutil.copy(settings["username"], "mqtt-password")
    mqtt = Mqtt(**settings | {"host": "localhost", "port": broker.port})
    async with connect(mqtt, "example", print) as connection:
        await connection.subscribe("#")
