"""Cells and numbers are split where the writer meant it, whatever a title or a text cell holds."""

import pytest

from nnverify import InputError
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.datasets import read_dataset
from nnverify.readers.data.numbers import read_label_list, read_numbers
from nnverify.readers.problems.matrices import Content, read_matrix


@pytest.mark.parametrize("note", ["a;b", "a;3", "a|b", "a\tb", '5" disk', "3 4 5 6 7", '"a,\n\n# b;1\n""c"""'])
@pytest.mark.parametrize("place", [0, 1])
def test_a_text_cell_does_not_choose_the_delimiter(tmp_path, note, place):
    notes = [note if k == place else "x" for k in range(2)]
    (tmp_path / "d.csv").write_text("label,note,a\n1,{},0.5\n0,{},2\n".format(*notes))
    data = read_dataset(tmp_path / "d.csv", Reading(drop_columns=["note"]))
    assert data.values.tolist() == [[0.5], [2]] and data.labels.ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    "head", ["", "Results, 2026\n", "Run 7\n" * 5, "Run 7\nlabel;a, in m;b, in m\n", '"Sizes"\n', '# a;"b\n']
)
def test_a_title_does_not_choose_the_delimiter(tmp_path, head):
    (tmp_path / "d.csv").write_text(head + "1;0,5;1,5\n")
    assert read_dataset(tmp_path / "d.csv").values.tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize("text", ["Made on 2 1 2026\nred fox;0.5\n", "Results, 2026\ndog\t0,5\n"])
def test_a_date_in_the_title_does_not_outvote_a_single_number(tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    assert read_dataset(tmp_path / "d.csv").values.tolist() == [[0.5]]


@pytest.mark.parametrize("rows", [0, 1, 30_000])
def test_an_open_quotation_mark_is_named(tmp_path, rows):
    (tmp_path / "d.csv").write_text('1,2,3\n0,"1,2' + "\n1,2,3" * rows)
    with pytest.raises(InputError, match=r"line 2: .*never closed"):
        read_dataset(tmp_path / "d.csv")


@pytest.mark.parametrize(
    "line", ["1 2 -3.5", "1,2,-3.5,", "1, 2 , -3.5", "1;2;-3.5;", '1,"2",-3.5', "1\t2\t\N{MINUS SIGN}3.5"]
)
def test_all_lists_of_numbers_are_split_alike(tmp_path, line):
    (tmp_path / "m").write_text(line + "\n" + line)
    assert read_numbers(line, "f").tolist() == read_label_list(line, "f")[0].tolist() == [1, 2, -3.5]
    assert read_matrix(tmp_path / "m", Content.MATRIX).toarray().tolist() == [[1, 2, -3.5]] * 2


def test_a_decimal_comma_never_splits_a_label():
    assert read_label_list("0,5;1,5\n", "f").tolist() == [[0.5, 1.5]]
    with pytest.raises(InputError, match="line 2: its commas may mark decimals"):
        read_label_list("a\tb\n0,5\t1,5\n", "f")


@pytest.mark.parametrize("entries", ["1 2 1,5\n2 1 1", "1 2 1.5D2\n2 1 1", "1 2 1\n1 2 1"])
def test_a_doubtful_entry_of_matrix_market_is_refused(tmp_path, entries):
    (tmp_path / "m").write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n" + entries)
    with pytest.raises(InputError, match="line 3"):
        read_matrix(tmp_path / "m", Content.MATRIX)
