"""From a file to the settings in force."""

from pathlib import Path

from controller.config.schema import Config
from controller.files.documents import Document


def load_config(path: str | Path) -> Config:
    config = Document.read(path).validate(Config)
    return config.model_copy(update={"state_dir": Path(path).absolute().parent / config.state_dir})
