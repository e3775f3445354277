"""The recall of the index on real data, for queries and filters that are hard on it; and more points."""

import corpora
import numpy as np
from search import Truth, has_corpora
from timing import Table, at_least, duration, race, race_keeping

from fjlt.neighbors import Index


def unlike(table: Table, name: str, index: Index, X: np.ndarray, families: dict) -> None:
    for family, Q in families.items():
        if Q is not None:
            times, found = race_keeping({"fjlt": lambda: index.query(Q, 10)[1]}, turns=1)
            table.row(
                name, family, f"{Truth(X, Q).recall(found['fjlt']):.3f}", duration(times["fjlt"] / len(Q))
            )


def own_class_out(X: np.ndarray, Q: np.ndarray) -> None:
    recalls, indexes = (0.9, 0.95, 0.99), [Index(X, seed=seed) for seed in range(3)]
    labels, asked = corpora.labels("train"), corpora.labels("t10k")[: len(Q)]
    title = "Fashion-MNIST without the class of the queries: the least recall of three seeds"
    table = Table(title, "class", *(f"`recall={recall}`" for recall in recalls))
    for name, label in {"trousers": 1, "bags": 8, "sandals": 5}.items():
        queries, excluded = Q[asked == label], np.flatnonzero(labels == label)
        found = [
            [i.measure_recall(queries, 10, excluded=excluded, recall=r) for i in indexes] for r in recalls
        ]
        table.row(name, *(f"{min(seeds):.3f}" for seeds in found))


def growth(X: np.ndarray, Q: np.ndarray) -> None:
    shifts = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)]
    many = np.concatenate(
        [np.roll(X.reshape(-1, 28, 28), shift, (1, 2)).reshape(X.shape) for shift in shifts]
    )
    small, large = Index(X), Index(many)
    times = race({"small": lambda: small.query(Q, 10), "large": lambda: large.query(Q, 10)})
    recall = Truth(many, Q[:300]).recall(large.query(Q[:300], 10)[1])
    table = Table(
        "Nine times the points: Fashion-MNIST with shifted copies",
        "1000 queries",
        "over the original",
        "recall",
    )
    table.row(duration(times["large"]), at_least(times["small"] / times["large"], 1 / 3.5), f"{recall:.3f}")


def main() -> None:
    if not has_corpora():
        return
    images, new_images, text = corpora.images("train"), corpora.images("t10k")[:1000], corpora.text()[0]
    table, rng = (
        Table("Queries unlike the data, at `recall=0.95`", "data", "queries", "recall", "time each"),
        np.random.default_rng(0),
    )
    some = new_images[:300]
    turned = np.rot90(some.reshape(-1, 28, 28), 1, (1, 2)).reshape(some.shape)
    unlike(
        table,
        "Fashion-MNIST",
        Index(images),
        images,
        {"turned": turned, "blended": (some + some[::-1]) / 2, "noise": 255 * rng.random(some.shape)},
    )
    others = {
        "German": corpora.translations("de", 200),
        "Russian": corpora.translations("ru", 200),
        "noise": rng.normal(size=(200, 256)) / 16,
    }
    unlike(table, "text", Index(text), text, others)
    own_class_out(images, new_images)
    growth(images, new_images)


if __name__ == "__main__":
    main()
