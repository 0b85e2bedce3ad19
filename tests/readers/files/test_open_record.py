import gzip
import sys
import zipfile

import pytest

from shm_daemon.readers.files import open_record
from shm_daemon.util.errors import InputError


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"1,2\n", mtime=0), "is compressed"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "old or password-protected Excel"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "save it again with -v7"),
        (b'"TOB1","station"\r\n', "convert it to TOA5"),
        (b'"TOA5","station"\r\n', "header is cut short"),
        (b"PK\3\4\0\0\0\x08\1\2", "ZIP archive is damaged"),
        (b"\x93NUMPY\1\0\x76\0{'de", "NPY file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(tmp_path, content, message):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_record(tmp_path / "x")


@pytest.mark.parametrize(("module", "library"), [("nptdms", "npTDMS"), ("pyuff", "pyuff"), ("openpyxl", "openpyxl")])
def test_a_missing_extra_is_one_line_with_its_command(tmp_path, monkeypatch, module, library):
    (tmp_path / "nptdms").write_bytes(b"TDSm\x0e\0\0\0\x69\x12")
    (tmp_path / "pyuff").write_bytes(b"    -1\n    58\nname\n")
    with zipfile.ZipFile(tmp_path / "openpyxl", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.xml", "")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"^[^\n]* -m pip install {library}$"):
        open_record(tmp_path / module)
