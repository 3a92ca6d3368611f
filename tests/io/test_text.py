import pytest

from jaxcsi.errors import InputError
from jaxcsi.io.text import read_text

TEXT = 'title = "300 \u00b5s"\n\nsnr_db = 15\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(mark, name) for mark in ("", "\ufeff") for name in ("utf-8", "utf-16-le", "utf-16-be")]
    + [("\ufeff", "utf-32-le"), ("\ufeff", "utf-32-be")],
)
def test_every_unicode_form_reads_alike(tmp_path, mark, encoding, line_end):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (("\n" + TEXT).encode("cp1252"), "line 2: the byte 0xB5 .* code page"),
        (TEXT.encode("utf-16")[:-1], "cut off"),
        (bytes(40), "not text"),
    ],
)
def test_what_is_ambiguous_or_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


def test_a_folder_and_a_missing_file_are_named(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="absent does not exist"):
        read_text(tmp_path / "absent")
