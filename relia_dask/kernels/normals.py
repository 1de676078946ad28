"""Tiles of standard normal numbers, in which row i depends on the keys and on i alone.

A design is passed as `spec`, an array of the fields below, and for Sobol as its direction numbers.
"""

import math
from typing import Any

import numpy as np

from relia_dask._types import Array
from relia_dask.kernels.elementary import (
    TAIL,
    central_quantile,
    cos_sin,
    log_positive,
    tail_quantile,
    to_float,
    unit_interval,
)
from relia_dask.kernels.jit import (
    TILE,
    U,
    fma,
    inline,
    interleave,
    kernel,
    reverse_bits,
    reverse_bytes,
    signed,
    wide_vectors,
)

RANDOM, LHS, SOBOL = range(3)
SAMPLER, SEED, STREAM, PURPOSE, ROWS, GROUPS, SKIP, STRIDE = range(8)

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
def _random(spec: Array, start: int, count: int, out: Array, at: int, work: Array) -> None:
    """Box-Muller on 64 bits for each row and pair of columns, so that one Philox block serves two rows.

    The radius reads the word from its top byte down and the angle from its bottom byte up. The pairs are thus the
    2^64 points of a Hammersley set in base 256, and each coordinate keeps a double's full resolution.
    """
    wide_vectors()
    words, spare = work.reshape(work.size), work[2].view(np.float64)
    seed, stream, odd = spec[SEED], spec[STREAM], start & 1
    mine = words[odd:]
    for column in range(0, out.shape[0], 2):
        label = U(column) | (spec[PURPOSE] << U(16))
        for i in range((odd + count + 1) >> 1):
            block = U((start >> 1) + i)
            words[2 * i], words[2 * i + 1] = philox(block, block >> _32, label, stream, seed)
            interleave()
        first = out[column, at:]
        second = out[column + 1, at:] if column + 1 < out.shape[0] else spare
        for i in range(count):
            length = math.sqrt(-2.0 * log_positive(unit_interval(mine[i])))
            cosine, sine = cos_sin(reverse_bytes(mine[i]))
            first[i], second[i] = length * cosine, length * sine
            interleave()


@kernel
def _quantiles(p: Array, count: int, out: Array) -> None:
    wide_vectors()
    far = 0
    for i in range(count):
        out[i] = log_positive(4.0 * p[i] * (1.0 - p[i]))
        far += abs(p[i] - 0.5) > 0.5 - TAIL
        interleave()
    for i in range(count):
        out[i] = central_quantile(p[i], out[i])
        interleave()
    row = U(0)
    while far:  # A `for` would be vectorised, and take the tail's cost on every row.
        if abs(p[row] - 0.5) > 0.5 - TAIL:
            out[row] = tail_quantile(p[row])
            far -= 1
        row += U(1)


@inline
def _repeat(row: Array, period: int, count: int, step: Any) -> None:
    """Carries the first `period` items on to `count`, adding `step` each time round."""
    while period < count:
        for i in range(U(min(period, count - period))):
            row[U(period) + i] = row[i] + step
        period, step = 2 * period, step + step


@inline
def _below(x: Any, size: Any) -> Any:
    """x modulo size, for x < 2 size."""
    return x if signed(x - size) < 0 else x - size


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
def _latin_hypercube(spec: Array, start: int, count: int, out: Array, at: int, work: Array) -> None:
    """A sliced Latin hypercube (Qian, 2012): the whole is one, and so is each group of rows, on coarser cells."""
    wide_vectors()
    groups = spec[GROUPS]
    cells = spec[ROWS] // groups
    bits = U(0)
    while U(4) << (bits + bits) <= cells:
        bits += U(1)
    highs = ((cells - U(1)) >> bits) + U(1)
    group, member, cell, keys, turns = work[0], work[1], work[2], work[3], work[4]
    p, period = turns.view(np.float64), min(signed(groups), count)
    for i in range(period):
        member[i], group[i] = divmod(U(start + i), groups)
    _repeat(group, period, count, U(0))
    _repeat(member, period, count, U(1))
    width = 1.0 / spec[ROWS]
    for column in range(out.shape[0]):
        key, jitter = _column_keys(spec, column, 0)
        for i in range(period):
            keys[i] = _mix(key + group[i])
            # A random rotation makes each row exactly uniform, however few the cells.
            turns[i] = U(signed(unit_interval(_mix(keys[i])) * signed(cells)))
        _repeat(keys, period, count, U(0))
        _repeat(turns, period, count, U(0))
        outside = 0
        for i in range(count):
            cell[i] = _shuffle(member[i], keys[i], bits, highs)
            outside += signed(cell[i]) >= signed(cells)
            interleave()
        if outside:
            for i in range(count):
                while cell[i] >= cells:
                    cell[i] = _shuffle(cell[i], keys[i], bits, highs)
        for i in range(count):
            cell[i] = _below(cell[i] + turns[i], cells)
        for i in range(count):
            noise = _hash32(cell[i] + jitter)
            fine = _below(group[i] + ((noise * (groups & _LOW)) >> _32), groups)
            within = unit_interval(_hash32(noise + fine + (jitter >> _32)) << _32)
            p[i] = (fma(to_float(cell[i]), float(groups), to_float(fine)) + within) * width
            interleave()
        _quantiles(p, count, out[column, at:])


@inline
def _scramble(x: Any, key: Any) -> Any:
    """Nested scrambling of bit-reversed digits, each changed by a hash of those before it (Burley, 2020)."""
    x ^= x * U(0x9E3779B93D20ADEA)
    x = (x + key) * (((key >> _32) | (key << _32)) | U(1))
    x ^= x * U(0xBF58476D05526C56)
    x ^= x * U(0x94D049BB53A22864)
    return x


@kernel
def _sobol(spec: Array, directions: Array, start: int, count: int, out: Array, at: int, work: Array) -> None:
    """Row i is point skip + stride·(i // groups) of scramble i % groups. `directions` are bit-reversed."""
    wide_vectors()
    groups = signed(spec[GROUPS])
    point, keys, p, period = work[0], work[1], work[2].view(np.float64), min(groups, count)
    for column in range(out.shape[0]):
        key, _ = _column_keys(spec, column, 1)
        for i in range(period):
            keys[i] = _mix(key + U((start + i) & (groups - 1)))
        _repeat(keys, period, count, U(0))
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
            p[i] = unit_interval(reverse_bits(_scramble(point[i], keys[i])))
            interleave()
        _quantiles(p, count, out[column, at:])


@kernel
def fill_tile(spec: Array, directions: Array, start: int, count: int, out: Array, at: int, work: Array) -> None:
    """Writes `count` rows from `start` to `out`, shaped (column, row), from `at` on. `work` is 5 rows of uint64."""
    if spec[SAMPLER] == RANDOM:
        _random(spec, start, count, out, at, work)
    elif spec[SAMPLER] == LHS:
        _latin_hypercube(spec, start, count, out, at, work)
    else:
        _sobol(spec, directions, start, count, out, at, work)


@kernel
def fill(spec: Array, directions: Array, start: int, out: Array, work: Array) -> None:
    for done in range(0, out.shape[1], TILE):
        fill_tile(spec, directions, start + done, min(TILE, out.shape[1] - done), out, done, work)
