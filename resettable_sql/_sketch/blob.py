"""The BLOB: header, counter, sample and checksum. See docs/format.md."""

import math
import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import FormatError, InputError
from . import columns, compression, version1
from .counters import MAX_STEPS, NOISES, Counter, memory_size
from .envelope import LEAST_SIZE, MAGIC, is_sealed, sealed
from .options import Options
from .packing import Cursor
from .release import Release
from .sampler import MAX_RATE, MIN_RATE, Sampler
from .statistics import NAMES, Statistic, takes_parameter

VERSION = 2
MAX_SAMPLE_BYTES = 2**30
MAX_AMOUNT = 1e150
# How far an exact sketch's level may be from the total of its sample, as a share of it.
LEVEL_TOLERANCE = 1e-9

_START = "<4sHBBII"
_SAMPLED, _SEEDED, _STEPPED, _COMPRESSED = 1, 2, 4, 8
_FLAGS = {1: _SAMPLED | _SEEDED, 2: _SAMPLED | _SEEDED | _STEPPED | _COMPRESSED}
_WORTH_COMPRESSING = 1024
# In units of sigma. The noisiest counter has a standard deviation of 6.
_MAX_NOISE = 100


class _Parts(NamedTuple):
    version: int
    release: Release
    counter: Counter
    sample: memoryview
    sample_size: int
    compressed: bool


def encode(sampler: Sampler) -> bytes:
    sample, size, compressed = b"", 0, False
    if sampler.keys.type != pa.null():
        amounts = sampler.amounts if sampler.statistic.weighted else None
        sample, size, compact = columns.pack(sampler.keys, amounts)
        if size > MAX_SAMPLE_BYTES:
            raise InputError(
                "The keys are too long for a sketch of this capacity, whose sample may take 1 GiB. "
                "Lower the capacity, or use md5(key) as the key."
            )
        if compressed := not compact and size >= _WORTH_COMPRESSING:
            sample = compression.compressed(sample, size)
    return sealed(header(sampler, compressed) + struct.pack("<II", len(sample), size) + sample)


def header(sampler: Sampler, compressed: bool = False) -> bytes:
    """All that comes before the sample."""
    statistic, options, counter = sampler.statistic, sampler.options, sampler.counter
    flags, optional = _COMPRESSED * compressed, b""
    if takes_parameter(statistic.name):
        optional += struct.pack("<d", statistic.parameter)
    if options.seed is not None:
        flags |= _SEEDED
        optional += struct.pack("<Q", options.seed)
    if not sampler.exact:
        flags |= _SAMPLED
        optional += struct.pack("<d", sampler.rate)
    if counter.step:
        flags |= _STEPPED
        optional += struct.pack(f"<Q{len(counter.memory)}d", counter.step, *counter.memory)
    codes = NAMES.index(statistic.name), NOISES.index(options.noise)
    start = struct.pack(_START, MAGIC, VERSION, *codes, flags, options.capacity)
    return start + struct.pack("<d", sampler.level) + optional


def read_release(blob: object) -> Release:
    """What a reader may see. Checks the whole BLOB but does not decode the sample."""
    return _split(blob).release


def read_version(blob: object) -> int:
    return _split(blob).version


def read_counter(blob: object) -> Counter:
    return _split(blob).counter


def summary(value: bytes) -> str | None:
    """What to print in place of a sketch's bytes, which hold keys. None for any other BLOB."""
    try:
        return repr(read_release(value))
    except FormatError:
        return "<Sketch: unreadable>" if value.startswith(MAGIC) else None


def decode(blob: object) -> Sampler:
    version, release, counter, sample, size, compressed = _split(blob)
    statistic, capacity = release.statistic, release.options.capacity
    sampler = Sampler(
        statistic, release.options, counter, release.exact, release.rate, release.level
    )
    if sample:
        most_rows = capacity if release.exact else capacity + int(_MAX_NOISE * capacity**0.5)
        compression.check_expansion(sample, size)
        unpack = version1.unpack if version == 1 else columns.unpack
        try:
            stream = compression.decompressed(sample, size) if compressed else sample
            keys, amounts = unpack(stream, size, statistic.weighted, most_rows)
        except (pa.ArrowException, ValueError, OSError, OverflowError, StopIteration, struct.error):
            # The cause could quote the sample.
            raise _damaged("its sample cannot be decoded") from None
        if amounts is None:
            amounts = np.full(len(keys), 1.0 if release.exact else 0.0)
        sampler.keys, sampler.amounts = keys, amounts
    if not np.all((sampler.amounts >= 0) & (sampler.amounts <= MAX_AMOUNT)):
        raise _damaged("its sample holds an impossible amount")
    if release.exact:
        total = statistic(sampler.amounts).sum()
        agrees = math.isclose(total, release.level, rel_tol=LEVEL_TOLERANCE)
    else:
        agrees = abs(len(sampler.keys) + capacity**0.5 * counter.value - release.level) < 0.5
    if not agrees:
        raise _damaged("its sample disagrees with its header")
    return sampler


def _split(blob: object) -> _Parts:
    if not isinstance(blob, bytes | bytearray | memoryview):
        raise FormatError(
            f"Expected a sketch, found a value of type {type(blob).__name__}. "
            "Pass the BLOB that robust_card_sketch or one of its kin returns."
        )
    data = memoryview(bytes(blob))
    if data[:4] != MAGIC:
        raise FormatError(
            "This BLOB is not a resettable-sql sketch: it does not start with 'RSQL'. "
            "Pass the BLOB that robust_card_sketch or one of its kin returns."
        )
    version = int.from_bytes(data[4:6], "little")
    if version > VERSION:
        raise FormatError(
            f"This sketch has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade resettable-sql."
        )
    if len(data) < LEAST_SIZE:
        raise _damaged("it is cut short")
    if not is_sealed(data):
        raise _damaged("its checksum does not match, so it was cut or altered")
    if version == VERSION and int.from_bytes(data[8:12], "little") & ~_FLAGS[VERSION]:
        raise FormatError(
            "This sketch has a flag in its header that this release does not know. "
            "Upgrade resettable-sql."
        )
    try:
        return _parse(Cursor(data[:-4]))
    except (ValueError, IndexError, struct.error):
        raise _damaged("its header holds an impossible value") from None


def _parse(cursor: Cursor) -> _Parts:
    _, version, code, noise_code, flags, capacity = cursor.fields(_START)
    name, noise = NAMES[code], NOISES[noise_code]
    if version == 1:
        parameter, seed, rate, step, level, size = cursor.fields("<dQdQdQ")
        memory = cursor.fields(f"<{memory_size(noise, step)}d")
        sample, compressed = cursor.take(cursor.left), True
    else:
        [level] = cursor.fields("<d")
        [parameter] = cursor.fields("<d") if takes_parameter(name) else [0.0]
        [seed] = cursor.fields("<Q") if flags & _SEEDED else [0]
        [rate] = cursor.fields("<d") if flags & _SAMPLED else [1.0]
        [step] = cursor.fields("<Q") if flags & _STEPPED else [0]
        memory = cursor.fields(f"<{memory_size(noise, step)}d")
        length, size = cursor.fields("<II")
        sample, compressed = cursor.take(length), bool(flags & _COMPRESSED)
    options = Options(capacity, noise, seed if flags & _SEEDED else None)
    exact = not flags & _SAMPLED
    if exact:
        plausible = rate == 1 and 0 <= level < math.inf
    else:
        least_level = -_MAX_NOISE * capacity**0.5
        plausible = MIN_RATE <= rate <= MAX_RATE and least_level <= level <= capacity and step > 0
    counter = Counter(noise, step, memory)
    if not (
        plausible
        and version in _FLAGS
        and not flags & ~_FLAGS[version]
        and not cursor.left
        and step <= MAX_STEPS
        and size <= MAX_SAMPLE_BYTES
        and bool(size) == bool(sample)
        and (flags & _SEEDED or not seed)
        and all(map(math.isfinite, memory))
        and counter.reach < _MAX_NOISE
    ):
        raise ValueError("header")
    release = Release(Statistic(name, parameter), options, exact, step, rate, level)
    return _Parts(version, release, counter, sample, size, compressed)


def _damaged(reason: str) -> FormatError:
    return FormatError(
        f"This sketch is damaged: {reason}. Restore it from a copy, or build it again."
    )
