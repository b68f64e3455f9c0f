/* One hash join, on keys that are 64-bit words or byte strings. See compiled.py for its use.
 *
 * Hashes only narrow the search. The keys decide equality and rows are added in their order, so the
 * salt changes no result.
 */

#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "A spelling's length must lie in its last byte."
#endif

#define INLINE static inline __attribute__((always_inline))

/* Each step runs over a block of keys before the next begins, so that cache misses overlap. */
enum { BLOCK = 512 };
enum { MOST_WEIGHTS = 2, MOST_KEYS = 1 << 30, PIECE = 16 };

typedef struct {
    const uint8_t *bytes;
    size_t size;
    const uint64_t *offsets; /* NULL for words */
    size_t count;
} Keys;

typedef struct {
    uint64_t low, high;
} Piece;

typedef struct {
    uint64_t low, high, last;
} Salt;

/* All that a match with a short key touches, within one cache line. */
typedef struct {
    Piece spelling;
    double sums[MOST_WEIGHTS];
} Entry;

typedef struct {
    Keys keys;
    Salt salt;
    /* One for each distinct key, from number 1 on, and the last position that holds that key. */
    Entry *entries;
    uint32_t *positions;
    /* Linear probing. A slot holds an entry's number, or 0. A hash's top bits choose its home. */
    uint32_t *slots;
    unsigned slot_bits;
    /* Four bits for each slot. Each key sets two in one word. Most rows match nothing, and this is
     * small enough to tell so from the cache. */
    uint64_t *filter;
} Index;

/* A key on its way to the index. */
typedef struct {
    uint64_t hash;
    size_t at;
    Piece spelling;
} Probe;

/* A row that matched, and the last position of its key. */
typedef struct {
    uint32_t row, place;
} Hit;

/* What becomes of a match: its weights are added up or, if there is room for hits, it is noted. */
typedef struct {
    const double *weights[MOST_WEIGHTS];
    Hit *hits;
    size_t hit_count;
} Tally;

/* Reading keys */

INLINE size_t least(size_t left, size_t right) {
    return left < right ? left : right;
}

INLINE uint64_t word_at(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

/* Up to 16 bytes, padded with zeros. The mask spares a branch on the length. */
INLINE Piece piece_at(const Keys *keys, size_t start, size_t length) {
    static const uint64_t ones_then_zeros[] = {UINT64_MAX, UINT64_MAX, 0, 0};
    const uint8_t *mask = (const uint8_t *)ones_then_zeros + PIECE - length;
    const uint8_t *bytes = keys->bytes + start;
    uint8_t padded[PIECE];
    if (__builtin_expect(start + PIECE > keys->size, false))
        bytes = memcpy(memset(padded, 0, PIECE), bytes, length);
    return (Piece){word_at(bytes) & word_at(mask), word_at(bytes + 8) & word_at(mask + 8)};
}

INLINE uint64_t absorbed(uint64_t hash, Piece piece, Salt salt) {
    uint64_t left = piece.low ^ salt.low, right = piece.high ^ salt.high ^ hash;
    return left * right ^ (uint64_t)((__uint128_t)left * right >> 64);
}

/* A word spells itself. A text of up to 15 bytes is spelled by those and its length, and a longer
 * one by a hash, its length and the mark LONG. */
static const uint64_t LONG = UINT64_C(1) << 63;

INLINE Piece spelling_of(const Keys *keys, size_t at, Salt salt) {
    if (!keys->offsets)
        return (Piece){word_at(keys->bytes + 8 * at), 0};
    size_t start = keys->offsets[at], length = keys->offsets[at + 1] - start;
    if (length < PIECE) {
        Piece piece = piece_at(keys, start, length);
        return (Piece){piece.low, piece.high | (uint64_t)length << 56};
    }
    uint64_t hash = 0;
    for (size_t done = 0; done + PIECE < length; done += PIECE)
        hash = absorbed(hash, piece_at(keys, start + done, PIECE), salt);
    hash = absorbed(hash, piece_at(keys, start + length - PIECE, PIECE), salt);
    return (Piece){hash, length | LONG};
}

INLINE Probe probe_for(const Keys *keys, size_t at, Salt salt) {
    Piece spelling = spelling_of(keys, at, salt);
    uint64_t hash = keys->offsets ? absorbed(0, spelling, salt) : spelling.low * (salt.low | 1);
    return (Probe){(hash ^ hash >> 32) * salt.last, at, spelling};
}

/* Arrow does not check the offsets that it is given, and a bad one would read outside the bytes. */
INLINE bool in_bounds(const Keys *keys, size_t first, size_t end) {
    if (!keys->offsets)
        return true;
    uint64_t signs = keys->offsets[end] | (keys->size - keys->offsets[end]);
    for (size_t at = first; at < end; at++)
        signs |= keys->offsets[at] | (keys->offsets[at + 1] - keys->offsets[at]);
    return !(signs >> 63);
}

/* The index */

/* One block, which `entries` owns. */
static bool allocate(Index *index) {
    size_t count = index->keys.count + 1, slots = 16;
    for (index->slot_bits = 4; slots < 3 * count; slots *= 2)
        index->slot_bits++;
    size_t words = slots * 4 / 64, cleared = words * sizeof(uint64_t) + slots * sizeof(uint32_t);
    void *block;
    if (posix_memalign(&block, sizeof(Entry), count * (sizeof(Entry) + sizeof(uint32_t)) + cleared))
        return false;
    index->entries = block;
    index->filter = memset(index->entries + count, 0, cleared);
    index->slots = (uint32_t *)(index->filter + words);
    index->positions = index->slots + slots;
    return true;
}

INLINE size_t home_of(const Index *index, uint64_t hash) {
    return hash >> (64 - index->slot_bits);
}

/* The number of a word of the filter, and then those of two bits in it. One product is hash enough
 * for a word here, where no probing could make runs of it. */
INLINE uint64_t filter_bits(const Index *index, const Keys *keys, const Probe *probe) {
    uint64_t hash = keys->offsets ? probe->hash : probe->spelling.low * (index->salt.high | 1);
    return hash >> (56 - index->slot_bits);
}

INLINE bool holds(const Index *index, uint32_t number, const Keys *keys, const Probe *probe) {
    Piece held = index->entries[number].spelling;
    if (!keys->offsets)
        return held.low == word_at(keys->bytes + 8 * probe->at);
    if ((held.low ^ probe->spelling.low) | (held.high ^ probe->spelling.high))
        return false;
    if (!(held.high & LONG))
        return true;
    const uint8_t *text = index->keys.bytes + index->keys.offsets[index->positions[number]];
    return !memcmp(text, keys->bytes + keys->offsets[probe->at], held.high ^ LONG);
}

/* The slot that holds the key, or the empty one where it belongs. */
INLINE uint32_t *slot_for(const Index *index, const Keys *keys, const Probe *probe) {
    size_t slot = home_of(index, probe->hash);
    while (index->slots[slot] && !holds(index, index->slots[slot], keys, probe))
        slot = (slot + 1) & (((size_t)1 << index->slot_bits) - 1);
    return &index->slots[slot];
}

INLINE void prefetch(const Index *index, const Probe *probes, size_t count) {
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&index->slots[home_of(index, probes[i].hash)]);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&index->entries[index->slots[home_of(index, probes[i].hash)]]);
}

/* Enter the keys, last first, and note each one's entry. */
INLINE void fill(const Index *index, int64_t *numbers) {
    Probe probes[BLOCK];
    uint32_t entered = 0;
    for (size_t left = index->keys.count; left;) {
        size_t count = least(left, BLOCK);
        for (size_t i = 0; i < count; i++) {
            probes[i] = probe_for(&index->keys, --left, index->salt);
            uint64_t bits = filter_bits(index, &index->keys, &probes[i]);
            index->filter[bits >> 12] |= UINT64_C(1) << bits % 64 | UINT64_C(1) << bits / 64 % 64;
        }
        prefetch(index, probes, count);
        for (const Probe *probe = probes; probe < probes + count; probe++) {
            uint32_t *slot = slot_for(index, &index->keys, probe);
            if (!*slot) {
                *slot = ++entered;
                index->entries[entered] = (Entry){.spelling = probe->spelling};
                index->positions[entered] = (uint32_t)probe->at;
            }
            numbers[probe->at] = *slot;
        }
    }
}

INLINE void add_block(
    const Index *index, const Keys *rows, size_t first, size_t end, Tally *tally
) {
    const double *const *weights = tally->weights;
    Probe probes[BLOCK];
    size_t count = 0;
    for (size_t row = first; row < end; row++) {
        if (!rows->offsets) /* Words pass faster than the processor reads ahead by itself. */
            __builtin_prefetch((const void *)((uintptr_t)rows->bytes + 8 * (row + BLOCK)));
        Probe probe = probe_for(rows, row, index->salt);
        if (rows->offsets)
            probes[count] = probe;
        else /* The rest of a word's probe can wait until it has passed the filter. */
            probes[count].at = row;
        uint64_t bits = filter_bits(index, rows, &probe), word = index->filter[bits >> 12];
        count += word >> bits % 64 & word >> bits / 64 % 64 & 1;
    }
    for (size_t i = 0; !rows->offsets && i < count; i++)
        probes[i] = probe_for(rows, probes[i].at, index->salt);
    prefetch(index, probes, count);
    for (const Probe *probe = probes; probe < probes + count; probe++) {
        uint32_t number = *slot_for(index, rows, probe);
        if (number && tally->hits)
            tally->hits[tally->hit_count++] = (Hit){probe->at, index->positions[number]};
        else if (number)
            for (size_t w = 0; w < MOST_WEIGHTS; w++)
                index->entries[number].sums[w] += weights[w] ? weights[w][probe->at] : 1.0;
    }
}

INLINE bool fill_and_add(Index index, Keys rows, Tally *tally, int64_t *numbers) {
    if (!in_bounds(&index.keys, 0, index.keys.count))
        return false;
    fill(&index, numbers);
    for (size_t first = 0; first < rows.count; first += BLOCK) {
        size_t end = least(first + BLOCK, rows.count);
        if (!in_bounds(&rows, first, end))
            return false;
        add_block(&index, &rows, first, end, tally);
    }
    return true;
}

/* The two calls look alike, but each is compiled knowing its kind of key. */
static bool match(Index index, Keys rows, Tally *tally, int64_t *numbers) {
    if (!index.keys.offsets && !rows.offsets)
        return fill_and_add(index, rows, tally, numbers);
    return index.keys.offsets && rows.offsets && fill_and_add(index, rows, tally, numbers);
}

/* Turn each key's entry number into its place, and copy out the first `width` of its sums. */
static void report(const Index *index, int64_t *places, double *sums, size_t width) {
    size_t count = index->keys.count;
    for (size_t at = 0; at < count; at++) {
        for (size_t w = 0; w < width; w++)
            sums[w * count + at] = index->entries[places[at]].sums[w];
        places[at] = index->positions[places[at]];
    }
}

/* The Python function */

enum { KEYS, KEY_OFFSETS, ROWS, ROW_OFFSETS, WEIGHTS };
enum { SALT = WEIGHTS + MOST_WEIGHTS, PLACES, SUMS, HITS };

static Keys keys_in(const Py_buffer *bytes, const Py_buffer *offsets) {
    if (offsets->len < 8)
        return (Keys){bytes->buf, bytes->len, NULL, bytes->len / 8};
    return (Keys){bytes->buf, bytes->len, offsets->buf, offsets->len / 8 - 1};
}

/* The number of hits noted, or -1 if the offsets are bad. */
static PyObject *join_buffers(const Py_buffer *given, size_t width) {
    Index index = {.keys = keys_in(&given[KEYS], &given[KEY_OFFSETS])};
    Keys rows = keys_in(&given[ROWS], &given[ROW_OFFSETS]);
    Tally tally = {.hits = given[HITS].len ? given[HITS].buf : NULL};
    bool sound = index.keys.count <= MOST_KEYS && width <= MOST_WEIGHTS
                 && (size_t)given[SALT].len == sizeof(Salt)
                 && (size_t)given[PLACES].len == 8 * index.keys.count
                 && (size_t)given[SUMS].len == 8 * index.keys.count * width
                 && (!tally.hits || (size_t)given[HITS].len == sizeof(Hit) * rows.count);
    for (size_t w = 0; w < MOST_WEIGHTS; w++) {
        tally.weights[w] = given[WEIGHTS + w].buf;
        sound &= !tally.weights[w] || (size_t)given[WEIGHTS + w].len == 8 * rows.count;
    }
    if (!sound)
        return PyErr_Format(PyExc_ValueError, "The sizes of the buffers do not agree.");
    memcpy(&index.salt, given[SALT].buf, sizeof(Salt));
    if (!allocate(&index))
        return PyErr_NoMemory();

    Py_BEGIN_ALLOW_THREADS
    sound = match(index, rows, &tally, given[PLACES].buf);
    if (sound)
        report(&index, given[PLACES].buf, given[SUMS].buf, width);
    free(index.entries);
    Py_END_ALLOW_THREADS
    return PyLong_FromSsize_t(sound ? (Py_ssize_t)tally.hit_count : -1);
}

static PyObject *join(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer given[HITS + 1];
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "(y*y*)(y*y*)(z*z*)ny*w*w*w*", &given[KEYS],
                          &given[KEY_OFFSETS], &given[ROWS], &given[ROW_OFFSETS], &given[WEIGHTS],
                          &given[WEIGHTS + 1], &width, &given[SALT], &given[PLACES], &given[SUMS],
                          &given[HITS]))
        return NULL;
    PyObject *result = join_buffers(given, (size_t)width);
    for (size_t i = 0; i <= HITS; i++)
        PyBuffer_Release(&given[i]);
    return result;
}

static PyMethodDef methods[] = {{"join", join, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_hash_join",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__hash_join(void) {
    return PyModuleDef_Init(&definition);
}
