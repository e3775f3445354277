import numpy as np
import pytest

from fjlt.distance.hashes import as_packed_bits
from fjlt.neighbors import Index, close_pairs, knn_graph

HEX = ["ffd8000000000100", "ffd8000000000103", "0000000000000000", "7fd8000000000100"]
NUMBERS = [int(digits, 16) for digits in HEX]
BYTES = [bytes.fromhex(digits) for digits in HEX]
FORMS = {
    "hex": lambda: HEX,
    "hex, as written elsewhere": lambda: np.array([f"0x{digits.upper()}" for digits in HEX]),
    "Python integers": lambda: NUMBERS,
    "unsigned": lambda: np.array(NUMBERS, np.uint64),
    "signed column": lambda: np.array(NUMBERS, np.uint64).view(np.int64)[:, None],
    "bytes": lambda: BYTES,
    "NumPy bytes": lambda: np.array(BYTES),
    "pandas strings": lambda: pytest.importorskip("pandas").Series(HEX),
    "pandas frame": lambda: pytest.importorskip("pandas").DataFrame({"hash": HEX}),
    "Polars integers": lambda: pytest.importorskip("polars").Series(np.array(NUMBERS, np.uint64)),
    "Arrow bytes": lambda: pytest.importorskip("pyarrow").array(BYTES),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_hash_is_the_same_row_in_every_call(form):
    hashes = FORMS[form]()
    assert [row.tobytes() for row in as_packed_bits(hashes)] == BYTES
    assert [part.tolist() for part in close_pairs(hashes, 2, "hamming")] == [[0, 0], [1, 3], [2, 1]]
    assert knn_graph(hashes, 1, "hamming").indices.ravel().tolist() == [3, 0, 3, 0]
    index = Index(hashes, "hamming")
    assert index.query(hashes)[1].ravel().tolist() == [0, 1, 2, 3]
    for one in (HEX[1], NUMBERS[1], BYTES[1], np.uint64(NUMBERS[1])):
        assert index.query(one, 2)[1].tolist() == [1, 0]


def test_a_row_of_several_words_is_one_query(rng):
    words = rng.integers(0, 2**64, (9, 2), np.uint64)
    assert Index(words, "hamming").query(words[4])[1].tolist() == [4]


@pytest.mark.parametrize(
    ("hashes", "complaint"),
    [
        (["ffff", "ff"], "row 1 of X has 8 bits, but the first has 16"),
        (["ffff", "fff"], "row 1 of X has 3 hex digits"),
        (["ffff", "none"], "row 1 of X holds 'none', which is no hash"),
        (["ffff", None], "row 1 of X holds None"),
        ([2**64], "no hash"),
        ([[0, 1], [1, 1]], "packbits"),
        (np.array([[1e19]]), "not float64"),
    ],
)
def test_what_is_no_hash_is_refused(hashes, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        Index(hashes, "hamming")
