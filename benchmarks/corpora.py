"""The public data that the benchmarks share."""

import functools
import gzip
import importlib.metadata
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse

from fjlt.io import ReadOptions, open_source

FASHION_MNIST = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
GCIDE = Path(os.environ.get("GCIDE", "/usr/share/dictd/gcide.dict.dz"))
CACHE = Path(os.environ.get("FJLT_BENCH_CACHE", Path.home() / ".cache" / "fjlt-benchmarks"))
WINDOW, STRIDE = 8, 4
DEFINITION_LENGTHS = range(30, 120)  # in characters
# Each model's full name, how many texts it embeds, and the prefix that it was trained with.
SENTENCE_MODELS = {
    "all-MiniLM-L6-v2": ("sentence-transformers/all-MiniLM-L6-v2", 64_000, ""),
    "e5-small-v2": ("intfloat/e5-small-v2", 21_000, "query: "),
}


def images(name: str) -> np.ndarray:
    content = gzip.decompress((FASHION_MNIST / f"{name}-images-idx3-ubyte.gz").read_bytes())
    return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)


def labels(name: str) -> np.ndarray:
    content = gzip.decompress((FASHION_MNIST / f"{name}-labels-idx1-ubyte.gz").read_bytes())
    return np.frombuffer(content, np.uint8, offset=8)


def reuters(copies: int = 8) -> scipy.sparse.csr_array | None:
    """The training set of Reuters-21578, stacked, in float32; None without FJLT_TEST_DATA."""
    if not (folder := os.environ.get("FJLT_TEST_DATA")):
        return None
    rows = (
        open_source(Path(folder, "sparse", "reuters.trn.bz2"), ReadOptions(format="svmlight"))
        .read_all()
        .values
    )
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack([rows] * copies), dtype=np.float32)
    stacked.indices, stacked.indptr = stacked.indices.astype(np.int32), stacked.indptr.astype(np.int32)
    return stacked


@functools.cache
def _token_vectors() -> tuple[dict[str, int], np.ndarray]:
    from safetensors.numpy import load_file

    package = Path(str(importlib.metadata.distribution("wordllama").locate_file("wordllama")))
    tokenizer = json.loads((package / "tokenizers" / "l2_supercat_tokenizer_config.json").read_bytes())
    (vectors,) = load_file(package / "weights" / "l2_supercat_256.safetensors").values()
    return tokenizer["model"]["vocab"], vectors.astype(np.float32)


def _tokens(word: str, vocabulary: dict[str, int]) -> list[int]:
    """By the longest match."""
    rest, found = f"▁{word}", []
    while rest:
        length = next((n for n in range(min(len(rest), 16), 0, -1) if rest[:n] in vocabulary), 0)
        found += [vocabulary[rest[:length]]] if length else []
        rest = rest[length or 1 :]
    return found


def embedded(words: Sequence[str]) -> np.ndarray:
    """For each window of words, the normalised sum of its tokens' vectors from `wordllama`."""
    vocabulary, vectors = _token_vectors()
    tokens = {word: _tokens(word, vocabulary) for word in set(words)}
    stream = np.array([token for word in words for token in tokens[word]])
    starts = np.cumsum([0, *(len(tokens[word]) for word in words)])[::STRIDE]
    strides = scipy.sparse.csr_array(
        (np.ones(starts[-1], np.float32), stream[: starts[-1]], starts), (len(starts) - 1, len(vectors))
    )
    sums = (strides[:-1] + strides[1:]) @ vectors
    sums /= np.sqrt(np.einsum("ij,ij->i", sums, sums))[:, None]
    return sums


def text(points: int = 10**6, queries: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """Windows of the GNU Collaborative International Dictionary of English, and queries from further on."""
    content = gzip.decompress(GCIDE.read_bytes()).decode("latin-1")
    words = re.findall(r"[A-Za-z]+", re.sub(r"\[[^\]]*\]|\\[^\\\n]*\\", " ", content))
    end = STRIDE * (points + 1)
    later = embedded(words[end : end + 25 * STRIDE * queries + WINDOW])
    return embedded(words[:end]), later[::25][:queries].copy()


def translations(language: str, count: int) -> np.ndarray | None:
    """Windows of this system's translated messages, such as "de" or "ru"; None if it has too few."""
    catalogues = sorted(Path("/usr/share/locale", language, "LC_MESSAGES").glob("*.mo"))
    words = []
    for content in map(Path.read_bytes, catalogues):
        first = int.from_bytes(content[int.from_bytes(content[16:20], "little") + 4 :][:4], "little")
        words += re.findall(r"[^\W\d_]{2,}", content[first:].decode(errors="ignore"))
    if len(words) < 2 * WINDOW * count:
        return None
    points = embedded(words[: 100 * count])
    return points[:: len(points) // count][:count].copy()


def definitions(count: int) -> list[str]:
    """Distinct short definitions of the same dictionary, evenly spaced through it."""
    content = gzip.decompress(GCIDE.read_bytes()).decode("latin-1")
    plain = re.sub(r"\[[^\]]*\]|\\[^\\\n]*\\|[{}]", " ", content)
    paragraphs = (" ".join(paragraph.split()) for paragraph in re.split(r"\n\s*\n", plain))
    short = list(dict.fromkeys(text for text in paragraphs if len(text) in DEFINITION_LENGTHS))
    return [short[place] for place in np.linspace(0, len(short) - 1, count).astype(int)]


def sentence_embeddings(model: str = "all-MiniLM-L6-v2") -> np.ndarray:
    """That model's embeddings of `definitions`, in their order. They take minutes, so they are kept."""
    name, count, prefix = SENTENCE_MODELS[model]
    path = CACHE / f"{model}.npy"
    if not path.exists():
        from sentence_transformers import SentenceTransformer

        texts = [prefix + text for text in definitions(count)]
        embeddings = SentenceTransformer(name, device="cpu").encode(texts, batch_size=128)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, embeddings)
    return np.load(path)


def held_out(rows: np.ndarray, points: int, queries: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """That many random rows, and as many others as are asked for."""
    order = np.random.default_rng(0).permutation(len(rows))
    return rows[order[queries : queries + points]], rows[order[:queries]]
