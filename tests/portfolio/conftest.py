import pytest

from tests.portfolio.files import TABLE, lines


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file into the current folder, which has table.csv, man.csv and woman.csv."""
    monkeypatch.chdir(tmp_path)

    def write_file(text, name="file.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return name

    write_file(TABLE, "table.csv")
    write_file(lines("sex,age", "male,65"), "man.csv")
    write_file(lines("sex,age", "female,65"), "woman.csv")
    return write_file
