"""What is stored about a view or a stream. The field names are part of the file format."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property

from .._engines.model import Name, Projection
from .._engines.settings import guarded
from .._sketch.options import Options
from .._sketch.sampler import Sampler
from .._sketch.statistics import Statistic
from .._sql.lexer import find, fold_case, scan

ALL_ROWS = "1 = 1"


@dataclass(frozen=True)
class Measure:
    """One sketch of each group."""

    label: str  # names its columns in <view>_estimates
    statistic: str
    capacity: int
    noise: str
    seed: int | None
    keys: list[str]
    weight: str | None

    @property
    def options(self) -> str:
        seed = "" if self.seed is None else f", seed={self.seed}"
        return f"capacity={self.capacity}, noise={self.noise}{seed}"

    @cached_property
    def _settings(self) -> tuple[Statistic, Options]:
        return Statistic.parse(self.statistic), Options(self.capacity, self.noise, self.seed)

    def empty_sampler(self) -> Sampler:
        return Sampler.empty(*self._settings)


@dataclass(frozen=True)
class Grouping:
    expression: str
    type: str
    # What the select list calls it: the column's own name if it is a plain column.
    alias: str


@dataclass(frozen=True)
class Output:
    """A column of the view, as SQL over the groups' aliases and _rs_s0, _rs_s1 and so on."""

    name: str
    expression: str
    holds_sketch: bool


@dataclass(frozen=True)
class Definition:
    """Expressions name the source's columns without a qualifier."""

    source_schema: str
    source_name: str
    stream_id: str | None
    where: str
    groups: list[Grouping]
    measures: list[Measure]
    outputs: list[Output]
    columns: list[str]  # the source's columns that the view reads
    # The session's settings that bear on its expressions, as they were when it was created.
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def expressions(self) -> list[str]:
        """All that it evaluates on a row."""
        found = [self.where, *(group.expression for group in self.groups)]
        found += [e for measure in self.measures for e in (*measure.keys, measure.weight) if e]
        return [expression for expression in found if expression != ALL_ROWS]

    def to_json(self) -> str:
        return json.dumps({k: v for k, v in asdict(self).items() if k != "settings" or v})

    @classmethod
    def from_json(cls, text: str) -> "Definition":
        fields = json.loads(text)
        for name, part in (("groups", Grouping), ("measures", Measure), ("outputs", Output)):
            fields[name] = [part(**item) for item in fields[name]]
        return cls(**fields)


class View(Projection):
    def __init__(self, id: str, name: Name, definition: Definition) -> None:
        source = Name(name.database, definition.source_schema, definition.source_name)
        where = guarded(definition.where, definition.settings, name.name)
        groups = [group.expression for group in definition.groups]
        keys, weights = zip(*((m.keys, m.weight) for m in definition.measures), strict=True)
        super().__init__(id, name, source, where, groups, keys, weights)
        self.definition, self.on_table = definition, definition.stream_id is None
        self.estimates, self.state = name.beside(f"{name.name}_estimates"), self.private("state")

    @cached_property
    def computed(self) -> list[str]:
        """Its expressions other than plain columns, which can fail on a row."""
        found = self.definition.expressions
        return [e for e in found if fold_case(e.strip('"`')) not in self.definition.columns]

    @cached_property
    def miscounts(self) -> bool:
        """Format 1 can hold a tuple within a tuple as one member, whose columns were misread."""
        members = (list(scan(member, "duckdb")) for key in self.keys for member in key)
        return any(find(lexemes, ",") < len(lexemes) for lexemes in members)

    @property
    def group_types(self) -> dict[str, str]:
        return {f"g{i}": group.type for i, group in enumerate(self.definition.groups)}


@dataclass(frozen=True, eq=False)
class Stream:
    id: str
    name: Name
    columns_sql: str

    @property
    def shape(self) -> Name:
        """An empty table with the stream's columns, for the engine to bind expressions against."""
        return self.name.beside(f"_rs_{self.id}_shape")
