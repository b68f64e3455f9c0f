"""What the sketch's tests share."""

import math
import os
import struct
import tracemalloc
import zlib
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
from hypothesis import HealthCheck, settings
from scipy import stats

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.counters import NOISES, memory_size
from resettable_sql._sketch.statistics import NAMES

# Each f, written apart from the package's own.
FUNCTIONS = {
    "card": lambda v: np.sign(v),
    "sum": lambda v: v,
    "sqrt": lambda v: v**0.5,
    "pow(0.3)": lambda v: v**0.3,
    "log1p": lambda v: np.log1p(v),
    "softcap(5)": lambda v: -5 * np.expm1(-v / 5),
    "cap(5)": lambda v: np.minimum(v, 5),
}
# The false-alarm rate of one statistical comparison.
ALARM = 1e-6
QUANTILE = stats.norm.isf(ALARM / 2)
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "500"))
MOST_MEMORY = 64 << 20
WHOLE = [0, 1, 7, 8, 64, 255, 2**15, 2**24, 2**30, 2**31 - 1, 2**31, 2**36, 2**62, 2**63, -1, -8]
REAL = [0.0, -1.0, 5e-324, 1e-200, 90.0, 1e9, 1e150, 1e300, 1.7e308, math.inf, math.nan]


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def truth(statistic, values):
    return math.fsum(FUNCTIONS[statistic](np.array(list(values), float)))


def assert_standard_normal(scores, label=""):
    count = len(scores)
    assert abs(np.mean(scores)) < QUANTILE / count**0.5, label
    squares = np.square(scores).sum()
    assert stats.chi2.ppf(ALARM / 2, count) < squares < stats.chi2.isf(ALARM / 2, count), label


def holding(keys, weights=None, statistic="card", **options):
    sketch = rs.Sketch(statistic, **options)
    sketch.add(keys, weights)
    return sketch


def timed(keys, times, weights=None, statistic="card", **options):
    sketch = rs.Sketch(statistic, **options)
    sketch.add(keys, weights, times=times)
    return sketch


def sampled(statistic="card", **options):
    return holding(np.arange(5000), None, statistic, **{"capacity": 1024, "seed": 1} | options)


def release(sketch):
    return blob.read_release(sketch.to_bytes())


def reopened(sketch):
    return rs.Sketch.from_bytes(sketch.to_bytes())


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def patched(data, offset, layout, *values):
    body = bytearray(data[:-4])
    struct.pack_into(layout, body, offset, *values)
    return sealed(body)


def mutated(data, coins, span):
    """Up to three changes, mostly within the first `span` bytes."""
    data = bytearray(data)
    for _ in range(coins.choice([1, 1, 2, 3])):
        at = coins.randrange(min(len(data), coins.choice([span, span, len(data)])) + 1)
        action, width = coins.randrange(8), coins.choice([1, 2, 4, 8])
        if action < 3:
            at -= at % width
            data[at : at + width] = (coins.choice(WHOLE) % 256**width).to_bytes(width, "little")
        elif action == 3:
            at -= at % 8
            data[at : at + 8] = struct.pack("<d", coins.choice(REAL))
        elif action < 7 and at < len(data):
            data[at] ^= 1 << coins.randrange(8)
        else:
            data[at : at + coins.choice([0, 8, len(data)])] = coins.randbytes(width - 1)
    return bytes(data)


@contextmanager
def bounded_memory():
    tracemalloc.start()
    pool = pa.default_memory_pool()
    allowed = max(pool.max_memory(), pool.bytes_allocated() + MOST_MEMORY)
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_MEMORY
        assert pool.max_memory() <= allowed
    finally:
        tracemalloc.stop()


def sample_start(data):
    if data[4] > 1:
        return len(data) - 4 - len(blob._split(data).frames[0].data)
    (step,) = struct.unpack_from("<Q", data, 40)
    return 64 + 8 * memory_size(NOISES[data[7]], step)


def stream_of(data):
    """The sample's bytes, decompressed."""
    frame = blob._split(data).frames[0]
    if not frame.compressed:
        return bytes(frame.data)
    return pa.CompressedInputStream(pa.BufferReader(frame.data), "zstd").read()


def with_stream(data, stream, size=None):
    """The BLOB with another sample. In version 2 it claims its old size, unless one is given."""
    start = sample_start(data)
    if data[4] == 1 or data[8] & 8:
        stream, plain = pa.compress(bytes(stream), "zstd", asbytes=True), stream
    if data[4] == 1:
        return sealed(data[:56] + struct.pack("<Q", len(plain)) + data[64:start] + stream)
    lengths = struct.pack("<II", len(stream), size or blob._split(data).frames[0].size)
    return sealed(data[: start - 8] + lengths + stream)


def version_1(sketch):
    """The sketch as release 0.1.0 stored it, though with integers in full."""
    held = sketch._sampler
    statistic, options, counter = held.statistic, held.options, held.counter
    flags = (not held.exact) | (options.seed is not None) << 1
    data = struct.pack(
        f"<4sHBBIIdQdQdQ{len(counter.memory)}d",
        *(b"RSQL", 1, NAMES.index(statistic.name), NOISES.index(options.noise), flags),
        *(options.capacity, statistic.parameter, options.seed or 0, held.rate, counter.step),
        *(held.level, 0, *counter.memory),
    )
    if held.keys.type == pa.null():
        return sealed(data)
    columns = {"key": held.keys} | ({"amount": held.amounts} if statistic.weighted else {})
    return with_stream(data, arrow_stream(columns))


def arrow_stream(columns, **options):
    batch, sink = pa.record_batch(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(**options)) as out:
        out.write_batch(batch)
    return sink.getvalue().to_pybytes()
