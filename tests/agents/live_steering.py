"""What the tests of Envoy and DNS share."""

import asyncio
import re
import time

import pytest

from controller.agents.access.settings import AccessSettings
from controller.errors import InputError
from controller.formats.documents import load_model
from controller.protocol.messages import SplitCommand
from tests.agents.rig import Steered


def split(epoch, fallback=("origin",), **shares):
    return SplitCommand(epoch=epoch, split={"video": shares}, fallback={"video": list(fallback)})


def assert_refused(folder, config, cause):
    (path := folder / "agent.yaml").write_text(config)
    with pytest.raises(InputError, match=cause) as error:
        load_model(path, AccessSettings)
    assert "secret" not in str(error.value)


class LiveSteered(Steered):
    """On the real clock, by which the proxy's changes settle."""

    async def step(self, command=None):
        return await self.steering.step(command, time.monotonic())

    async def write(self, command):
        """Does not wait for the confirmation."""
        assert (await self.step(command)).problems is None

    async def problem(self, command, cause):
        """Steps until a problem matches the pattern."""
        async with asyncio.timeout(30):
            while True:
                status = await self.step(command)
                if re.search(cause, str(status.problems)):
                    return status
                await asyncio.sleep(0.05)
