"""Cleans a data set of real texts from file to file, and finds the test rows that leak from its training set.

The texts are the docstrings of Python's standard library, or the lines of the file in the argument.
Needs sentence-transformers, which downloads a model of 90 MB. The files are left in the current folder.
"""

import ast
import random
import subprocess
import sys
import sysconfig
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sentence_transformers import SentenceTransformer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TEST_SHARE = 0.2
SIMILARITY = "0.95"


def docstrings() -> list[str]:
    """The first paragraph of each. Many are copies of another, with a word or two changed."""
    texts = []
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(node)):
                texts.append(" ".join(text.partition("\n\n")[0].split()))
    return texts


def dedup(*arguments: str) -> None:
    print("\n$ fjlt dedup", *arguments, flush=True)
    subprocess.run([sys.executable, "-m", "fjlt", "dedup", *arguments], check=True)


def main() -> None:
    texts = Path(sys.argv[1]).read_text(encoding="utf-8").splitlines() if sys.argv[1:] else docstrings()
    random.Random(0).shuffle(texts)
    embeddings = SentenceTransformer(MODEL).encode(texts)
    table = pa.table({"id": range(len(texts)), "text": texts, "embedding": list(embeddings)})
    tested = round(TEST_SHARE * len(texts))
    pq.write_table(table[:tested], "test.parquet")
    pq.write_table(table[tested:], "train.parquet")

    # Look at example pairs, choose a similarity, and write the training set without its near-duplicates.
    dedup("train.parquet", "--metric", "cosine", "--report", "train.html")
    dedup("train.parquet", "--similarity", SIMILARITY, "--kept", "train-clean.parquet")

    # A test row that has a near-copy in the training set measures memory, not skill.
    outputs = "--kept", "test-clean.parquet", "--dropped", "leaks.parquet"
    dedup("test.parquet", "--against", "train-clean.parquet", "--similarity", SIMILARITY, *outputs)

    print("\nThe least similar leaks, each above its copy in the training set:")
    for leak in pq.read_table("leaks.parquet").sort_by([("distance", "descending")])[:5].to_pylist():
        print(f"  {1 - leak['distance']:.3f}  {leak['text'][:100]}\n         {texts[leak['keeper']][:100]}")


if __name__ == "__main__":
    main()
