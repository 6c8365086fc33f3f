"""Keyed random numbers: a draw is a hash of who, what and when, and has no other state.

A key is advanced along a Weyl sequence and scrambled by the SplitMix64 finaliser (Steele, Lea
and Flood 2014).
"""

import hashlib
import math
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.compiler.emit import GOLDEN, MIXERS
from multistate.engines.runtime.jit import helper, inline

Key = Any  # an unsigned 64-bit integer
_GOLDEN = np.uint64(GOLDEN)
_LATTICE = np.uint64(0xD1342543DE82EF95)  # spectrally good (Steele and Vigna 2022)
_FIRST, _SECOND = map(np.uint64, MIXERS)


def name_key(*parts: object) -> int:
    """The key of a named stream, or of a seed."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest())


def replicate_keys(seed: int, replicates: Array) -> Array:
    """The key of each replicate."""
    return np.array([name_key(seed, replicate) for replicate in replicates.tolist()], np.uint64)


def keys_at(key: Key, counters: Array) -> Array:
    """`bits_at` for an array of counters, from Python."""
    return bits_at.py_func(np.uint64(key), np.atleast_1d(counters).astype(np.uint64))  # type: ignore[attr-defined]


def uniforms_at(key: int, counters: Array) -> Array:
    """A uniform number for each counter of the stream `key`, from Python."""
    return ((keys_at(key, counters) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def bits_at(key: Key, counter: int) -> Key:
    """The random bits at place `counter` of the stream `key`. They also serve as a new key."""
    z = key + np.uint64(counter) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def bits_at_time(key: Key, time: float) -> Key:
    """The random bits of a stream at a moment in time."""
    return bits_at(bits_at(key, np.float64(time).view(np.int64).item()), 1)


@inline
def uniform(bits: Key) -> float:
    """A number strictly between 0 and 1."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def second_uniform(bits: Key) -> float:
    """Another number from the same bits. The pairs form a lattice of 2**64 points."""
    return uniform(bits * _LATTICE)


def _ziggurat() -> Array:
    """The right edges of 256 strips of equal area under exp(-x) (Marsaglia and Tsang 2000)."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    edges = [_TAIL + 1, _TAIL]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_TAIL = 7.69711747013104972
_EDGES = _ziggurat()
_HEIGHTS = np.exp(-_EDGES)


@inline
def exponential(bits: Key) -> float:
    """A unit exponential draw, which 98% of the time costs one multiplication."""
    strip = bits & np.uint64(255)
    x = uniform(bits) * _EDGES[strip]
    return x if x < _EDGES[strip + np.uint64(1)] else _exponential_edge(bits, x)


@helper
def _exponential_edge(bits: Key, x: float) -> float:
    """Decide a point in the wedge at the end of a strip, or in the tail."""
    strip = bits & np.uint64(255)
    chance = uniform(bits_at(~bits, 1))
    if strip == 0:
        return _TAIL - math.log(chance)
    low, high = _HEIGHTS[strip], _HEIGHTS[strip + np.uint64(1)]
    if low + chance * (high - low) < math.exp(-x):
        return x
    return -math.log(uniform(bits_at(~bits, 2)))


@helper
def poisson(key: Key, mean: float) -> int:
    """A Poisson draw: by inversion for a small mean, else by Hörmann's (1993) PTRS."""
    if mean < 10:
        left, mass, count = uniform(bits_at(key, 1)), math.exp(-mean), 0
        while left > mass > 0:
            left -= mass
            count += 1
            mass *= mean / count
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    counter = 0
    while True:
        counter += 2
        u, v = uniform(bits_at(key, counter)) - 0.5, uniform(bits_at(key, counter + 1))
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if math.log(hat) <= _log_poisson(k, mean):
            return int(k)


@inline
def _log_poisson(k: float, mean: float) -> float:
    """The log of the Poisson probability, in a form that keeps its precision for a huge mean."""
    if k < 100:
        return k * math.log(mean) - mean - math.lgamma(k + 1)
    stirling = 0.5 * math.log(2 * math.pi * k) + (1 / 12 - 1 / (360 * k * k)) / k
    return k - mean - k * math.log1p((k - mean) / mean) - stirling


@inline
def binomial(key: Key, trials: float, chance: float) -> float:
    """A binomial draw. Counts are floats, which hold whole numbers exactly up to 2**53."""
    # Most draws in a short step are 0, and this bound on that chance needs no logarithm.
    u = uniform(key)
    if chance <= 0.5:
        return 0.0 if u < 1 - trials * chance else _binomial(key, trials, chance, u)
    return trials if chance >= 1 else trials - _binomial(key, trials, 1 - chance, u)


@helper
def _binomial(key: Key, n: float, p: float, u: float) -> float:
    """For p up to a half: by inversion of `u` for a small mean, else by Hörmann's (1993) BTRS."""
    if n * p < 10:
        mass, odds, k = math.exp(n * math.log1p(-p)), p / (1 - p), 0.0
        while u > mass > 0 and k < n:
            u -= mass
            k += 1
            mass *= odds * (n - k + 1) / k
        return k
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    counter = 0
    while True:
        counter += 2
        x, v = uniform(bits_at(key, counter)) - 0.5, uniform(bits_at(key, counter + 1))
        edge = 0.5 - abs(x)
        k = np.floor((2 * a / edge + b) * x + n * p + 0.5)
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        if 0 <= k <= n:
            hat = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
            mode = np.floor((n + 1) * p)
            # A binomial is a Poisson count of successes and one of failures, given their sum.
            ratio = _log_poisson(k, n * p) - _log_poisson(mode, n * p)
            ratio += _log_poisson(n - k, n * (1 - p)) - _log_poisson(n - mode, n * (1 - p))
            if math.log(hat) <= ratio:
                return k


@inline
def multinomial(key: Key, trials: float, chances: Array, counts: Array) -> None:
    """Add a multinomial draw to `counts`. The last chance above 0 takes up any rounding."""
    rest, last = 0.0, 0
    for index in range(len(chances)):
        rest += chances[index]
        last = index if chances[index] > 0 else last
    for index in range(last if trials else 0):
        share = chances[index] / rest if chances[index] < rest else 1.0
        taken = binomial(bits_at(key, index + 1), trials, share)
        counts[index] += taken
        trials, rest = trials - taken, rest - chances[index]
    counts[last] += trials
