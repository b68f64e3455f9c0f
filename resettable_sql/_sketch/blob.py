"""The BLOB: header, counter, sample and checksum. See docs/format.md."""

import math
import struct
from collections.abc import Iterable
from contextlib import suppress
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
from .sample import MAX_RATE, MIN_RATE, Sample
from .sampler import Sampler
from .statistics import NAMES, Statistic, takes_parameter
from .successor import Successor
from .times import END_OF_TIME, KINDS, NO_TIME, OLDEST_TIME, TimeType

VERSION = 2
MAX_SAMPLE_BYTES = 2**30
MAX_AMOUNT = 1e150
# How far an exact sketch's level may be from the total of its sample, as a share of it.
LEVEL_TOLERANCE = 1e-9

_START = "<4sHBBII"
_SAMPLED, _SEEDED, _STEPPED, _COMPRESSED, _TIMED, _SUCCEEDED = 1, 2, 4, 8, 16, 32
_FLAGS = {1: _SAMPLED | _SEEDED, 2: 2 * _SUCCEEDED - 1}
_WORTH_COMPRESSING = 1024
# In units of sigma. The noisiest counter has a standard deviation of 6.
_MAX_NOISE = 100


class _Frame(NamedTuple):
    """A sample as it is stored."""

    data: bytes | memoryview
    size: int
    compressed: bool


class _Parts(NamedTuple):
    version: int
    sampler: Sampler  # with all but its samples' rows
    frames: list[_Frame]


def encode(sampler: Sampler) -> bytes:
    frame = _framed(sampler)
    parts = [header(sampler, frame.compressed), *_with_lengths(frame)]
    if heir := sampler.successor:
        frame = _framed(heir)
        flags = _SAMPLED * (not heir.exact) | _COMPRESSED * frame.compressed
        parts += [struct.pack("<qdI", heir.start, heir.rate, flags), *_with_lengths(frame)]
    return sealed(b"".join(parts))


def _framed(sample: Sample) -> _Frame:
    if sample.keys.type == pa.null():
        return _Frame(b"", 0, False)
    amounts = sample.amounts if sample.statistic.weighted else None
    data, size, compact = columns.pack(sample.keys, amounts, sample.times)
    if size > MAX_SAMPLE_BYTES:
        raise InputError(
            "The keys are too long for a sketch of this capacity, whose sample may take 1 GiB. "
            "Lower the capacity, or use md5(key) as the key."
        )
    if compact or size < _WORTH_COMPRESSING:
        return _Frame(data, size, False)
    return _Frame(compression.compressed(data, size), size, True)


def _with_lengths(frame: _Frame) -> list[bytes | memoryview]:
    return [struct.pack("<II", len(frame.data), frame.size), frame.data]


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
    if time_type := sampler.time_type:
        flags |= _TIMED | _SUCCEEDED * bool(sampler.successor)
        kind = list(KINDS).index(time_type.kind)
        optional += struct.pack("<BBq", kind, time_type.digits, sampler.newest)
    codes = NAMES.index(statistic.name), NOISES.index(options.noise)
    start = struct.pack(_START, MAGIC, VERSION, *codes, flags, options.capacity)
    return start + struct.pack("<d", sampler.level) + optional


def read_release(blob: object) -> Release:
    """What a reader may see. Checks the whole BLOB but does not decode the sample."""
    return _split(blob).sampler.release


def read_version(blob: object) -> int:
    return _split(blob).version


def read_counter(blob: object) -> Counter:
    return _split(blob).sampler.counter


def read_newest(blob: object) -> int:
    return _split(blob).sampler.newest


def first_time_type(blobs: Iterable[object]) -> TimeType | None:
    """That of the first sound BLOB that has one."""
    for stored in blobs:
        if isinstance(stored, bytes) and len(stored) > LEAST_SIZE and stored[8] & _TIMED:
            with suppress(FormatError):
                return _split(stored).sampler.time_type
    return None


def summary(value: bytes) -> str | None:
    """What to print in place of a sketch's bytes, which hold keys. None for any other BLOB."""
    try:
        return repr(read_release(value))
    except FormatError:
        return "<Sketch: unreadable>" if value.startswith(MAGIC) else None


def decode(blob: object) -> Sampler:
    version, sampler, frames = _split(blob)
    for sample, frame in zip(sampler.samples, frames, strict=True):
        if frame.data:
            _fill(sample, frame, version, sampler)
    if sampler.successor and sampler.successor.keys.type != sampler.keys.type:
        raise _damaged("its samples have different types of key")
    if sampler.exact:
        agrees = math.isclose(sampler.exact_total, sampler.level, rel_tol=LEVEL_TOLERANCE)
    else:
        noise = sampler.options.capacity**0.5 * sampler.counter.value
        agrees = abs(len(sampler.keys) + noise - sampler.level) < 0.5
    if not agrees:
        raise _damaged("its sample disagrees with its header")
    return sampler


def _fill(sample: Sample, frame: _Frame, version: int, owner: Sampler) -> None:
    data, size, weighted = memoryview(frame.data), frame.size, sample.statistic.weighted
    most_rows = sample.options.capacity
    if not sample.exact:
        # No release thins a successor, so only its size limits it.
        most_rows = most_rows + int(_MAX_NOISE * most_rows**0.5) if sample is owner else size
    compression.check_expansion(data, size)
    try:
        stream = compression.decompressed(data, size) if frame.compressed else data
        if version == 1:
            sample.keys, amounts = version1.unpack(stream, size, weighted, most_rows)
        else:
            timed = owner.time_type is not None
            sample.keys, amounts, sample.times = columns.unpack(
                stream, size, weighted, timed, most_rows
            )
    except (pa.ArrowException, ValueError, OSError, OverflowError, StopIteration, struct.error):
        # The cause could quote the sample.
        raise _damaged("its sample cannot be decoded") from None
    if amounts is None:
        amounts = (np.ones if sample.exact else np.zeros)(len(sample.keys))
    elif not (amounts.min(initial=0) >= 0 and amounts.max(initial=0) <= MAX_AMOUNT):
        raise _damaged("its sample holds an impossible amount")
    sample.amounts, times = amounts, sample.times
    if (
        times is not None
        and len(times)
        and not OLDEST_TIME <= times.min() <= times.max() <= owner.newest
    ):
        raise _damaged("its sample holds an impossible time")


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
    time_type, newest = None, NO_TIME
    if version == 1:
        parameter, seed, rate, step, level, size = cursor.fields("<dQdQdQ")
        memory = cursor.fields(f"<{memory_size(noise, step)}d")
        frames = [_Frame(cursor.take(cursor.left), size, True)]
    else:
        [level] = cursor.fields("<d")
        [parameter] = cursor.fields("<d") if takes_parameter(name) else [0.0]
        [seed] = cursor.fields("<Q") if flags & _SEEDED else [0]
        [rate] = cursor.fields("<d") if flags & _SAMPLED else [1.0]
        [step] = cursor.fields("<Q") if flags & _STEPPED else [0]
        memory = cursor.fields(f"<{memory_size(noise, step)}d")
        if flags & _TIMED:
            kind, digits, newest = cursor.fields("<BBq")
            time_type = TimeType(list(KINDS)[kind], digits)
        frames = [_read_frame(cursor, flags)]
    options = Options(capacity, noise, seed if flags & _SEEDED else None)
    exact = not flags & _SAMPLED
    if exact:
        plausible = rate == 1 and 0 <= level < math.inf
    else:
        least_level = -_MAX_NOISE * capacity**0.5
        plausible = MIN_RATE <= rate <= MAX_RATE and least_level <= level <= capacity and step > 0
    statistic, counter = Statistic(name, parameter), Counter(noise, step, memory)
    sampler = Sampler(statistic, options, counter, exact=exact, rate=rate, level=level)
    if time_type:
        sampler.time_type, sampler.newest, sampler.times = time_type, newest, np.empty(0, np.int64)
        plausible &= OLDEST_TIME <= newest < END_OF_TIME
    if flags & _SUCCEEDED:
        start, own_rate, own_flags = cursor.fields("<qdI")
        frames.append(_read_frame(cursor, own_flags))
        sampler.successor = Successor(
            statistic, options, exact=not own_flags & _SAMPLED, rate=own_rate, start=start
        )
        plausible &= (
            not exact and OLDEST_TIME <= start <= newest and MIN_RATE <= own_rate <= MAX_RATE
        )
        plausible &= not own_flags & ~(_SAMPLED | _COMPRESSED) and all(f.data for f in frames)
    if not (
        plausible
        and version in _FLAGS
        and not flags & ~_FLAGS[version]
        and not cursor.left
        and step <= MAX_STEPS
        and all(f.size <= MAX_SAMPLE_BYTES and bool(f.size) == bool(f.data) for f in frames)
        and (flags & _SEEDED or not seed)
        and all(map(math.isfinite, memory))
        and counter.reach < _MAX_NOISE
    ):
        raise ValueError("header")
    return _Parts(version, sampler, frames)


def _read_frame(cursor: Cursor, flags: int) -> _Frame:
    length, size = cursor.fields("<II")
    return _Frame(cursor.take(length), size, bool(flags & _COMPRESSED))


def _damaged(reason: str) -> FormatError:
    return FormatError(
        f"This sketch is damaged: {reason}. Restore it from a copy, or build it again."
    )
