"""Means of per-replication features, and their Monte Carlo errors, one chunk at a time."""

import numpy as np
from jaxtyping import Bool, Float, Int


class _Running:
    """A mean and centred cross-products, merged by the update of Chan, Golub and LeVeque."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self.mean = np.zeros(width)
        self.products = np.zeros((width, width))

    def add(self, values: Float[np.ndarray, "feature row"]) -> None:
        rows = values.shape[1]
        mean = values.mean(axis=1)
        centred, step = values - mean[:, None], mean - self.mean
        total = self.count + rows
        self.products += centred @ centred.T + np.outer(step, step) * (self.count * rows / total)
        self.mean += step * (rows / total)
        self.count = total


class Means:
    """The means of features over the replications that did not fail."""

    def __init__(self, width: int, block: int | None) -> None:
        self.block = block
        self.failed = 0
        self._rows, self._blocks = _Running(width), _Running(width + 1)

    @property
    def count(self) -> int:
        return self._rows.count

    @property
    def mean(self) -> Float[np.ndarray, " feature"]:
        return self._rows.mean if self.count else np.full_like(self._rows.mean, np.nan)

    def add(
        self,
        features: Float[np.ndarray, "feature row"],
        good: Bool[np.ndarray, " row"],
        replication: Int[np.ndarray, " row"],
    ) -> None:
        """Add a chunk, which must hold whole blocks."""
        self.failed += int(good.size - good.sum())
        if not good.any():
            return
        if not good.all():
            features, replication = features[:, good], replication[good]
        self._rows.add(features)
        if self.block:
            starts = np.flatnonzero(np.diff(replication // self.block, prepend=-1))
            sizes = np.diff(starts, append=len(replication))
            self._blocks.add(np.vstack([np.add.reduceat(features, starts, axis=1), sizes]))

    def variance(self, feature: int) -> float:
        products = self._rows.products[feature, feature]
        return products / (self.count - 1) if self.count > 1 else np.nan

    def mc_error(self, gradient: dict[int, float], *, rate: bool = False) -> float:
        """The standard error of a linear combination of the means.

        Replications that share a key may be correlated, so with blocks this is the larger of
        the usual error and the one clustered by block. A `rate` has the binomial error.
        """
        if self.count < 2:
            return np.nan
        used, slope = list(gradient), np.array(list(gradient.values()))
        spread = slope @ self._rows.products[np.ix_(used, used)] @ slope
        variance = spread / (self.count * (self.count - (not rate)))
        if (blocks := self._blocks.count) > 1:
            used, slope = [*used, -1], np.append(slope, -slope @ self.mean[used])
            between = slope @ self._blocks.products[np.ix_(used, used)] @ slope
            variance = max(variance, between * blocks / (blocks - 1) / self.count**2)
        return float(np.sqrt(max(variance, 0)))


class Rates:
    """What `Means` would give for nested events, such as rejections at rising levels, by counts."""

    def __init__(self, events: int, block: int | None) -> None:
        self.block = block
        self.count = self.failed = self._blocks = 0
        self._hits = np.zeros(events)
        # Over the blocks: hits squared, hits times rows, and rows squared.
        self._products = np.zeros((3, events))

    def add(
        self,
        first: Int[np.ndarray, " row"],
        good: Bool[np.ndarray, " row"],
        replication: Int[np.ndarray, " row"],
    ) -> None:
        """Add a chunk of whole blocks. In each row, the events from number `first` on occurred."""
        self.failed += int(good.size - good.sum())
        if not good.any():
            return
        first, width = first[good], len(self._hits) + 1
        blocks = replication[good] // self.block if self.block else np.zeros_like(first)
        blocks = np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0)
        table = np.bincount(blocks * width + first, minlength=(blocks[-1] + 1) * width)
        hits, rows = np.hsplit(table.reshape(-1, width).cumsum(axis=1, dtype=float), [width - 1])
        self.count += len(first)
        self._blocks += len(rows)
        self._hits += hits.sum(axis=0)
        for total, product in zip(self._products, (hits**2, hits * rows, rows**2), strict=True):
            total += product.sum(axis=0)

    def estimates(self) -> tuple[Float[np.ndarray, " event"], Float[np.ndarray, " event"]]:
        """The rates, and the larger of their binomial errors and those clustered by block."""
        rate = self._hits / (self.count or np.nan)
        variance = rate * (1 - rate) / (self.count if self.count > 1 else np.nan)
        if self.block and (blocks := self._blocks) > 1:
            hits, both, rows = self._products
            between = hits - 2 * rate * both + rate**2 * rows
            variance = np.maximum(variance, between * blocks / (blocks - 1) / self.count**2)
        return rate, np.sqrt(variance)
