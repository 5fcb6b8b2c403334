"""Each row's marginal effects: slopes and contrasts of a regression's predicted mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbdask.functionals.protocol import Block, Layout, Link, Margin
from bbdask.weights.compiling import kernel
from bbdask.weights.elementary import exp
from bbdask.weights.tiles import LANES


@dataclass(frozen=True)
class RowEffects:
    """Works on blocks with the part "margins". Coefficients end in a 1, which is the offset's."""

    link: Link
    layout: Layout

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for margin in self.layout.margins for term in margin.terms)

    def model_block(self, block: Block) -> Block:
        """The block as the regression itself takes it."""
        return Block(block.data[self.layout.span("margins").stop :], block.weights)

    def _regressors(self, data: np.ndarray) -> np.ndarray:
        """The terms, and the offset if it is apart."""
        return data[self.layout.span("margins").stop : -1]

    def _margins(self, data: np.ndarray) -> Iterator[tuple[Margin, list[np.ndarray]]]:
        """Each margin, with the values of each of its settings."""
        at = 0
        for margin in self.layout.margins:
            yield margin, [data[at : (at := at + len(terms))] for terms in margin.settings]

    def _rest(self, margin: Margin, x: np.ndarray, beta: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """η without the terms that the margin's column enters."""
        own = [term for term in margin.replaced if term < len(x)]
        return eta - x[own].T @ beta[own]

    def _mean(self, order: int, eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights times μ(η), or times its derivative of this order, in a new array."""
        if self.link == "identity":
            return weights * (eta if order == 0 else float(order == 1))
        out = np.empty(eta.shape)
        weigh = _weigh_logistic if self.link == "logit" else _weigh_exponential
        weigh(out.ravel(), order, eta.ravel(), np.require(weights, requirements=["C", "W"]).ravel())
        return out

    def by_row(self, beta: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The effects, terms × rows."""
        x, ones, found = self._regressors(data), np.ones(data.shape[1]), []
        eta = beta[: len(x)] @ x
        rate = self._mean(1, eta, ones)
        for margin, values in self._margins(data):
            lines = [beta[list(at)] @ own for at, own in zip(margin.settings, values, strict=True)]
            if margin.is_slope:
                found.append(rate * lines[0])
                continue
            rest = 0.0 if self.link == "identity" else self._rest(margin, x, beta, eta)
            reference, *others = (self._mean(0, rest + line, ones) for line in lines)
            found += [other - reference for other in others]
        return np.array(found)

    def gradient(self, beta: np.ndarray, block: Block) -> np.ndarray:
        """The derivative in β of the effects' sums under the mean weights, terms × len(β)."""
        x, weights, found = self._regressors(block.data), block.weights.mean, []
        eta = beta[: len(x)] @ x
        rate, bend = self._mean(1, eta, weights), self._mean(2, eta, weights)
        for margin, values in self._margins(block.data):
            sums = np.zeros((len(values), len(beta)))
            rest = eta if margin.is_slope else self._rest(margin, x, beta, eta)
            for total, at, own in zip(sums, map(list, margin.settings), values, strict=True):
                if margin.is_slope:
                    total[: len(x)] = x @ (bend * (beta[at] @ own))
                    total[at] += own @ rate
                else:
                    rate_there = self._mean(1, rest + beta[at] @ own, weights)
                    total[: len(x)] = x @ rate_there
                    total[list(margin.replaced)] = 0
                    total[at] = own @ rate_there
            found.append(sums if margin.is_slope else sums[1:] - sums[0])
        return np.vstack(found)

    def draw_sums(self, draws: np.ndarray, betas: np.ndarray, block: Block) -> np.ndarray:
        """For each draw, at its own β and under its own weights: their sum, then the effects'."""
        totals, is_data = np.zeros((len(draws), 1 + len(self.terms))), block.weights.mean.any()
        for start in range(0, len(draws), LANES):
            lanes = slice(start, start + LANES)
            beta = np.ascontiguousarray(betas[lanes].T)
            for rows, weights in block.weights.by_row(draws[lanes]):
                if is_data or weights.any():  # a prior's atoms weigh nothing in most draws
                    totals[lanes] += self._tile_sums(block.data[:, rows], beta, weights).T
        return totals

    def _tile_sums(self, data: np.ndarray, beta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`draw_sums` of a few rows, with the draws along the last axis of all but `data`."""
        x, ones, linear = self._regressors(data), np.ones(len(weights)), self.link == "identity"
        eta = np.empty(0) if linear else x.T @ beta[: len(x)]
        has_slopes = any(margin.is_slope for margin in self.layout.margins)
        rate = self._mean(1, eta, weights) if has_slopes and not linear else weights
        found = [ones @ weights]
        for margin, values in self._margins(data):
            pairs = zip(map(list, margin.settings), values, strict=True)
            if margin.is_slope or linear:
                sums = [((own @ rate) * beta[at]).sum(axis=0) for at, own in pairs]
            else:
                rest = self._rest(margin, x, beta, eta)
                sums = [ones @ self._mean(0, own.T @ beta[at] + rest, weights) for at, own in pairs]
            found += sums if margin.is_slope else [other - sums[0] for other in sums[1:]]
        return np.array(found)


@kernel
def _weigh_logistic(out: np.ndarray, order: int, eta: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(out)):
        odds = exp(-abs(eta[i]))
        likelier = 1 / (1 + odds)
        mean, rate = likelier * max(odds, np.float64(eta[i] > 0)), odds * likelier * likelier
        out[i] = weights[i] * (mean if order == 0 else rate * (1 - 2 * (order - 1) * mean))


@kernel
def _weigh_exponential(out: np.ndarray, order: int, eta: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = weights[i] * exp(eta[i])
