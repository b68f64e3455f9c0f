"""A sketch's settings, and the text form that SQL passes them in."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

from ..errors import InputError
from .counters import NOISES
from .guarantee import MAX_CAPACITY, MIN_CAPACITY, capacity_for

DEFAULT_CAPACITY = 65536
_MAX_TEXT = 1000
_READERS = {"capacity": int, "epsilon": float, "noise": str.lower, "seed": int}


@dataclass(frozen=True)
class Options:
    capacity: int = DEFAULT_CAPACITY
    noise: str = "toeplitz"
    seed: int | None = None

    def __post_init__(self) -> None:
        self._check_range("capacity", MIN_CAPACITY, MAX_CAPACITY)
        if self.seed is not None:
            self._check_range("seed", 0, 2**64 - 1)
        if not isinstance(self.noise, str) or self.noise not in NOISES:
            raise InputError(f"Unknown noise {self.noise!r:.80}. Use toeplitz, tree or none.")

    def _check_range(self, name: str, least: int, most: int) -> None:
        value = getattr(self, name)
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not (whole and least <= int(value) <= most):
            raise InputError(
                f"Cannot use {value!r:.80} as the {name}. "
                f"Use a whole number from {least} to {most}."
            )
        # NumPy's narrow integers would overflow in the sampler's arithmetic.
        object.__setattr__(self, name, int(value))


def parse_options(text: object) -> Options:
    """Read text such as 'capacity=4096, noise=tree'. NULL means the defaults."""
    if text is None:
        return Options()
    if not isinstance(text, str) or len(text) > _MAX_TEXT:
        raise InputError(
            f"Cannot read the options {text!r:.80}. "
            f"Pass text of at most {_MAX_TEXT} characters, such as 'capacity=4096'."
        )
    return _parse(text)


@lru_cache(maxsize=64)
def _parse(text: str) -> Options:
    given: dict[str, object] = {}
    for item in filter(str.strip, text.split(",")):
        name, _, value = (part.strip() for part in item.partition("="))
        name = name.lower()
        if name not in _READERS:
            raise InputError(
                f"Unknown option {name!r:.80}. "
                "Use capacity, epsilon, noise or seed, as in 'capacity=4096, noise=tree'."
            )
        if name in given:
            raise InputError(f"The option {name} is given twice in {text!r}. Keep one.")
        try:
            given[name] = _READERS[name](value)  # type: ignore[operator]
        except ValueError:
            wanted = "a number" if name == "epsilon" else "a whole number"
            raise InputError(f"Cannot use {value!r:.80} as the {name}. Use {wanted}.") from None
    if "epsilon" in given:
        if "capacity" in given:
            raise InputError(f"The options {text!r} give both capacity and epsilon. Keep one.")
        noise = Options(noise=str(given.get("noise", Options.noise))).noise
        given["capacity"] = capacity_for(given.pop("epsilon"), noise=noise)
    return Options(**given)  # type: ignore[arg-type]
