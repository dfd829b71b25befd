"""A list of edges as a spreadsheet saves it."""

import pytest

from nnverify.readers.problems.matrices import Content, read_matrix


@pytest.mark.parametrize("text", ["1;2;1.5\n2;3;2.5\n", "1; 2; 1,5;\n2; 3; 2,5;\n"])
def test_semicolons_separate(tmp_path, text):
    (path := tmp_path / "edges.csv").write_text(text)
    assert read_matrix(path, Content.WEIGHTS).toarray().tolist() == [[0, 1.5, 0], [1.5, 0, 2.5], [0, 2.5, 0]]
