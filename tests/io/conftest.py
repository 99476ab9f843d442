import pytest

from gbalign.exceptions import FileFormatError


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, with its line ends as given, and return the path."""

    def save(content, name="sample.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def assert_refused(saved):
    """Check that a reader refuses `content`, naming the file, the line and the cause."""

    def check(read, content, line, cause, name="broken.txt"):
        with pytest.raises(FileFormatError) as caught:
            read(saved(content, name))
        assert f"{name}, line {line}: " in str(caught.value)
        assert cause in str(caught.value)

    return check
