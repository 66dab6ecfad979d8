import codecs

import pytest

from emucal.errors import ProblemError
from emucal.interface.toml_text import MAX_BYTES, read_toml

TEXT = '# Größe\n[site]\nname = "São Paulo"\n'


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "study.toml").write_bytes(data)
        return read_toml(tmp_path / "study.toml")

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_marked_encodings_and_any_line_ending_read_alike(read, encoding, newline):
    data = ("\ufeff" + TEXT.replace("\n", newline)).encode(encoding)
    assert read(data) == {"site": {"name": "São Paulo"}}


def test_a_legacy_code_page_is_harmless_in_comments(read):
    assert read("a = 1  # ±5 °C".encode("cp1252")) == {"a": 1}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.encode("cp1252"), "line 3 is not UTF-8.*code page"),
        ("größe = 1".encode("cp1252"), "line 1 is not UTF-8"),
        (TEXT.encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        (codecs.BOM_UTF16_LE + b"a", "damaged UTF-16"),
        ("a = “b”".encode(), "straight quotes"),
        ("a =\u00a01".encode(), "no-break"),
        ("a = −1".encode(), "minus sign"),
        ("größe = 1".encode(), "quotes around a name"),
        (b"a = 1\nb = { low = 0,5 }", r"line 2.*decimal point.*\n +b = \{ low = 0,5"),
        (b"a = .5", "digit before"),
        (b"a = True", "lower case"),
        (rb'a = "src\model.py:f"', "backslash"),
        (b"a = [1,", "not valid TOML"),
    ],
)
def test_an_unreadable_file_is_refused_with_the_cause(read, data, message):
    with pytest.raises(ProblemError, match=message):
        read(data)


def test_the_size_limit(read):
    assert read(b"a = 1 #".ljust(MAX_BYTES)) == {"a": 1}
    with pytest.raises(ProblemError, match="larger than 1,000,000 bytes"):
        read(b"a = 1 #".ljust(MAX_BYTES + 1))
