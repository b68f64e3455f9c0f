"""A hash table of 64-bit words that NumPy can build and search without a loop over them."""

import secrets

import numpy as np

from ..arrays import Indices
from .fingerprints import Words


class WordIndex:
    """Words that lose their slot to another go into a second, smaller index, and so on."""

    def __init__(self, words: Words, slots_per_word: int = 3) -> None:
        self._words = words
        bits = (slots_per_word * len(words)).bit_length()
        # Random, so that no input is slow by design. It changes no result.
        self._multiplier, self._shift = np.uint64(secrets.randbits(64) | 1), np.uint64(64 - bits)
        slots = self._slots(words)
        self._occupied = np.zeros(1 << bits, np.bool_)
        self._occupied[slots] = True
        # A slot holds twice a word's position, plus 1 if another word lost the slot.
        self._table = np.zeros(1 << bits, np.int32)
        self._table[slots] = np.arange(0, 2 * len(words), 2, dtype=np.int32)
        # For each word, one position that holds it, the same for equal words.
        self.places: Indices = np.right_shift(self._table.take(slots), 1, dtype=np.intp)
        self._losers = np.flatnonzero(words.take(self.places) != words)
        if len(self._losers):
            self._table[slots[self._losers]] |= 1
            self._rest = WordIndex(words[self._losers], 32)
            self.places[self._losers] = self._losers[self._rest.places]

    def _slots(self, words: Words) -> Indices:
        slots = words * self._multiplier
        slots >>= self._shift
        return slots.view(np.int64)

    def find(self, words: Words) -> tuple[Indices, Indices]:
        """The positions of the words that are in the index, and their entries in `places`."""
        # Every position is in range, and "wrap" is the mode that NumPy runs fastest.
        slots = self._slots(words)
        # Most words miss, and this table is small enough to stay in the cache.
        near = np.flatnonzero(self._occupied.take(slots, mode="wrap"))
        words = words.take(near, mode="wrap")
        entries = self._table.take(slots.take(near, mode="wrap"), mode="wrap")
        places = np.right_shift(entries, 1, dtype=np.intp)
        found = self._words.take(places, mode="wrap") == words
        if len(self._losers):
            again = np.flatnonzero((entries & 1).astype(np.bool_) > found)
            hits, later = self._rest.find(words.take(again))
            found[again[hits]], places[again[hits]] = True, self._losers[later]
        hits = np.flatnonzero(found)
        return near.take(hits, mode="wrap"), places.take(hits, mode="wrap")
