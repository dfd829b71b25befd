"""Text comes back as it was written, however short it is and however few of its letters show the encoding."""

import pytest

from nnverify import InputError
from nnverify.readers.files import decoded

WESTERN = ["1", "é", "café", "Größe", "µm", "°C", "€", "±", "m²", "“a”", "\N{EN DASH}"]
OTHERS = ["\N{MINUS SIGN}1", "猫", "Łódź"]
FORMS = ["{}", "{}\n", "% {}\n1 2\n", "label;{}\n1;0,5\n", "# coding: latin-1\n{}\n", "1,0.25\n" * 500 + "{},1\n"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_text_with_one_special_letter_is_decoded(encoding):
    for word in WESTERN if encoding == "cp1252" else WESTERN + OTHERS:
        for form in FORMS:
            assert decoded(form.format(word).encode(encoding), "f") == form.format(word)


def test_a_title_in_another_code_page_leaves_the_numbers_readable():
    assert decoded("šťava\r1;2\r\n".encode("cp1250"), "f").endswith("ava\n1;2\n")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_no_byte_order_mark(encoding):
    for text in ("1,2\n", *(form.format(word) for form in FORMS[2:] for word in WESTERN + OTHERS)):
        assert decoded(text.encode(encoding), "f") == text


@pytest.mark.parametrize("content", [bytes(range(256)), bytes(8), b"1,2\0\n"])
def test_other_zero_bytes_are_refused(content):
    with pytest.raises(InputError, match="f: this is not a text file"):
        decoded(content, "f")
