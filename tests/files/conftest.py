import pytest

from rlslab.data.file import File
from rlslab.keys import messages_with_keys


@pytest.fixture(autouse=True)
def as_on_the_command_line():
    with messages_with_keys():
        yield


@pytest.fixture
def load(tmp_path):
    """load(text or bytes, **settings) -> the Recording of a file with that content."""

    def load(content, name="log.csv", **settings):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return File(path=path, **settings).load()

    return load
