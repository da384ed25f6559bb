"""A ridge regression on a text's words and letters, which is fitted in seconds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

_BUCKETS = 2**22  # of each kind. N-grams are hashed, so that no vocabulary has to be stored.
_KINDS: tuple[dict[str, Any], ...] = (
    {"analyzer": "word", "ngram_range": (1, 2)},
    {"analyzer": "char_wb", "ngram_range": (1, 5)},  # these also serve languages without spaces
)
_MOST_NGRAMS = 150_000
_TOPICS, _TOPIC_WEIGHT = 64, 0.45
_PENALTY = 0.3
_MOST_ITERATIONS = 40  # which keeps the time in proportion to the texts


@dataclass(frozen=True)
class Ngrams:
    """Scores are linear in a text's TF-IDF, and in its direction among the texts' main topics.

    The topics let an n-gram that was seen a few times borrow from those that it comes with.
    """

    buckets: NDArray[np.int64]  # [n-grams], ascending
    rarity: NDArray[np.float32]  # [n-grams], the inverse document frequency
    topics: NDArray[np.float32]  # [n-grams, topics]
    weights: NDArray[np.float32]  # [n-grams + topics, classes]
    offsets: NDArray[np.float32]  # [classes]

    @classmethod
    def fit(cls, texts: Sequence[str], probabilities: NDArray[np.float32], seed: int) -> Ngrams:
        from sklearn.linear_model import Ridge
        from sklearn.utils.extmath import randomized_svd

        counts = _count(texts)
        buckets, texts_with = np.unique(counts.indices, return_counts=True)
        # An n-gram of one text alone teaches little, and would give that text away.
        commonest = np.argsort(-texts_with, kind="stable")[:_MOST_NGRAMS]
        kept = np.sort(commonest[texts_with[commonest] >= min(2, texts_with.max())])
        buckets = buckets[kept].astype(np.int64)
        rarity = (1 + np.log((1 + len(texts)) / (1 + texts_with[kept]))).astype(np.float32)
        tfidf = _tfidf(counts, buckets, rarity)
        del counts

        # The first direction is what all texts have in common.
        directions = randomized_svd(tfidf, min(_TOPICS + 1, *tfidf.shape), n_iter=3, random_state=seed)[2]
        topics = np.ascontiguousarray(directions[1:].T)
        ridge = Ridge(_PENALTY, solver="lsqr", tol=1e-3, max_iter=_MOST_ITERATIONS)
        ridge.fit(_with_topics(tfidf, topics), probabilities)
        scale = _scale(probabilities.shape[1])
        weights = np.ascontiguousarray(scale * ridge.coef_.T, dtype=np.float32)
        return cls(buckets, rarity, topics, weights, (scale * ridge.intercept_).astype(np.float32))

    def __call__(self, texts: Sequence[str]) -> NDArray[np.float32]:
        """Logits `[texts, classes]`. A text's do not depend on the others."""
        tfidf = _tfidf(_count(texts), self.buckets, self.rarity)
        return _with_topics(tfidf, self.topics) @ self.weights + self.offsets

    def times(self, factor: float) -> Ngrams:
        return replace(
            self, weights=np.float32(factor) * self.weights, offsets=np.float32(factor) * self.offsets
        )


def reliability(texts: Sequence[str], probabilities: NDArray[np.float32], seed: int) -> float:
    """How far n-grams can be believed on new texts, from 0 to 1, by a trial on a fifth of these.

    Where only the meaning tells the class, they fit noise, and would outvote an encoder that knows better.
    """
    held_out, rest = np.split(np.random.default_rng(seed).permutation(len(texts)), [len(texts) // 5])
    if not len(held_out):
        return 0.0
    logits = Ngrams.fit([texts[i] for i in rest], probabilities[rest], seed)([texts[i] for i in held_out])
    guess, truth = (x - x.mean(axis=0) for x in (logits / _scale(logits.shape[1]), probabilities[held_out]))
    agreement, chance = float((guess * truth).sum()), float(((guess * truth).sum(axis=1) ** 2).sum())
    if agreement <= 2 * math.sqrt(chance):  # within two standard errors of none
        return 0.0
    return min(agreement / float((guess**2).sum()), 1.0)


def _scale(classes: int) -> float:
    """From scores that estimate probabilities, to logits. More classes are more rivals in a softmax."""
    return 5 + 2.5 * math.log(classes)


def _count(texts: Sequence[str]) -> Any:
    from sklearn.feature_extraction.text import HashingVectorizer

    options = {"n_features": _BUCKETS, "alternate_sign": False, "norm": None, "dtype": np.float32}
    counts = [HashingVectorizer(**kind, **options).transform(texts) for kind in _KINDS]
    return scipy.sparse.hstack(counts, format="csr")


def _tfidf(counts: Any, buckets: NDArray[np.int64], rarity: NDArray[np.float32]) -> Any:
    """Keep the known n-grams, and give words and letters the same weight in each text."""
    from sklearn.preprocessing import normalize

    column = np.searchsorted(buckets, counts.indices).clip(max=len(buckets) - 1).astype(np.int32)
    values = (1 + np.log(counts.data)) * rarity[column] * (buckets[column] == counts.indices)
    known = scipy.sparse.csr_matrix((values, column, counts.indptr), shape=(counts.shape[0], len(buckets)))
    known.eliminate_zeros()
    words = int(np.searchsorted(buckets, _BUCKETS))
    kinds = [normalize(part) for part in (known[:, :words], known[:, words:]) if part.shape[1]]
    return scipy.sparse.hstack(kinds, format="csr") * np.float32(math.sqrt(0.5))


def _with_topics(tfidf: Any, topics: NDArray[np.float32]) -> Any:
    position = tfidf @ topics
    direction = position / np.linalg.norm(position, axis=1, keepdims=True).clip(min=1e-6)
    return scipy.sparse.hstack([tfidf, scipy.sparse.csr_matrix(_TOPIC_WEIGHT * direction)], format="csr")
