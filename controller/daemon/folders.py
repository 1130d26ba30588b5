"""Where a daemon keeps its state, as seen by a command that runs beside it."""

import os
from pathlib import Path

from controller.config.schema import Config
from controller.errors import InputError
from controller.formats.documents import Document

SHADOW_FOLDER = "shadow"
UNIT_CONFIG, UNIT_STATE = Path("/etc/cdn-controller/config.yaml"), Path("/var/lib/cdn-controller")
"""As in systemd/cdn-controller.service, whose environment a shell does not have."""


def state_dir_of(config: Path) -> Path:
    """Reads this one key, so that a slip elsewhere in the file does not lock an operator out."""
    try:
        settings = Document.read(config).data
    except InputError as error:
        raise InputError(f"{error}\n--state-dir finds the daemon without this file") from None
    folder = config.absolute().parent
    if not isinstance(settings, dict):
        raise InputError(f"{config} is not a controller's config")
    if isinstance(given := settings.get("state_dir"), str):
        return folder / os.path.expanduser(given)  # noqa: PTH111 (never raises)
    if unit_state := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return Path(unit_state)
    if config.resolve() == UNIT_CONFIG.resolve() and os.path.lexists(UNIT_STATE):
        return UNIT_STATE
    default: Path = Config.model_fields["state_dir"].default
    return folder / default
