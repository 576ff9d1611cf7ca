"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), for many quantities at once.

ArviZ computes the same one quantity at a time, which for the points that every fit checks takes
longer than a small fit does.
"""

import functools

import numpy as np
from scipy import fft, special

from pymc_auxspline.numerics.jit import Floats, Ints

# Blom's offset, which makes a rank's normal quantile nearly its expected order statistic.
BLOM = 0.375


@functools.lru_cache(4)
def _normal_quantiles(size: int) -> Floats:
    """Return the normal score of each rank, and of each half rank between."""
    return special.ndtri((np.arange(2, 2 * size + 1) / 2.0 - BLOM) / (size + 0.25))


def doubled_ranks(values: Floats) -> Ints:
    """Return twice the rank from zero along the last axis of a matrix. Ties share their mean."""
    order = np.argsort(values)
    places = np.arange(values.shape[1])
    ranks = np.empty(values.shape, np.int64)
    for own, sorting, row in zip(ranks, order, values, strict=True):
        ordered = row[sorting]
        tied = ordered[1:] == ordered[:-1]
        if tied.any():
            starts = np.flatnonzero(np.append(True, ~tied))
            lengths = np.diff(starts, append=len(row))
            own[sorting] = np.repeat(2 * starts + lengths - 1, lengths)
        else:
            own[sorting] = 2 * places
    return ranks


def _scores(values: Floats) -> Floats:
    flat = values.reshape(len(values), -1)
    return _normal_quantiles(flat.shape[1])[doubled_ranks(flat)].reshape(values.shape)


def _r_hat(scores: Floats) -> Floats:
    draws, within = scores.shape[2], scores.var(axis=2, ddof=1).mean(axis=1)
    with np.errstate(all="ignore"):
        return np.sqrt(scores.mean(axis=2).var(axis=1, ddof=1) / within + (draws - 1) / draws)


def _ess(scores: Floats) -> Floats:
    """Sum the autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
    (count, chains, draws), means = scores.shape, scores.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * draws, True)
    spectrum = fft.rfft(scores - means, size)
    covariance = (
        fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :draws] / draws
    )
    within = covariance[:, :1] * draws / (draws - 1)
    correlation = 1.0 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1.0
    pairs = correlation[:, : max((draws - 1) // 2, 1) * 2].reshape(count, -1, 2).sum(axis=2)
    used = np.cumprod(pairs > 0.0, axis=1)
    used[:, -1] = 0
    following = np.maximum(correlation[np.arange(count), 2 * used.sum(axis=1)], 0.0)
    time = 2.0 * (np.minimum.accumulate(pairs, axis=1) * used).sum(axis=1) - 1.0 + following
    return chains * draws / np.maximum(time, 1.0 / np.log10(chains * draws))


def r_hat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Return both for each quantity, from draws of shape (chains, draws, quantities)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1).copy()
    bulk = _scores(split)
    tails = _scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
    return np.fmax(_r_hat(bulk), _r_hat(tails)), _ess(bulk)
