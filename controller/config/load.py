"""From a file to the settings in force."""

import logging
import os
from pathlib import Path
from typing import TypeVar

from controller.config import checks
from controller.config.distances import with_distances
from controller.config.schema import Config, Section
from controller.formats.documents import Document

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Section)


def load_config(path: str | Path) -> Config:
    """A checked config that stands alone: its paths are absolute, its distances written out."""
    document = Document.read(path)
    config = document.validate(Config)
    document.refuse(checks.errors(config))
    # systemd joins the directories with colons when a unit names several.
    unit_state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    if unit_state and "state_dir" not in config.model_fields_set:
        config = config.model_copy(update={"state_dir": Path(unit_state)})
    config = _anchored(config, document.path.absolute().parent)
    config = with_distances(config, document)
    document.refuse(checks.pinned_splits(config))
    for warning in document.describe(checks.warnings(config)):
        log.warning("%s", warning)
    return config


def _anchored(section: S, folder: Path) -> S:
    """`section` with its relative paths, and those of the sections in it, taken from `folder`."""
    update: dict[str, Path | Section] = {}
    for name, value in section:
        if isinstance(value, Path):
            update[name] = folder / os.path.expanduser(value)  # noqa: PTH111 (never raises)
        # Updating a section that the file leaves out would mark it as written.
        elif isinstance(value, Section) and name in section.model_fields_set:
            update[name] = _anchored(value, folder)
    return section.model_copy(update=update)
