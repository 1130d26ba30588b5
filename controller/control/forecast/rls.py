"""Recursive least squares for many series at once (Lo Presti et al., equations 3 to 5)."""

from collections.abc import Sequence

import numpy as np

from controller.base.arrays import Floats
from controller.base.snapshot import Snapshot
from controller.control.forecast.base import compact, expanded

_BLOCK = 2048
"""Series updated together: few enough that their covariances stay in the processor's cache."""


class RlsBank:
    """One regression for each series. After n updates, its `weights` θ minimise

        Σₜ λⁿ⁻ᵗ wₜ (yₜ − θ·xₜ)²  +  λⁿ |θ − prior|² / prior_variance

    Forgetting inflates the covariance in every direction that the data does not excite, without
    limit on a constant series. So a feature stops being forgotten once its variance is `ceiling`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        prior: Sequence[float],
        forgetting: float,
        prior_variance: float,
        ceiling: float,
    ) -> None:
        self._forgetting, self._ceiling = forgetting, ceiling
        self.weights: Floats = np.multiply.outer(np.array(prior, float), np.ones(shape))
        """[feature, node, content]"""
        self.covariance: Floats = np.multiply.outer(
            prior_variance * np.eye(len(prior)), np.ones(shape)
        )
        """[feature, feature, node, content]"""

    def predict(self, features: Floats) -> Floats:
        prediction: Floats = np.einsum("fic,fic->ic", self.weights, features)
        return prediction

    def update(self, features: Floats, target: Floats, weight: Floats) -> None:
        """A series whose `weight` is zero is left as it is. Every value must be finite."""
        size = len(features)
        root = np.sqrt(weight)
        x = (features * root).reshape(size, -1)
        error = ((target - self.predict(features)) * root).ravel()
        growth = np.where(weight > 0, 1 / self._forgetting, 1.0).ravel()
        weights = self.weights.reshape(size, -1)
        covariance = self.covariance.reshape(size, size, -1)
        for first in range(0, error.size, _BLOCK):
            at = np.s_[..., first : first + _BLOCK]
            self._update(weights[at], covariance[at], x[at], error[at], growth[at])

    def _update(self, theta: Floats, p: Floats, x: Floats, error: Floats, growth: Floats) -> None:
        variance = np.einsum("ffs->fs", p)
        stretch = np.sqrt(np.minimum(growth, self._ceiling / variance))
        p *= stretch[:, None] * stretch
        px = np.einsum("fgs,gs->fs", p, x)
        denominator = 1 + np.maximum(np.einsum("fs,fs->s", px, x), 0)
        theta += px * (error / denominator)
        # As a product of a vector with itself, the correction is symmetric to the last bit.
        px /= np.sqrt(denominator)
        before = variance.copy()
        p -= px[:, None] * px
        # Rounding can cancel a variance altogether when a sample dwarfs all before it.
        broken = (variance <= 1e-13 * before).any(axis=0)
        if broken.any():
            p[..., broken] = np.eye(len(p))[..., None] * before[:, broken]

    def snapshot(self) -> Snapshot:
        upper = np.triu_indices(len(self.weights))
        return {
            "weights": compact(self.weights, "feature"),
            "covariance": compact(self.covariance[upper], "pair"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.weights = expanded(snapshot["weights"])
        rows, columns = np.triu_indices(len(self.weights))
        covariance = snapshot["covariance"].values
        self.covariance[rows, columns] = self.covariance[columns, rows] = covariance
        # Enough to keep the matrix positive definite, whichever way its entries were rounded.
        np.einsum("ffic->fic", self.covariance)[:] *= 1 + 1e-7 * len(self.weights)
