"""What the sketch's tests share."""

import math
import struct
import zlib

import numpy as np
import pyarrow as pa
from hypothesis import HealthCheck, settings
from scipy import stats

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.counters import NOISES, memory_size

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
HEADER_SIZE = 64
# The false-alarm rate of one statistical comparison.
ALARM = 1e-6
QUANTILE = stats.norm.isf(ALARM / 2)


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


def sample_start(data):
    (step,) = struct.unpack_from("<Q", data, 40)
    return HEADER_SIZE + 8 * memory_size(NOISES[data[7]], step)


def stream_of(data):
    (size,) = struct.unpack_from("<Q", data, 56)
    return pa.decompress(data[sample_start(data) : -4], size, "zstd", asbytes=True)


def with_stream(data, stream):
    head = data[:56] + struct.pack("<Q", len(stream)) + data[HEADER_SIZE : sample_start(data)]
    return sealed(head + pa.compress(bytes(stream), "zstd", asbytes=True))


def arrow_stream(columns, **options):
    batch, sink = pa.record_batch(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(**options)) as out:
        out.write_batch(batch)
    return sink.getvalue().to_pybytes()
