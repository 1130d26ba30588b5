import pytest

from controller.config.load import load_config


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads text or bytes as the config `f.yaml`, from inside the test's folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)

    def load(data):
        (tmp_path / "f.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return load_config("f.yaml")

    return load
