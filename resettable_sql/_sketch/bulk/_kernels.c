/* Many exact sketches at once: rows into groups, and groups out of and into their BLOBs.
 *
 * See kernels.py for its use, and docs/format.md for the bytes. Nothing here draws a coin or
 * updates a sampled sketch. What it cannot read it declines, and the Python reader says why.
 */

#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __x86_64__
#include <wmmintrin.h>
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Words are copied to and from BLOBs as they lie in memory."
#endif

#define INLINE static inline __attribute__((always_inline))

/* Loops over 64-bit numbers need more than every x86-64 has to use its vector unit well. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORIZED static __attribute__((target_clones("avx2", "default")))
#else
#define VECTORIZED static
#endif

/* Texts have this many spare bytes after them, so that a short one moves as two words. */
enum { SLACK = 16 };
enum { INTEGER = 1, FLOAT = 11, RELATIVE = 2, MOST_SHARED = 255 };
enum { FLAGS_AT = 8, TIMED = 16, LEVEL_AT = 16, CHECKSUM = 4, MOST_SIZE = 1 << 30 };
/* A sample's count of rows, and its keys' type and form. */
enum { SAMPLE_START = 6 };

/* Keys, their amounts and their times. As an output, `rows` and `size` are the room that it has. */
typedef struct {
    uint8_t *bytes;
    size_t size;
    uint64_t *offsets; /* NULL if the keys are integers */
    double *amounts;   /* NULL if each is 1 */
    int64_t *times;    /* NULL if there are none */
    size_t rows;
} Table;

typedef struct {
    const uint8_t *at, *end;
} Span;

INLINE size_t least(size_t left, size_t right) {
    return left < right ? left : right;
}

INLINE size_t most(size_t left, size_t right) {
    return left > right ? left : right;
}

INLINE uint64_t load(const uint8_t *bytes, size_t width) {
    uint64_t word = 0;
    memcpy(&word, bytes, width);
    return word;
}

INLINE uint8_t *store(uint8_t *out, uint64_t word, size_t width) {
    return (uint8_t *)memcpy(out, &word, width) + width;
}

INLINE unsigned bit_length(uint64_t word) {
    return word ? 64 - __builtin_clzll(word) : 0;
}

INLINE int64_t *integers(const Table *table) {
    return (int64_t *)table->bytes;
}

INLINE size_t length_at(const Table *table, size_t row) {
    return table->offsets[row + 1] - table->offsets[row];
}

INLINE size_t text_between(const Table *table, size_t first, size_t end) {
    return table->offsets ? table->offsets[end] - table->offsets[first] : 0;
}

/* Both sides have slack. */
INLINE void copy_text(uint8_t *out, const uint8_t *text, size_t length) {
    if (length <= SLACK)
        memmove(out, text, SLACK);
    else
        memmove(out, text, length);
}

/* Whether these rows exist, and their texts lie within the bytes with `slack` to spare. */
static bool has_rows(const Table *table, size_t first, size_t end, size_t slack) {
    if (first > end || end > table->rows)
        return false;
    if (!table->offsets)
        return true;
    uint64_t signs = table->offsets[end];
    for (size_t row = first; row < end; row++)
        signs |= table->offsets[row] | length_at(table, row);
    return !(signs >> 63) && table->offsets[end] + slack <= table->size;
}

/* The checksum */

static uint32_t crc_tables[16][256];

static void fill_crc_tables(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 16 * 8; bit++) {
            crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
            if (bit % 8 == 7)
                crc_tables[bit / 8][byte] = crc;
        }
    }
}

static uint32_t crc_after(uint32_t crc, const uint8_t *at, const uint8_t *end) {
    for (; end - at >= 16; at += 16) {
        uint32_t first = (uint32_t)load(at, 4) ^ crc;
        crc = 0;
#pragma GCC unroll 16
        for (int i = 15; i >= 0; i--)
            crc ^= crc_tables[15 - i][i < 4 ? first >> 8 * i & 255 : at[i]];
    }
    for (; at < end; at++)
        crc = crc >> 8 ^ crc_tables[0][(crc ^ *at) & 255];
    return crc;
}

#ifdef __x86_64__
/* Carry-less products move 16 bytes onto the next 16 and keep the CRC. The factors are x^160 and
 * x^96 modulo its polynomial, reflected. */
__attribute__((target("pclmul")))
static uint32_t folded_crc(const uint8_t *at, const uint8_t *end) {
    __m128i factors = _mm_set_epi64x(0x0CCAA009E, 0x1751997D0);
    __m128i sum = _mm_loadu_si128((const __m128i *)at) ^ _mm_cvtsi32_si128(-1);
    for (at += 16; end - at >= 16; at += 16)
        sum = _mm_clmulepi64_si128(sum, factors, 0x00) ^ _mm_clmulepi64_si128(sum, factors, 0x11)
              ^ _mm_loadu_si128((const __m128i *)at);
    return crc_after(crc_after(0, (uint8_t *)&sum, (uint8_t *)(&sum + 1)), at, end);
}
#endif

static uint32_t checksum(const uint8_t *at, const uint8_t *end) {
#ifdef __x86_64__
    if (end - at >= 128 && __builtin_cpu_supports("pclmul"))
        return ~folded_crc(at, end);
#endif
    return ~crc_after(UINT32_MAX, at, end);
}

/* Rows into groups */

/* For each group, rows and bytes of text: how many it has, or where its next ones go. */
typedef struct {
    uint64_t row, byte;
} Place;

static bool tally_rows(const uint32_t *groups, Table rows, Place *counts, size_t count) {
    if (!has_rows(&rows, 0, rows.rows, 0))
        return false;
    for (size_t row = 0; row < rows.rows; row++) {
        if (groups[row] >= count)
            return false;
        counts[groups[row]].row++;
        if (rows.offsets)
            counts[groups[row]].byte += length_at(&rows, row);
    }
    return true;
}

/* Exactly `length` bytes, since the next ones may be another group's. */
INLINE void copy_exactly(uint8_t *out, const uint8_t *text, size_t length) {
    if (length >= 8 && length <= 16) {
        memcpy(out, text, 8);
        memcpy(out + length - 8, text + length - 8, 8);
    } else {
        memcpy(out, text, length);
    }
}

static bool scatter_rows(const uint32_t *groups, Table rows, Place *next, size_t count, Table out) {
    if (!has_rows(&rows, 0, rows.rows, 0) || !rows.offsets != !out.offsets
        || !rows.times != !out.times)
        return false;
    for (size_t row = 0; row < rows.rows; row++) {
        if (groups[row] >= count || next[groups[row]].row >= out.rows)
            return false;
        Place *place = &next[groups[row]];
        size_t slot = place->row++;
        if (rows.offsets) {
            size_t start = place->byte, length = length_at(&rows, row);
            if (start > out.size || length > out.size - start)
                return false;
            place->byte += length;
            out.offsets[slot] = start;
            copy_exactly(out.bytes + start, rows.bytes + rows.offsets[row], length);
            __builtin_prefetch(out.offsets + least(slot + 8, out.rows), 1);
            __builtin_prefetch(out.bytes + least(start + 64, out.size), 1);
        } else {
            integers(&out)[slot] = integers(&rows)[row];
            __builtin_prefetch(integers(&out) + least(slot + 8, out.rows), 1);
        }
        if (out.amounts)
            out.amounts[slot] = rows.amounts ? rows.amounts[row] : 1.0;
        if (out.times) {
            out.times[slot] = rows.times[row];
            __builtin_prefetch(out.times + least(slot + 8, out.rows), 1);
        }
    }
    return true;
}

/* Sorting. It is stable, so that a key's weights add up in the order of their rows. */

enum { FEW = 24, MOST_DIGIT_BITS = 12, MOST_PASSES = 4, TEXT_STEP = 7 };

typedef struct {
    uint64_t word;
    uint32_t row;     /* counted from the group's first */
    uint32_t repeats; /* whether the item before it has the same key */
} Item;

typedef struct {
    Item *spare;
    uint32_t counts[1 << MOST_DIGIT_BITS];
} Sorter;

static void insertion_sort(Item *items, size_t count) {
    for (size_t i = 1; i < count; i++) {
        Item item = items[i];
        size_t at = i;
        for (; at && items[at - 1].word > item.word; at--)
            items[at] = items[at - 1];
        items[at] = item;
    }
}

static uint64_t varying_bits(const Item *items, size_t count) {
    uint64_t varying = 0;
    for (size_t i = 1; i < count; i++)
        varying |= items[i].word ^ items[0].word;
    return varying;
}

INLINE void count_to_starts(uint32_t *counts, size_t digits) {
    for (uint32_t digit = 0, start = 0; digit < digits; digit++) {
        uint32_t size = counts[digit];
        counts[digit] = start;
        start += size;
    }
}

static void radix_pass(
    const Item *from, Item *to, size_t count, unsigned shift, unsigned bits, uint32_t *counts
) {
    size_t mask = ((size_t)1 << bits) - 1;
    memset(counts, 0, sizeof *counts << bits);
    for (size_t i = 0; i < count; i++)
        counts[from[i].word >> shift & mask]++;
    count_to_starts(counts, mask + 1);
    for (size_t i = 0; i < count; i++)
        to[counts[from[i].word >> shift & mask]++] = from[i];
}

/* Sort by enough of the top bits that vary to leave few ties, and then sort each tie. */
static void sort_words(Sorter *sorter, Item *items, size_t count) {
    if (count <= FEW) {
        insertion_sort(items, count);
        return;
    }
    uint64_t unsorted = varying_bits(items, count);
    unsigned bits = least(bit_length(count), MOST_DIGIT_BITS), shifts[MOST_PASSES], passes = 0;
    for (int wanted = bit_length(count) + 5; unsorted && wanted > 0 && passes < MOST_PASSES;) {
        unsigned shift = shifts[passes++] = most(bit_length(unsorted), bits) - bits;
        wanted -= __builtin_popcountll(unsorted >> shift);
        unsorted &= (UINT64_C(1) << shift) - 1;
    }
    Item *sides[] = {items, sorter->spare};
    for (unsigned pass = 0; pass < passes; pass++) {
        unsigned shift = shifts[passes - 1 - pass];
        radix_pass(sides[pass % 2], sides[1 - pass % 2], count, shift, bits, sorter->counts);
    }
    if (passes % 2)
        memcpy(items, sorter->spare, count * sizeof *items);
    unsigned low = bit_length(unsorted);
    for (size_t first = 0, end = 1; unsorted && first < count; first = end++) {
        while (end < count && items[end].word >> low == items[first].word >> low)
            end++;
        if (end - first > 1)
            sort_words(sorter, items + first, end - first);
    }
}

static void sort_integers(Sorter *sorter, Item *items, const int64_t *keys, size_t count) {
    int64_t smallest = INT64_MAX;
    for (size_t i = 0; i < count; i++)
        smallest = keys[i] < smallest ? keys[i] : smallest;
    for (size_t i = 0; i < count; i++)
        items[i] = (Item){(uint64_t)keys[i] - (uint64_t)smallest, (uint32_t)i, false};
    sort_words(sorter, items, count);
    for (size_t i = 1; i < count; i++)
        items[i].repeats = items[i].word == items[i - 1].word;
}

/* Without amounts, integers that span at most 32 bits sort as bare offsets, in a quarter of the
 * memory. Writes the distinct ones and returns their number, or 0 if they span more. */
static size_t distinct_narrow(Sorter *sorter, const int64_t *keys, size_t count, int64_t *out) {
    int64_t smallest = INT64_MAX, largest = INT64_MIN;
    for (size_t i = 0; i < count; i++) {
        smallest = keys[i] < smallest ? keys[i] : smallest;
        largest = keys[i] > largest ? keys[i] : largest;
    }
    unsigned span = bit_length((uint64_t)largest - (uint64_t)smallest);
    if (count <= FEW || span > 32)
        return 0;
    unsigned widest = least(bit_length(count) + 1, MOST_DIGIT_BITS);
    unsigned passes = most((span + widest - 1) / widest, 1), bits = (span + passes - 1) / passes;
    uint32_t *from = (uint32_t *)sorter->spare, *to = from + count, *counts = sorter->counts;
    for (size_t i = 0; i < count; i++)
        from[i] = (uint32_t)(keys[i] - smallest);
    for (uint32_t shift = 0, mask = (1u << bits) - 1; shift < span; shift += bits) {
        memset(counts, 0, sizeof *counts << bits);
        for (size_t i = 0; i < count; i++)
            counts[from[i] >> shift & mask]++;
        count_to_starts(counts, mask + 1);
        for (size_t i = 0; i < count; i++)
            to[counts[from[i] >> shift & mask]++] = from[i];
        uint32_t *sorted = to;
        to = from, from = sorted;
    }
    size_t distinct = 1;
    out[0] = smallest + from[0];
    for (size_t i = 1; i < count; i++) {
        out[distinct] = smallest + from[i];
        distinct += from[i] != from[i - 1];
    }
    return distinct;
}

/* Seven bytes of a text from `depth` on, and then how many it has there: 8 if it goes on. */
INLINE uint64_t word_of(const uint8_t *bytes, const uint64_t *offsets, size_t depth) {
    size_t left = least(offsets[1] - offsets[0] - depth, TEXT_STEP + 1);
    uint64_t word = __builtin_bswap64(load(bytes + offsets[0] + depth, 8));
    return (word & ~(UINT64_MAX >> 8 * least(left, TEXT_STEP))) | left;
}

/* The items' texts agree up to `depth`. The largest tie is the next turn of the loop, and not a
 * call, so that the stack stays shallow. */
static void sort_texts(
    Sorter *sorter, Item *items, size_t count, const uint8_t *bytes, const uint64_t *offsets,
    size_t depth
) {
    while (count > 1) {
        size_t shortest = TEXT_STEP, longest = 0;
        for (size_t i = 0; i < count; i++) {
            items[i].word = word_of(bytes, offsets + items[i].row, depth);
            shortest = least(shortest, items[i].word & 255);
            longest = most(longest, items[i].word & 255);
        }
        size_t common = least((64 - bit_length(varying_bits(items, count))) / 8, shortest);
        if (common > 1 && longest > TEXT_STEP) {
            depth += common;
            continue;
        }
        sort_words(sorter, items, count);
        depth += TEXT_STEP;
        size_t large_first = 0, large_count = 0;
        for (size_t first = 0, end = 1; first < count; first = end++) {
            bool ended = (items[first].word & 255) <= TEXT_STEP;
            while (end < count && items[end].word == items[first].word)
                items[end++].repeats = ended;
            if (!ended && end - first > count / 2)
                large_first = first, large_count = end - first;
            else if (!ended && end - first > 1)
                sort_texts(sorter, items + first, end - first, bytes, offsets, depth);
        }
        items += large_first, count = large_count;
    }
}

/* Put a key's rows newest first, and turn each weight into the sum up to it. The keys are times. */
static void accumulate_rows(
    Sorter *sorter, Item *items, int64_t *times, double *weights, size_t count
) {
    int64_t newest = INT64_MIN;
    for (size_t i = 0; i < count; i++)
        newest = times[i] > newest ? times[i] : newest;
    for (size_t i = 0; i < count; i++)
        items[i] = (Item){(uint64_t)newest - (uint64_t)times[i], (uint32_t)i, false};
    sort_words(sorter, items, count);
    double sum = 0;
    for (size_t i = 0; i < count; i++) {
        times[i] = (int64_t)((uint64_t)newest - items[i].word);
        sum += weights[items[i].row];
        memcpy(&items[i].word, &sum, 8);
    }
    for (size_t i = 0; i < count; i++)
        memcpy(weights + i, &items[i].word, 8);
}

/* Merging a group's rows into its held keys */

INLINE int compare(const Table *left, size_t i, const Table *right, size_t j) {
    if (!left->offsets)
        return (integers(left)[i] > integers(right)[j]) - (integers(left)[i] < integers(right)[j]);
    size_t a = length_at(left, i), b = length_at(right, j);
    const uint8_t *text = left->bytes + left->offsets[i];
    int order = memcmp(text, right->bytes + right->offsets[j], least(a, b));
    return order ? order : (a > b) - (a < b);
}

/* The first held key from `first` on that is not below the row's. It is usually near. */
INLINE size_t place_of(const Table *held, size_t first, size_t end, const Table *rows, size_t row) {
    size_t step = 1;
    for (; first + step <= end && compare(held, first + step - 1, rows, row) < 0; step *= 2)
        first += step;
    for (end = least(end, first + step - 1); first < end;) {
        size_t middle = first + (end - first) / 2;
        if (compare(held, middle, rows, row) < 0)
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

INLINE size_t append_keys(
    const Table *out, size_t at, const Table *from, size_t first, size_t count
) {
    if (!out->offsets) {
        memcpy(integers(out) + at, integers(from) + first, count * 8);
        return at + count;
    }
    uint64_t start = out->offsets[at], origin = from->offsets[first];
    copy_text(out->bytes + start, from->bytes + origin, text_between(from, first, first + count));
    for (size_t i = 1; i <= count; i++)
        out->offsets[at + i] = from->offsets[first + i] - origin + start;
    return at + count;
}

INLINE size_t append_held(
    const Table *out, size_t at, const Table *held, size_t first, size_t end
) {
    if (out->amounts)
        memcpy(out->amounts + at, held->amounts + first, (end - first) * 8);
    if (out->times)
        memcpy(out->times + at, held->times + first, (end - first) * 8);
    return append_keys(out, at, held, first, end - first);
}

/* Returns where the output ends. The items are the sorted rows, which start at `base`. */
INLINE size_t merge_group(
    Table held, size_t next, size_t end, Table rows, size_t base, const Item *items, size_t count,
    Table out, size_t at
) {
    for (size_t i = 0; i < count;) {
        size_t row = base + items[i].row;
        double amount = 0;
        int64_t newest = INT64_MIN;
        do {
            amount += rows.amounts ? rows.amounts[base + items[i].row] : 1.0;
            if (out.times && rows.times[base + items[i].row] > newest)
                newest = rows.times[base + items[i].row];
        } while (++i < count && items[i].repeats);
        if (next < end) {
            size_t place = place_of(&held, next, end, &rows, row);
            if (place > next)
                at = append_held(&out, at, &held, next, place);
            next = place + (place < end && !compare(&held, place, &rows, row));
            if (next > place && out.amounts)
                amount += held.amounts[place];
        }
        if (out.amounts)
            out.amounts[at] = amount;
        if (out.times)
            out.times[at] = newest;
        at = append_keys(&out, at, &rows, row, 1);
    }
    return append_held(&out, at, &held, next, end);
}

/* The same where a key has an entry for each of its times. No row is older than a held entry. */
static size_t merge_histories(
    Table held, size_t next, size_t end, Table rows, size_t base, Item *items, size_t count,
    Table out, size_t at, Sorter *sorter
) {
    for (size_t i = 0, last = 0; i < count;) {
        size_t row = base + items[i].row, place = place_of(&held, next, end, &rows, row);
        bool is_held = place < end && !compare(&held, place, &rows, row);
        while (place < end && !compare(&held, place, &rows, row))
            place++;
        if (place > next)
            at = append_held(&out, at, &held, next, place);
        next = place;
        do
            items[last].word = (uint64_t)rows.times[base + items[last].row] ^ UINT64_C(1) << 63;
        while (++last < count && items[last].repeats);
        sort_words(sorter, items + i, last - i);
        while (i < last) {
            int64_t time = rows.times[base + items[i].row];
            double amount = 0;
            do
                amount += rows.amounts ? rows.amounts[base + items[i].row] : 1.0;
            while (++i < last && items[i].word == items[i - 1].word);
            if (is_held && out.times[at - 1] == time) {
                out.amounts[at - 1] += amount;
            } else {
                out.amounts[at] = amount, out.times[at] = time;
                at = append_keys(&out, at, &rows, row, 1);
            }
        }
    }
    return append_held(&out, at, &held, next, end);
}

/* Each key's value, from its entries. False unless those are in order of time. */
static bool total_histories(
    Table table, const uint64_t *starts, size_t groups, double *values, uint64_t *value_starts
) {
    size_t at = value_starts[0] = 0;
    for (size_t g = 0; g < groups; value_starts[++g] = at) {
        if (!has_rows(&table, starts[g], starts[g + 1], 0))
            return false;
        for (size_t row = starts[g]; row < starts[g + 1]; row++) {
            if (row == starts[g] || compare(&table, row - 1, &table, row))
                values[at++] = table.amounts[row];
            else if (table.times[row - 1] < table.times[row])
                values[at - 1] += table.amounts[row];
            else
                return false;
        }
    }
    return true;
}

/* Group g holds the keys from starts[g], and gains the rows from spans[2g] to spans[2g + 1]. */
static bool merge_groups(
    Table held, const uint64_t *starts, Table rows, const uint64_t *spans, size_t groups, Table out,
    uint64_t *out_starts, Sorter *sorter, Item *items
) {
    size_t at = out_starts[0] = 0;
    if (out.offsets)
        out.offsets[0] = 0;
    for (size_t g = 0; g < groups; g++) {
        size_t next = starts[g], end = starts[g + 1], base = spans[2 * g], last = spans[2 * g + 1];
        if (!has_rows(&held, next, end, SLACK) || !has_rows(&rows, base, last, SLACK))
            return false;
        size_t count = last - base, distinct;
        const int64_t *keys = rows.offsets ? NULL : integers(&rows) + base;
        size_t text = text_between(&held, next, end) + text_between(&rows, base, last);
        if (at + end - next + count > out.rows)
            return false;
        if (rows.offsets) {
            if (out.offsets[at] + text + SLACK > out.size)
                return false;
            for (size_t i = 0; i < count; i++)
                items[i] = (Item){0, (uint32_t)i, false};
            sort_texts(sorter, items, count, rows.bytes, rows.offsets + base, 0);
        } else if (next == end && !out.amounts && !out.times
                   && (distinct = distinct_narrow(sorter, keys, count, integers(&out) + at))) {
            out_starts[g + 1] = at += distinct;
            continue;
        } else {
            sort_integers(sorter, items, keys, count);
        }
        if (out.amounts && out.times) {
            at = merge_histories(held, next, end, rows, base, items, count, out, at, sorter);
        } else if (rows.offsets) {
            at = merge_group(held, next, end, rows, base, items, count, out, at);
        } else {
            held.offsets = out.offsets = NULL; /* as they are, but now the compiler knows */
            at = merge_group(held, next, end, rows, base, items, count, out, at);
        }
        out_starts[g + 1] = at;
    }
    return true;
}

/* Writing BLOBs. The output has slack, so each number is stored as a whole word. */

INLINE uint64_t all_ones(size_t width) {
    return UINT64_MAX >> (64 - 8 * width);
}

VECTORIZED uint8_t *write_numbers(uint8_t *restrict out, const uint64_t *numbers, size_t count) {
    uint64_t any = 1;
    for (size_t i = 0; i < count; i++)
        any |= numbers[i];
    size_t wide = (bit_length(any) + 7) / 8, narrow = wide, best = count * wide, escapes = 0;
    for (size_t width = wide - 1; width; width--) {
        size_t overflowing = 0;
        for (size_t i = 0; i < count; i++) /* a comparison that any vector unit can make */
            overflowing += ((all_ones(width) - 1 - numbers[i]) | numbers[i]) >> 63;
        if (count * width + overflowing * wide < best)
            narrow = width, escapes = overflowing, best = count * width + escapes * wide;
        if (overflowing * wide >= best)
            break;
    }
    *out++ = (uint8_t)(wide << 4 | narrow);
    uint8_t *overflow = out + count * narrow, *end = overflow + escapes * wide;
    if (narrow == 1) {
        for (size_t i = 0; i < count; i++)
            out[i] = (uint8_t)least(numbers[i], 255);
        for (const uint8_t *at = out; overflow < end; overflow += wide, at++) {
            at = memchr(at, 255, out + count - at);
            store(overflow, numbers[at - out], 8);
        }
    } else {
        for (size_t i = 0; i < count; i++)
            store(out + i * narrow, least(numbers[i], all_ones(narrow)), 8);
        for (size_t i = 0; overflow < end; overflow += numbers[i++] >= all_ones(narrow) ? wide : 0)
            store(overflow, numbers[i], 8);
    }
    return end;
}

VECTORIZED uint8_t *write_integers(
    uint8_t *out, const uint64_t *keys, size_t count, uint64_t *scratch
) {
    for (size_t i = 1; i < count; i++)
        scratch[i - 1] = keys[i] - keys[i - 1];
    return write_numbers(store(out, keys[0], 8), scratch, count - 1);
}

/* How many of the first 16 bytes agree, without a branch that depends on them. */
INLINE size_t alike_bytes(const uint8_t *left, const uint8_t *right) {
    uint64_t low = load(left, 8) ^ load(right, 8), high = load(left + 8, 8) ^ load(right + 8, 8);
    uint64_t first = low | (high & -(uint64_t)!low);
    return 8 * !low + __builtin_ctzll(first | UINT64_C(1) << 63) / 8 + !first;
}

static uint8_t *write_texts(
    uint8_t *out, const uint8_t *bytes, const uint64_t *offsets, size_t count, uint64_t *scratch
) {
    for (size_t i = 0, before = 0; i < count; i++) {
        size_t length = offsets[i + 1] - offsets[i], shared = 0;
        size_t limit = least(least(length, before), MOST_SHARED);
        const uint8_t *text = bytes + offsets[i];
        size_t alike;
        do
            shared += alike = alike_bytes(text + shared, text - before + shared);
        while (alike == SLACK && shared < limit);
        out[i] = (uint8_t)least(shared, limit);
        scratch[i] = length - out[i];
        before = length;
    }
    out = write_numbers(out + count, scratch, count);
    for (size_t i = 0; i < count; out += scratch[i++])
        copy_text(out, bytes + offsets[i + 1] - scratch[i], scratch[i]);
    return out;
}

static uint8_t *write_amounts(
    uint8_t *out, const double *amounts, size_t count, uint64_t *scratch
) {
    uint64_t base = UINT64_MAX;
    for (size_t i = 0; i < count; i++) {
        double amount = amounts[i];
        if (!(amount >= 0 && amount <= 0x1p53 && amount == (double)(int64_t)amount))
            return (uint8_t *)memcpy(store(out, FLOAT, 2), amounts, count * 8) + count * 8;
        base = least(base, scratch[i] = (int64_t)amount);
    }
    out = store(out, INTEGER, 2);
    for (size_t i = 0; i < count; i++)
        scratch[i] -= base;
    return count ? write_numbers(store(out, base, 8), scratch, count) : out;
}

static uint64_t common_divisor(uint64_t left, uint64_t right) {
    return right ? common_divisor(right, left % right) : left;
}

VECTORIZED uint8_t *write_times(
    uint8_t *out, const int64_t *times, size_t count, uint64_t *scratch
) {
    int64_t oldest = INT64_MAX;
    for (size_t i = 0; i < count; i++)
        oldest = times[i] < oldest ? times[i] : oldest;
    for (size_t i = 0; i < count; i++)
        scratch[i] = (uint64_t)times[i] - (uint64_t)oldest;
    uint64_t unit = 0;
    for (size_t i = 0; i < count && unit != 1; i++)
        unit = common_divisor(scratch[i], unit);
    for (size_t i = 0; unit > 1 && i < count; i++)
        scratch[i] /= unit;
    return write_numbers(store(store(out, oldest, 8), most(unit, 1), 8), scratch, count);
}

INLINE size_t size_of(const Table *table, size_t first, size_t end, size_t length) {
    size_t fixed = (end - first) * 8 * (1 + !!table->amounts + !!table->times);
    return most(fixed + text_between(table, first, end), length);
}

/* No BLOB takes more than its header, its text, and these. */
enum { BLOB_ROOM = 96, ROW_ROOM = 25 };

static uint8_t *write_blob(
    uint8_t *blob, Span header, double level, int64_t newest, unsigned type, const Table *table,
    size_t first, size_t end, uint64_t *scratch
) {
    size_t count = end - first, header_size = header.end - header.at;
    memcpy(blob, header.at, header_size);
    memcpy(blob + LEVEL_AT, &level, 8);
    if (table->times)
        store(blob + header_size - 8, newest, 8);
    uint8_t *sample = blob + header_size + 8;
    uint8_t *out = store(store(sample, count, 4), type | RELATIVE << 8, 2);
    if (count && table->offsets)
        out = write_texts(out, table->bytes, table->offsets + first, count, scratch);
    else if (count)
        out = write_integers(out, (uint64_t *)table->bytes + first, count, scratch);
    if (table->amounts)
        out = write_amounts(out, table->amounts + first, count, scratch);
    if (table->times && count)
        out = write_times(out, table->times + first, count, scratch);
    store(store(sample - 8, out - sample, 4), size_of(table, first, end, out - sample), 4);
    return store(out, checksum(blob, out), CHECKSUM);
}

/* Reading BLOBs, whose bytes may be anything */

/* What a BLOB claims. The type is 0 if it has no sample, and DECLINED if it is not for us. */
typedef struct {
    int64_t type, rows, size;
    double level;
    int64_t newest;
} Claim;

enum { DECLINED = -1 };

/* A timed header ends with the newest time, which differs from BLOB to BLOB as the level does. */
INLINE size_t newest_size(Span header) {
    return header.at[FLAGS_AT] & TIMED && header.end - header.at >= LEVEL_AT + 16 ? 8 : 0;
}

static Claim claim_of(Span blob, Span header) {
    Claim claim = {.type = DECLINED};
    size_t total = blob.end - blob.at, fixed = header.end - header.at, after = LEVEL_AT + 8;
    if (total < fixed + 8 + CHECKSUM || memcmp(blob.at, header.at, LEVEL_AT)
        || memcmp(blob.at + after, header.at + after, fixed - after - newest_size(header)))
        return claim;
    size_t length = load(blob.at + fixed, 4), size = load(blob.at + fixed + 4, 4);
    const uint8_t *sample = blob.at + fixed + 8;
    if (length != total - fixed - 8 - CHECKSUM || size > least(MOST_SIZE, 256 * length))
        return claim;
    if (!length)
        claim.type = 0;
    else if (length >= 6 && sample[4] && sample[5] == RELATIVE && load(sample, 4) <= length)
        claim = (Claim){sample[4], load(sample, 4), size, 0, 0};
    memcpy(&claim.level, blob.at + LEVEL_AT, 8);
    claim.newest = newest_size(header) ? (int64_t)load(blob.at + fixed - 8, 8) : INT64_MIN;
    return claim;
}

INLINE const uint8_t *take(Span *span, size_t size) {
    if (size > (size_t)(span->end - span->at))
        return NULL;
    span->at += size;
    return span->at - size;
}

INLINE uint64_t number_at(const uint8_t *at, const uint8_t *end, size_t width) {
    return end - at >= 8 ? load(at, 8) & all_ones(width) : load(at, width);
}

VECTORIZED bool read_numbers(Span *span, uint64_t *restrict numbers, size_t count) {
    const uint8_t *widths = take(span, 1), *end = span->end, *at;
    size_t narrow = widths ? *widths & 15 : 0, wide = widths ? *widths >> 4 : 0;
    if (!narrow || narrow > wide || wide > 8 || !(at = take(span, count * narrow)))
        return false;
    size_t whole = narrow > 1 && count > 8 ? count - 8 : 0;
    for (size_t i = 0; i < whole; i++)
        numbers[i] = load(at + i * narrow, 8) & all_ones(narrow);
    for (size_t i = whole; i < count; i++)
        numbers[i] = narrow == 1 ? at[i] : number_at(at + i * narrow, end, narrow);
    for (size_t i = 0; narrow < wide && i < count; i++) {
        if (narrow == 1) {
            const uint8_t *escape = memchr(at + i, 255, count - i);
            i = escape ? (size_t)(escape - at) : count - 1;
        }
        if (numbers[i] == all_ones(narrow)) {
            const uint8_t *overflow = take(span, wide);
            if (!overflow)
                return false;
            numbers[i] = number_at(overflow, end, wide);
        }
    }
    return true;
}

static bool read_integers(Span *span, uint64_t *keys, size_t count, bool may_repeat) {
    const uint8_t *base = take(span, 8);
    if (!base || !read_numbers(span, keys + 1, count - 1))
        return false;
    bool rising = true;
    uint64_t key = keys[0] = load(base, 8);
    for (size_t i = 1; i < count; i++) {
        rising &= (int64_t)(key + keys[i]) > (int64_t)key || (may_repeat && !keys[i]);
        keys[i] = key += keys[i];
    }
    return rising;
}

typedef uint8_t Piece __attribute__((vector_size(SLACK)));

INLINE Piece piece_at(const uint8_t *bytes) {
    Piece piece;
    memcpy(&piece, bytes, SLACK);
    return piece;
}

static bool read_texts(Span *span, Table out, size_t first, size_t count, bool may_repeat) {
    const uint8_t *shared = take(span, count);
    /* Each offset holds the length of its text's own part, until that text is read. */
    uint64_t *offsets = out.offsets + first;
    if (!shared || !read_numbers(span, offsets + 1, count))
        return false;
    Span rest = *span;
    for (size_t i = 0, start = offsets[0], before = 0; i < count; i++) {
        size_t own = offsets[i + 1], common = shared[i];
        const uint8_t *part = take(&rest, own);
        if (!part || common > before || start + common + own + SLACK > out.size)
            return false;
        uint8_t *text = out.bytes + start;
        const uint8_t *previous = text - before;
        bool plainly_above = own && (common == before || *part > previous[common]);
        if (common + own <= SLACK && rest.end - part >= SLACK && part - shared >= SLACK) {
            /* One whole store, which the next text can read back without a stall. */
            static const uint64_t ones_then_zeros[] = {UINT64_MAX, UINT64_MAX, 0, 0};
            Piece kept = piece_at((const uint8_t *)ones_then_zeros + SLACK - common);
            Piece whole = (piece_at(previous) & kept) | (piece_at(part - common) & ~kept);
            memcpy(text, &whole, SLACK);
        } else {
            copy_text(text, previous, common);
            memcpy(text + common, part, own);
        }
        offsets[i + 1] = start += before = common + own;
        if (i && !plainly_above && compare(&out, first + i - 1, &out, first + i) >= may_repeat)
            return false;
    }
    *span = rest;
    return true;
}

static bool read_amounts(Span *span, double *amounts, size_t count, uint64_t *scratch) {
    const uint8_t *kind = take(span, 2), *at;
    if (kind && load(kind, 2) == FLOAT)
        return (at = take(span, count * 8)) && (memcpy(amounts, at, count * 8), true);
    if (!kind || load(kind, 2) != INTEGER)
        return false;
    if (!count)
        return true;
    if (!(at = take(span, 8)) || !read_numbers(span, scratch, count))
        return false;
    for (size_t i = 0; i < count; i++)
        amounts[i] = (double)(int64_t)(load(at, 8) + scratch[i]);
    return true;
}

VECTORIZED bool read_times(Span *span, int64_t *times, size_t count, int64_t newest) {
    const uint8_t *fields = take(span, 16);
    if (!fields || !read_numbers(span, (uint64_t *)times, count))
        return false;
    bool possible = true;
    for (uint64_t i = 0, base = load(fields, 8), unit = load(fields + 8, 8); i < count; i++) {
        times[i] = (int64_t)(base + unit * (uint64_t)times[i]);
        possible &= (times[i] > -INT64_MAX) & (times[i] <= newest);
    }
    return possible;
}

static bool read_blobs(
    const Span *blobs, size_t count, Span header, int type, Table out, uint64_t *scratch
) {
    if (out.offsets)
        out.offsets[0] = 0;
    for (size_t b = 0, at = 0; b < count; b++) {
        Claim claim = claim_of(blobs[b], header);
        size_t rows = claim.rows;
        if ((claim.type && claim.type != type) || rows > out.rows - at)
            return false;
        const uint8_t *end = blobs[b].end - CHECKSUM;
        if (checksum(blobs[b].at, end) != load(end, CHECKSUM))
            return false;
        if (out.times && (claim.newest <= -INT64_MAX || claim.newest == INT64_MAX))
            return false;
        if (!claim.type)
            continue;
        const uint8_t *sample = blobs[b].at + (header.end - header.at) + 8;
        Span span = {sample + SAMPLE_START, end};
        uint64_t *keys = (uint64_t *)out.bytes;
        bool may_repeat = out.amounts && out.times;
        if (rows && out.offsets && !read_texts(&span, out, at, rows, may_repeat))
            return false;
        if (rows && !out.offsets && !read_integers(&span, keys + at, rows, may_repeat))
            return false;
        if (out.amounts && !read_amounts(&span, out.amounts + at, rows, scratch))
            return false;
        if (rows && out.times && !read_times(&span, out.times + at, rows, claim.newest))
            return false;
        if (span.at != end || (size_t)claim.size != size_of(&out, at, at + rows, end - sample))
            return false;
        at += rows;
    }
    return true;
}

/* A few texts into a count's BLOB, in one pass over the stored form */

/* A BLOB's texts as they are written: what each shares, the length of its rest, and those rests. */
typedef struct {
    uint8_t *shared, *text;
    uint64_t *lengths;
    size_t rows, bytes, size;
} Draft;

INLINE void draft_text(Draft *draft, const uint8_t *text, size_t length, size_t alike) {
    size_t shared = draft->shared[draft->rows] = (uint8_t)least(alike, MOST_SHARED);
    copy_text(draft->text + draft->bytes, text + shared, length - shared);
    draft->bytes += draft->lengths[draft->rows++] = length - shared;
    draft->size += 8 + length;
}

INLINE size_t alike_from(const uint8_t *left, const uint8_t *right, size_t at, size_t limit) {
    while (at < limit && left[at] == right[at])
        at++;
    return at;
}

/* What a new key shares with the one before it, or 0 if they have run out. */
INLINE size_t alike_before(const Table *keys, size_t row) {
    if (row == keys->rows)
        return 0;
    size_t limit = least(length_at(keys, row - 1), length_at(keys, row));
    const uint64_t *offsets = keys->offsets + row;
    return alike_from(keys->bytes + offsets[-1], keys->bytes + offsets[0], 0, limit);
}

/* False unless the held texts are ASCII, and plainly distinct and in order. `text` is room for one.
 * The new keys are distinct and in order too. */
static bool splice_texts(
    Span span, Claim claim, Table keys, uint64_t *lengths, uint8_t *text, Draft *result
) {
    size_t stored = span.end - span.at + SAMPLE_START;
    const uint8_t *shared = take(&span, claim.rows);
    if (!shared || !read_numbers(&span, lengths, claim.rows))
        return false;
    uint8_t any = 0;
    for (const uint8_t *at = span.at; at < span.end; at++)
        any |= *at;
    Draft draft = *result;
    /* `alike` is what the next new key shares with the last text drafted, which is below it. */
    size_t alike = 0, length = 0, size = 0, next = 0, end = keys.rows;
    for (size_t i = 0; i < (size_t)claim.rows; i++) {
        size_t common = shared[i], own = lengths[i];
        const uint8_t *part = take(&span, own);
        if (!part || common > length || (i && !own) || (common < length && *part <= text[common]))
            return false;
        length = common + own, size += 8 + length;
        if (span.end - part >= SLACK)
            copy_text(text + common, part, own);
        else
            memcpy(text + common, part, own);
        while (common <= alike && next < end) {
            const uint8_t *key = keys.bytes + keys.offsets[next];
            size_t key_length = length_at(&keys, next), limit = least(length, key_length);
            size_t at = alike_from(text, key, common, limit);
            int order = at < limit ? key[at] - text[at] : (key_length > at) - (length > at);
            if (order < 0)
                draft_text(&draft, key, key_length, alike), common = at;
            alike = order > 0 ? at : alike_before(&keys, ++next);
            if (order >= 0)
                break;
        }
        draft_text(&draft, text, length, common);
    }
    for (; next < end; alike = alike_before(&keys, ++next))
        draft_text(&draft, keys.bytes + keys.offsets[next], length_at(&keys, next), alike);
    *result = draft;
    return any < 128 && span.at == span.end && most(size, stored) == (size_t)claim.size;
}

/* The new BLOB's end, or NULL where the old one needs the full reader. */
static uint8_t *splice_blob(
    Span blob, Span header, Claim claim, Table keys, uint64_t *lengths, uint8_t *text, Draft draft,
    uint8_t *out
) {
    size_t fixed = header.end - header.at;
    Span span = {blob.at + fixed + 8 + SAMPLE_START, blob.end - CHECKSUM};
    if (checksum(blob.at, span.end) != load(span.end, CHECKSUM)
        || !splice_texts(span, claim, keys, lengths, text, &draft))
        return NULL;
    double level = draft.rows;
    memcpy((uint8_t *)memcpy(out, blob.at, fixed + 8 + SAMPLE_START) + LEVEL_AT, &level, 8);
    uint8_t *sample = out + fixed + 8, *at = store(sample, draft.rows, 4) + 2;
    at = (uint8_t *)memcpy(at, draft.shared, draft.rows) + draft.rows;
    at = (uint8_t *)memcpy(write_numbers(at, draft.lengths, draft.rows), draft.text, draft.bytes);
    at += draft.bytes;
    store(store(sample - 8, at - sample, 4), most(draft.size, at - sample), 4);
    return store(at, checksum(out, at), CHECKSUM);
}

/* The Python functions. Each borrows its arguments' memory, and works without the GIL. */

typedef struct {
    Py_buffer views[20];
    size_t view_count;
    void *blocks[6];
    size_t block_count;
} Loans;

static void *refuse(void) {
    if (!PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, "The buffers do not agree.");
    return NULL;
}

/* An array of at least `count` items, whose real number goes to `found`. */
static void *borrow(
    Loans *loans, PyObject *array, size_t item, size_t count, size_t *found, int flags
) {
    Py_buffer *view = &loans->views[loans->view_count];
    if (PyErr_Occurred() || PyObject_GetBuffer(array, view, flags))
        return NULL;
    loans->view_count++;
    if (!view->buf || (size_t)view->len / item < count || (uintptr_t)view->buf % least(item, 8))
        return refuse();
    if (found)
        *found = view->len / item;
    return view->buf;
}

static void *allocate(Loans *loans, size_t size) {
    void *block = PyErr_Occurred() ? NULL : malloc(size + SLACK);
    if (!block && !PyErr_Occurred())
        PyErr_NoMemory();
    return loans->blocks[loans->block_count++] = block;
}

static PyObject *repay(Loans *loans, PyObject *result) {
    while (loans->view_count)
        PyBuffer_Release(&loans->views[--loans->view_count]);
    while (loans->block_count)
        free(loans->blocks[--loans->block_count]);
    return result;
}

static Table borrow_table(Loans *loans, PyObject *parts, int flags) {
    Table table = {0};
    PyObject *keys, *offsets, *amounts, *times;
    if (PyErr_Occurred() || !PyArg_ParseTuple(parts, "OOOO", &keys, &offsets, &amounts, &times))
        return table;
    if (offsets == Py_None) {
        table.bytes = borrow(loans, keys, 8, 0, &table.rows, flags);
    } else {
        table.bytes = borrow(loans, keys, 1, 0, &table.size, flags);
        table.offsets = borrow(loans, offsets, 8, 1, &table.rows, flags);
        table.rows--;
    }
    if (amounts != Py_None)
        table.amounts = borrow(loans, amounts, 8, table.rows, NULL, flags);
    if (times != Py_None)
        table.times = borrow(loans, times, 8, table.rows, NULL, flags);
    return table;
}

/* Bytes and tuples cannot change, so their memory stays put without the GIL. */
static Span span_of(PyObject *bytes, Py_ssize_t least_size) {
    char *at;
    Py_ssize_t size;
    if (PyErr_Occurred() || PyBytes_AsStringAndSize(bytes, &at, &size) || size < least_size)
        return (Span){refuse(), NULL};
    return (Span){(uint8_t *)at, (uint8_t *)at + size};
}

/* SQLite can hold anything in a column of BLOBs. What is not one is empty here, and so declined. */
static Span *spans_of(Loans *loans, PyObject *blobs, size_t count) {
    Span *spans = allocate(loans, count * sizeof *spans);
    Span nothing = {(uint8_t *)spans, (uint8_t *)spans};
    for (size_t b = 0; spans && b < count; b++) {
        PyObject *blob = PyTuple_GetItem(blobs, b);
        spans[b] = PyBytes_Check(blob) ? span_of(blob, 0) : nothing;
    }
    return spans;
}

#define WITHOUT_GIL(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS

static PyObject *scatter(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *groups_in, *rows_in, *places_in, *out_in;
    if (!PyArg_ParseTuple(arguments, "OOOO", &groups_in, &rows_in, &places_in, &out_in))
        return NULL;
    Loans loans = {0};
    size_t count = 0;
    Table rows = borrow_table(&loans, rows_in, PyBUF_SIMPLE), out = {0};
    const uint32_t *groups = borrow(&loans, groups_in, 4, rows.rows, NULL, PyBUF_SIMPLE);
    Place *places = borrow(&loans, places_in, sizeof(Place), 0, &count, PyBUF_WRITABLE);
    if (out_in != Py_None)
        out = borrow_table(&loans, out_in, PyBUF_WRITABLE);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    bool sound;
    WITHOUT_GIL(sound = out.bytes ? scatter_rows(groups, rows, places, count, out)
                                  : tally_rows(groups, rows, places, count))
    return repay(&loans, PyBool_FromLong(sound));
}

/* The most rows in any span, or more than any group has if one is out of order. */
static size_t widest(const uint64_t *spans, size_t count) {
    size_t rows = 0;
    for (size_t g = 0; spans && g < count; g++)
        rows = most(rows, spans[2 * g + 1] - spans[2 * g]);
    return rows;
}

static PyObject *merge(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *held_in, *starts_in, *rows_in, *spans_in, *out_in, *out_starts_in;
    if (!PyArg_ParseTuple(
            arguments, "OOOOOO", &held_in, &starts_in, &rows_in, &spans_in, &out_in, &out_starts_in
        ))
        return NULL;
    Loans loans = {0};
    size_t groups = 0;
    Table held = borrow_table(&loans, held_in, PyBUF_SIMPLE);
    Table rows = borrow_table(&loans, rows_in, PyBUF_SIMPLE);
    Table out = borrow_table(&loans, out_in, PyBUF_WRITABLE);
    const uint64_t *spans = borrow(&loans, spans_in, 16, 0, &groups, PyBUF_SIMPLE);
    const uint64_t *starts = borrow(&loans, starts_in, 8, groups + 1, NULL, PyBUF_SIMPLE);
    uint64_t *out_starts = borrow(&loans, out_starts_in, 8, groups + 1, NULL, PyBUF_WRITABLE);
    size_t count = widest(spans, groups);
    if (count > MOST_SIZE || !held.offsets != !rows.offsets || !held.offsets != !out.offsets
        || !held.amounts != !out.amounts || !held.times != !out.times || !rows.times != !out.times)
        refuse();
    Item *items = allocate(&loans, 2 * count * sizeof *items);
    Sorter *sorter = allocate(&loans, sizeof *sorter);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    sorter->spare = items + count;
    bool sound;
    WITHOUT_GIL(
        sound = merge_groups(held, starts, rows, spans, groups, out, out_starts, sorter, items)
    )
    return repay(&loans, sound ? Py_NewRef(Py_None) : refuse());
}

static PyObject *accumulate(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *rows_in, *spans_in;
    if (!PyArg_ParseTuple(arguments, "OO", &rows_in, &spans_in))
        return NULL;
    Loans loans = {0};
    size_t groups = 0;
    Table rows = borrow_table(&loans, rows_in, PyBUF_WRITABLE);
    const uint64_t *spans = borrow(&loans, spans_in, 16, 0, &groups, PyBUF_SIMPLE);
    size_t count = widest(spans, groups);
    if (count > MOST_SIZE || rows.offsets || !rows.amounts)
        refuse();
    Item *items = allocate(&loans, 2 * count * sizeof *items);
    Sorter *sorter = allocate(&loans, sizeof *sorter);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    sorter->spare = items + count;
    bool sound = true;
    Py_BEGIN_ALLOW_THREADS
    for (const uint64_t *span = spans; sound && span < spans + 2 * groups; span += 2)
        if ((sound = has_rows(&rows, span[0], span[1], 0)))
            accumulate_rows(
                sorter, items, integers(&rows) + span[0], rows.amounts + span[0], span[1] - span[0]
            );
    Py_END_ALLOW_THREADS
    return repay(&loans, sound ? Py_NewRef(Py_None) : refuse());
}

static PyObject *total(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *table_in, *starts_in, *values_in, *value_starts_in;
    if (!PyArg_ParseTuple(arguments, "OOOO", &table_in, &starts_in, &values_in, &value_starts_in))
        return NULL;
    Loans loans = {0};
    size_t edges = 0;
    Table table = borrow_table(&loans, table_in, PyBUF_SIMPLE);
    const uint64_t *starts = borrow(&loans, starts_in, 8, 1, &edges, PyBUF_SIMPLE);
    double *values = borrow(&loans, values_in, 8, table.rows, NULL, PyBUF_WRITABLE);
    uint64_t *value_starts = borrow(&loans, value_starts_in, 8, edges, NULL, PyBUF_WRITABLE);
    if (PyErr_Occurred() || !table.amounts || !table.times)
        return repay(&loans, refuse());
    bool sound;
    WITHOUT_GIL(sound = total_histories(table, starts, edges - 1, values, value_starts))
    return repay(&loans, PyBool_FromLong(sound));
}

static PyObject *pack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *table_in, *spans_in, *levels_in, *newest_in, *header_in;
    unsigned char type;
    if (!PyArg_ParseTuple(
            arguments, "OOOOSb", &table_in, &spans_in, &levels_in, &newest_in, &header_in, &type
        ))
        return NULL;
    Loans loans = {0};
    size_t count = 0, room = 0;
    Table table = borrow_table(&loans, table_in, PyBUF_SIMPLE);
    const uint64_t *spans = borrow(&loans, spans_in, 16, 0, &count, PyBUF_SIMPLE);
    const double *levels = borrow(&loans, levels_in, 8, count, NULL, PyBUF_SIMPLE);
    const int64_t *newest = borrow(&loans, newest_in, 8, count, NULL, PyBUF_SIMPLE);
    Span header = span_of(header_in, LEVEL_AT + 8);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    bool sound = true;
    Py_BEGIN_ALLOW_THREADS
    for (const uint64_t *span = spans; sound && span < spans + 2 * count; span += 2)
        if ((sound = has_rows(&table, span[0], span[1], SLACK)))
            room += (header.end - header.at) + BLOB_ROOM + ROW_ROOM * (span[1] - span[0])
                    + text_between(&table, span[0], span[1]);
    Py_END_ALLOW_THREADS
    if (!sound)
        return repay(&loans, refuse());
    uint64_t *scratch = allocate(&loans, 8 * widest(spans, count));
    uint8_t **ends = allocate(&loans, (count + 1) * sizeof *ends), *out = allocate(&loans, room);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    ends[0] = out;
    Py_BEGIN_ALLOW_THREADS
    for (size_t b = 0; b < count; b++)
        ends[b + 1] = write_blob(
            ends[b], header, levels[b], newest[b], type, &table, spans[2 * b], spans[2 * b + 1],
            scratch
        );
    Py_END_ALLOW_THREADS
    PyObject *blobs = PyList_New(count);
    for (size_t b = 0; blobs && b < count; b++) {
        PyObject *blob = PyBytes_FromStringAndSize((char *)ends[b], ends[b + 1] - ends[b]);
        if (!blob || PyList_SetItem(blobs, b, blob))
            Py_CLEAR(blobs);
    }
    return repay(&loans, blobs);
}

static PyObject *survey(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *blobs_in, *header_in, *claims_in;
    if (!PyArg_ParseTuple(arguments, "O!SO", &PyTuple_Type, &blobs_in, &header_in, &claims_in))
        return NULL;
    Loans loans = {0};
    size_t count = PyTuple_Size(blobs_in);
    Span header = span_of(header_in, LEVEL_AT + 8), *blobs = spans_of(&loans, blobs_in, count);
    Claim *claims = borrow(&loans, claims_in, sizeof(Claim), count, NULL, PyBUF_WRITABLE);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    for (size_t b = 0; b < count; b++)
        claims[b] = claim_of(blobs[b], header);
    return repay(&loans, Py_NewRef(Py_None));
}

static PyObject *unpack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *blobs_in, *header_in, *out_in;
    unsigned char type;
    if (!PyArg_ParseTuple(arguments, "O!SbO", &PyTuple_Type, &blobs_in, &header_in, &type, &out_in))
        return NULL;
    Loans loans = {0};
    size_t count = PyTuple_Size(blobs_in);
    Span header = span_of(header_in, LEVEL_AT + 8), *blobs = spans_of(&loans, blobs_in, count);
    Table out = borrow_table(&loans, out_in, PyBUF_WRITABLE);
    uint64_t *scratch = allocate(&loans, out.amounts ? 8 * out.rows : 0);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    bool sound;
    WITHOUT_GIL(sound = read_blobs(blobs, count, header, type, out, scratch))
    return repay(&loans, PyBool_FromLong(sound));
}

static PyObject *splice(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *blob_in, *header_in, *keys_in;
    if (!PyArg_ParseTuple(arguments, "SSO", &blob_in, &header_in, &keys_in))
        return NULL;
    Loans loans = {0};
    Span blob = span_of(blob_in, 0), header = span_of(header_in, LEVEL_AT + 8);
    Table keys = borrow_table(&loans, keys_in, PyBUF_SIMPLE);
    if (PyErr_Occurred() || !keys.offsets || !has_rows(&keys, 0, keys.rows, SLACK))
        return repay(&loans, refuse());
    Claim claim = claim_of(blob, header);
    if (claim.type <= 0 || !claim.rows || claim.level != claim.rows)
        return repay(&loans, Py_NewRef(Py_None));
    size_t rows = claim.rows + keys.rows;
    size_t bytes = (blob.end - blob.at) + text_between(&keys, 0, keys.rows);
    Draft draft = {
        .shared = allocate(&loans, rows),
        .text = allocate(&loans, bytes),
        .lengths = allocate(&loans, 8 * rows),
    };
    uint64_t *lengths = allocate(&loans, 8 * claim.rows);
    uint8_t *text = allocate(&loans, blob.end - blob.at), *end;
    uint8_t *out = allocate(&loans, BLOB_ROOM + 9 * rows + bytes);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    WITHOUT_GIL(end = splice_blob(blob, header, claim, keys, lengths, text, draft, out))
    if (!end)
        return repay(&loans, Py_NewRef(Py_None));
    return repay(&loans, PyBytes_FromStringAndSize((char *)out, end - out));
}

/* The keys of one sample, for the Python writer and reader. */

static PyObject *pack_integers(PyObject *Py_UNUSED(module), PyObject *keys_in) {
    Loans loans = {0};
    size_t count = 0;
    const uint64_t *keys = borrow(&loans, keys_in, 8, 1, &count, PyBUF_SIMPLE);
    uint64_t *scratch = allocate(&loans, 8 * count);
    uint8_t *out = allocate(&loans, BLOB_ROOM + 8 * count), *end;
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    WITHOUT_GIL(end = write_integers(out, keys, count, scratch))
    return repay(&loans, PyBytes_FromStringAndSize((char *)out, end - out));
}

/* Gives the number of bytes that it read, or 0 if the keys are damaged or out of order. */
static PyObject *unpack_integers(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *data_in, *out_in;
    if (!PyArg_ParseTuple(arguments, "OO", &data_in, &out_in))
        return NULL;
    Loans loans = {0};
    size_t size = 0, count = 0;
    const uint8_t *data = borrow(&loans, data_in, 1, 0, &size, PyBUF_SIMPLE);
    uint64_t *keys = borrow(&loans, out_in, 8, 1, &count, PyBUF_WRITABLE);
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    Span span = {data, data + size};
    bool sound;
    WITHOUT_GIL(sound = read_integers(&span, keys, count, true))
    return repay(&loans, PyLong_FromSize_t(sound ? span.at - data : 0));
}

static PyObject *pack_texts(PyObject *Py_UNUSED(module), PyObject *table_in) {
    Loans loans = {0};
    Table table = borrow_table(&loans, table_in, PyBUF_SIMPLE);
    if (PyErr_Occurred() || !table.offsets || !has_rows(&table, 0, table.rows, SLACK))
        return repay(&loans, refuse());
    uint64_t *scratch = allocate(&loans, 8 * table.rows);
    uint8_t *out = allocate(&loans, BLOB_ROOM + ROW_ROOM * table.rows + table.size), *end;
    if (PyErr_Occurred())
        return repay(&loans, NULL);
    WITHOUT_GIL(end = write_texts(out, table.bytes, table.offsets, table.rows, scratch))
    return repay(&loans, PyBytes_FromStringAndSize((char *)out, end - out));
}

static PyObject *unpack_texts(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *data_in, *out_in;
    if (!PyArg_ParseTuple(arguments, "OO", &data_in, &out_in))
        return NULL;
    Loans loans = {0};
    size_t size = 0;
    const uint8_t *data = borrow(&loans, data_in, 1, 0, &size, PyBUF_SIMPLE);
    Table out = borrow_table(&loans, out_in, PyBUF_WRITABLE);
    if (PyErr_Occurred() || !out.offsets)
        return repay(&loans, refuse());
    Span span = {data, data + size};
    bool sound;
    out.offsets[0] = 0;
    WITHOUT_GIL(sound = read_texts(&span, out, 0, out.rows, true))
    return repay(&loans, PyBool_FromLong(sound));
}

static PyMethodDef methods[] = {
    {"scatter", scatter, METH_VARARGS, NULL},
    {"merge", merge, METH_VARARGS, NULL},
    {"accumulate", accumulate, METH_VARARGS, NULL},
    {"total", total, METH_VARARGS, NULL},
    {"pack", pack, METH_VARARGS, NULL},
    {"survey", survey, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"splice", splice, METH_VARARGS, NULL},
    {"pack_integers", pack_integers, METH_O, NULL},
    {"unpack_integers", unpack_integers, METH_VARARGS, NULL},
    {"pack_texts", pack_texts, METH_O, NULL},
    {"unpack_texts", unpack_texts, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_kernels",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__kernels(void) {
    fill_crc_tables();
    return PyModuleDef_Init(&definition);
}
