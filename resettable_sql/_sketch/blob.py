"""The BLOB: header, counter, compressed sample and checksum. See docs/format.md."""

import math
import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import FormatError, InputError
from . import columns, compression
from .counters import MAX_STEPS, NOISES, Counter, memory_size
from .envelope import LEAST_SIZE, MAGIC, is_sealed, sealed
from .options import Options
from .release import Release
from .sampler import MAX_RATE, MIN_RATE, Sampler
from .statistics import NAMES, Statistic

VERSION = 1
MAX_SAMPLE_BYTES = 2**30

_HEADER = struct.Struct("<4sHBBIIdQdQdQ")
_SAMPLED, _SEEDED = 1, 2
_MAX_AMOUNT = 1e150
# In units of sigma. The noisiest counter has a standard deviation of 6.
_MAX_NOISE = 100


class _Parts(NamedTuple):
    release: Release
    counter: Counter
    sample: memoryview
    sample_size: int


def encode(sampler: Sampler) -> bytes:
    statistic, options, counter = sampler.statistic, sampler.options, sampler.counter
    sample, sample_size = b"", 0
    if sampler.keys.type != pa.null():
        stream = columns.pack(sampler.keys, sampler.amounts if statistic.weighted else None)
        if len(stream) > MAX_SAMPLE_BYTES:
            raise InputError(
                "The keys are too long for a sketch of this capacity, whose sample may take 1 GiB. "
                "Lower the capacity, or use md5(key) as the key."
            )
        sample, sample_size = compression.compressed(stream), len(stream)
    header = _HEADER.pack(
        MAGIC,
        VERSION,
        NAMES.index(statistic.name),
        NOISES.index(options.noise),
        (0 if sampler.exact else _SAMPLED) | (0 if options.seed is None else _SEEDED),
        options.capacity,
        statistic.parameter,
        options.seed or 0,
        sampler.rate,
        counter.step,
        sampler.level,
        sample_size,
    )
    return sealed(header + struct.pack(f"<{len(counter.memory)}d", *counter.memory) + sample)


def read_release(blob: object) -> Release:
    """What a reader may see. Checks the whole BLOB but does not decode the sample."""
    return _split(blob).release


def summary(value: bytes) -> str | None:
    """What to print in place of a sketch's bytes, which hold keys. None for any other BLOB."""
    try:
        return repr(read_release(value))
    except FormatError:
        return "<Sketch: unreadable>" if value.startswith(MAGIC) else None


def decode(blob: object) -> Sampler:
    release, counter, sample, sample_size = _split(blob)
    statistic, capacity = release.statistic, release.options.capacity
    sampler = Sampler(
        statistic, release.options, counter, release.exact, release.rate, release.level
    )
    if sample:
        most_rows = capacity if release.exact else capacity + int(_MAX_NOISE * capacity**0.5)
        compression.check_expansion(sample, sample_size)
        try:
            stream = compression.decompressed(sample, sample_size)
            keys, amounts = columns.unpack(stream, statistic.weighted, most_rows)
        except (pa.ArrowException, ValueError, OSError, OverflowError, StopIteration, struct.error):
            # The cause could quote the sample.
            raise _damaged("its sample cannot be decoded") from None
        if amounts is None:
            amounts = np.full(len(keys), 1.0 if release.exact else 0.0)
        sampler.keys, sampler.amounts = keys, amounts
    if not np.all((sampler.amounts >= 0) & (sampler.amounts <= _MAX_AMOUNT)):
        raise _damaged("its sample holds an impossible amount")
    if release.exact:
        agrees = math.isclose(statistic(sampler.amounts).sum(), release.level, rel_tol=1e-9)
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
    try:
        return _parse(data[:-4])
    except (ValueError, IndexError, struct.error):
        raise _damaged("its header holds an impossible value") from None


def _parse(body: memoryview) -> _Parts:
    fields = _HEADER.unpack_from(body)
    _, version, name, noise, flags, capacity, parameter, seed, rate, step, level, size = fields
    options = Options(capacity, NOISES[noise], seed if flags & _SEEDED else None)
    memory = struct.unpack_from(f"<{memory_size(options.noise, step)}d", body, _HEADER.size)
    sample = body[_HEADER.size + 8 * len(memory) :]
    exact = not flags & _SAMPLED
    if exact:
        plausible = rate == 1 and 0 <= level < math.inf
    else:
        least_level = -_MAX_NOISE * capacity**0.5
        plausible = MIN_RATE <= rate <= MAX_RATE and least_level <= level <= capacity and step > 0
    counter = Counter(options.noise, step, memory)
    if not (
        plausible
        and version == VERSION
        and flags <= _SAMPLED | _SEEDED
        and step <= MAX_STEPS
        and size <= MAX_SAMPLE_BYTES
        and bool(size) == bool(sample)
        and (flags & _SEEDED or not seed)
        and all(map(math.isfinite, memory))
        and counter.reach < _MAX_NOISE
    ):
        raise ValueError("header")
    release = Release(Statistic(NAMES[name], parameter), options, exact, step, rate, level)
    return _Parts(release, counter, sample, size)


def _damaged(reason: str) -> FormatError:
    return FormatError(
        f"This sketch is damaged: {reason}. Restore it from a copy, or build it again."
    )
