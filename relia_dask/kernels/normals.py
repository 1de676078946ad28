"""Tiles of standard normal numbers, in which row i depends on the keys and on i alone.

A design is passed as `spec`, an array of the fields below, and for Sobol as its direction numbers.
"""

import math
from typing import Any

import numpy as np

from relia_dask._types import Array
from relia_dask.kernels.elementary import (
    FAR_TAIL,
    cos_sin,
    far_normal_quantile,
    log_positive,
    normal_quantile,
    unit_interval,
)
from relia_dask.kernels.jit import TILE, inline, kernel, reverse_bits

RANDOM, LHS, SOBOL = range(3)
SAMPLER, SEED, STREAM, PURPOSE, ROWS, GROUPS, SKIP, STRIDE = range(8)

U: Any = np.uint64
_LOW = U(0xFFFFFFFF)
_32 = U(32)


@inline
def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any) -> tuple[Any, Any]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), giving its words as 1:0 and 3:2.

    Words live in 64-bit lanes, whose top halves hold rubbish until the end: a widening multiply ignores them.
    """
    k0, k1 = key, key >> _32
    for _ in range(10):
        first, second = U(0xD2511F53) * (c0 & _LOW), U(0xCD9E8D57) * (c2 & _LOW)
        c0, c1, c2, c3 = (second >> _32) ^ c1 ^ k0, second, (first >> _32) ^ c3 ^ k1, first
        k0, k1 = k0 + U(0x9E3779B9), k1 + U(0xBB67AE85)
    return (c1 << _32) | (c0 & _LOW), (c3 << _32) | (c2 & _LOW)


@inline
def _mix(x: Any) -> Any:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


@inline
def _hash32(x: Any) -> Any:
    x = (x & _LOW) * U(0x21F0AAAD)
    x = ((x ^ (x >> _32)) & _LOW) * U(0x735A2D97)
    return (x ^ (x >> _32)) & _LOW


@inline
def _column_keys(spec: Array, column: int, index: int) -> tuple[Any, Any]:
    return philox(U(index), _LOW, U(column) | (spec[PURPOSE] << U(16)), spec[STREAM], spec[SEED])


@kernel
def _random(spec: Array, start: int, count: int, out: Array, work: Array) -> None:
    """Box-Muller on one Philox block for each row and pair of columns."""
    radius, angle = work[0], work[1]
    seed, stream = spec[SEED], spec[STREAM]
    for column in range(0, out.shape[0], 2):
        label = U(column) | (spec[PURPOSE] << U(16))
        for i in range(count):
            row = U(start + i)
            radius[i], angle[i] = philox(row, row >> _32, label, stream, seed)
        first = out[column]
        second = out[column + 1] if column + 1 < out.shape[0] else work[2].view(np.float64)
        for i in range(count):
            first[i] = math.sqrt(-2.0 * log_positive(unit_interval(radius[i])))
        for i in range(count):
            cosine, sine = cos_sin(angle[i])
            length = first[i]
            first[i], second[i] = length * cosine, length * sine


@kernel
def _quantiles(p: Array, count: int, out: Array) -> None:
    far = 0
    for i in range(count):
        out[i] = normal_quantile(p[i])
        far += abs(p[i] - 0.5) > 0.5 - FAR_TAIL
    if far:
        for i in range(count):
            if abs(p[i] - 0.5) > 0.5 - FAR_TAIL:
                out[i] = far_normal_quantile(p[i])


@inline
def _below(x: Any, size: Any) -> Any:
    """x modulo size, for x < 2 size."""
    return min(x, x - size)


@inline
def _shuffle(x: Any, key: Any, bits: Any, highs: Any) -> Any:
    """A keyed bijection of 0..highs·2^bits - 1: four Feistel rounds on the high and low parts."""
    mask = (U(1) << bits) - U(1)
    high, low = x >> bits, x & mask
    for turn in range(2):
        high = _below(high + ((_hash32(low + (key >> U(20 * turn))) * (highs & _LOW)) >> _32), highs)
        low ^= _hash32(high + (key >> U(12 + 20 * turn))) & mask
    return (high << bits) | low


@kernel
def _latin_hypercube(spec: Array, start: int, count: int, out: Array, work: Array) -> None:
    """A sliced Latin hypercube (Qian, 2012): the whole is one, and so is each group of rows, on coarser cells."""
    groups = spec[GROUPS]
    cells = spec[ROWS] // groups
    bits = U(0)
    while U(4) << (bits + bits) <= cells:
        bits += U(1)
    highs = ((cells - U(1)) >> bits) + U(1)
    group, member, cell, keys, p = work[0], work[1], work[2], work[3], work[4].view(np.float64)
    g, m = U(start) % groups, U(start) // groups
    for i in range(count):
        group[i], member[i] = g, m
        g += U(1)
        if g == groups:
            g, m = U(0), m + U(1)
    width = 1.0 / spec[ROWS]
    for column in range(out.shape[0]):
        key, jitter = _column_keys(spec, column, 0)
        outside = 0
        for i in range(count):
            keys[i] = _mix(key + group[i])
            cell[i] = _shuffle(member[i], keys[i], bits, highs)
            outside += cell[i] >= cells
        if outside:
            for i in range(count):
                while cell[i] >= cells:
                    cell[i] = _shuffle(cell[i], keys[i], bits, highs)
        for i in range(count):
            # A random rotation makes each row exactly uniform, however few the cells.
            turn = U(np.int64(unit_interval(keys[i] * U(0x9E3779B97F4A7C15)) * np.int64(cells)))
            coarse = _below(cell[i] + turn, cells)
            fine = _below(group[i] + ((_hash32(coarse + jitter) * (groups & _LOW)) >> _32), groups)
            stratum = coarse * groups + fine
            p[i] = (np.int64(stratum) + unit_interval(_mix(stratum + jitter))) * width
        _quantiles(p, count, out[column])


@inline
def _scramble(x: Any, key: Any) -> Any:
    """Nested scrambling of bit-reversed digits, each changed by a hash of those before it (Burley, 2020)."""
    x ^= x * U(0x9E3779B93D20ADEA)
    x = (x + key) * (((key >> _32) | (key << _32)) | U(1))
    x ^= x * U(0xBF58476D05526C56)
    x ^= x * U(0x94D049BB53A22864)
    return x


@kernel
def _sobol(spec: Array, directions: Array, start: int, count: int, out: Array, work: Array) -> None:
    """Row i is point skip + stride·(i // groups) of scramble i % groups. `directions` are bit-reversed."""
    groups = np.int64(spec[GROUPS])
    point, group, p = work[0], work[1], work[2].view(np.float64)
    for i in range(count):
        group[i] = U((start + i) & (groups - 1))
    for column in range(out.shape[0]):
        key, _ = _column_keys(spec, column, 1)
        x, previous, done = U(0), U(0), 0
        member, run = start // groups, groups - start % groups
        while done < count:
            index = spec[SKIP] + U(member) * spec[STRIDE]
            gray = index ^ (index >> U(1))
            changed, bit = gray ^ previous, 0
            while changed:
                x ^= directions[column, bit] * (changed & U(1))
                changed, bit = changed >> U(1), bit + 1
            for i in range(U(done), U(min(count, done + run))):
                point[i] = x
            previous, done, member, run = gray, done + run, member + 1, groups
        for i in range(count):
            p[i] = unit_interval(reverse_bits(_scramble(point[i], _mix(key + group[i]))))
        _quantiles(p, count, out[column])


@kernel
def fill_tile(spec: Array, directions: Array, start: int, count: int, out: Array, work: Array) -> None:
    """Writes rows start..start + count to `out`, shaped (column, TILE). `work` is five rows of uint64."""
    if spec[SAMPLER] == RANDOM:
        _random(spec, start, count, out, work)
    elif spec[SAMPLER] == LHS:
        _latin_hypercube(spec, start, count, out, work)
    else:
        _sobol(spec, directions, start, count, out, work)


@inline
def copy_columns(source: Array, first: int, target: Array, at: int, count: int) -> None:
    for i in range(U(count)):
        target[U(at) + i] = source[U(first) + i]


@kernel
def fill(spec: Array, directions: Array, start: int, out: Array, tile: Array, work: Array) -> None:
    for done in range(0, out.shape[1], TILE):
        count = min(TILE, out.shape[1] - done)
        fill_tile(spec, directions, start + done, count, tile, work)
        for column in range(out.shape[0]):
            copy_columns(tile[column], 0, out[column], done, count)
