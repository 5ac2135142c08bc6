"""A rule's score: each arm's effect against the reference, as a function of the modifiers in their own units."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.records import Record
from ..numerics.splines import b_splines


@dataclass(frozen=True)
class Curve(Record):
    """The part of a score that is not linear. It reads some modifiers, standardised."""

    columns: Ints
    mean: Floats
    sd: Floats

    def __call__(self, modifiers: Floats) -> Floats:
        return self.heights((modifiers[:, self.columns] - self.mean) / self.sd)

    @abstractmethod
    def heights(self, z: Floats) -> Floats:
        """Shape (arms - 1, rows)."""


@dataclass(frozen=True)
class Splines(Curve):
    """A sum of cubic splines, straight beyond their outer knots."""

    knots: Floats  # (columns, 4)
    coef: Floats  # of B-splines: (columns, 6, arms - 1)

    def heights(self, z: Floats) -> Floats:
        return np.sum(
            [b_splines(x, knots, coef) for x, knots, coef in zip(z.T, self.knots, self.coef, strict=True)], axis=0
        ).T


@dataclass(frozen=True)
class Trees(Curve):
    """A sum of regression trees, their nodes in one list. A leaf is its own child."""

    roots: Ints
    column: Ints
    threshold: Floats
    children: Ints  # (nodes, 2): at most the threshold, and above it
    value: Floats

    def heights(self, z: Floats) -> Floats:
        z, rows, total = z.astype(np.float32), np.arange(len(z)), np.zeros(len(z))  # as the trees saw it
        for root in self.roots:
            node = np.full(len(z), root)
            while (self.children[node, 0] != node).any():
                node = self.children[node, (z[rows, self.column[node]] > self.threshold[node]).astype(int)]
            total += self.value[node]
        return total[None]


@dataclass(frozen=True)
class RandomFourierFeatures(Curve):
    """A Gaussian-kernel score in random Fourier features (Rahimi and Recht 2007).

    Support vectors would put patients' own covariates in the stored rule.
    """

    frequencies: Floats  # (columns, waves)
    coef: Floats  # of the cosines, then the sines

    def heights(self, z: Floats) -> Floats:
        return (fourier_features(z, self.frequencies) @ self.coef)[None]


def fourier_features(z: Floats, frequencies: Floats) -> Floats:
    angles = z @ frequencies
    return np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(angles.shape[1])


@dataclass(frozen=True)
class Blip(Record):
    coef: Floats  # (arms - 1, 1 + modifiers)
    curve: Curve | None = None
    cutoff: float = 0.0  # the benefit that an arm must exceed to displace the reference

    def effects(self, modifiers: Floats) -> Floats:
        """Shape (arms, rows); the reference arm's row is zero."""
        effects = np.zeros((len(self.coef) + 1, len(modifiers)))
        effects[1:] = self.coef[:, :1] + self.coef[:, 1:] @ modifiers.T
        if self.curve:
            effects[1:] += self.curve(modifiers)
        return effects

    def benefit(self, modifiers: Floats, direction: int) -> Floats:
        """How much better than the reference the best other arm is."""
        return (direction * self.effects(modifiers)[1:]).max(axis=0)

    def choose(self, modifiers: Floats, direction: int) -> Ints:
        """The best arm for each row. A tie goes to the reference."""
        benefits = direction * self.effects(modifiers)
        benefits[0] = self.cutoff
        return benefits.argmax(axis=0)
