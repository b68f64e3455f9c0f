"""What is stored about a view or a stream. The field names are part of the file format."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property

from .._engines.model import Name
from .._engines.projection import ALL_ROWS, Join, Projection
from .._engines.settings import guarded
from .._sketch.options import Options
from .._sketch.sampler import Sampler
from .._sketch.statistics import Statistic
from .._sketch.times import TimeType
from .._sql.lexer import find, fold_case, scan

# What the select list calls the column that says which grouping set a group is in.
SET_ALIAS = "_rs_set"
# Left out when empty, so that an older release reads every view that needs none of them.
_LATER_FIELDS = ("settings", "sets", "joins", "alias", "filter", "time")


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
    filter: str | None = None

    @property
    def filtered_weight(self) -> str | None:
        """A FILTER makes the weight NULL, since a tuple of NULLs would still count."""
        if self.filter is None:
            return self.weight
        return f"CASE WHEN {self.filter} THEN {self.weight or 1} END"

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
    """A column of the view, as SQL over the groups' aliases, _rs_set, and _rs_s0, _rs_s1..."""

    name: str
    expression: str
    holds_sketch: bool


@dataclass(frozen=True)
class Time:
    """The column that gives a stream's rows their times."""

    column: str  # in lower case
    kind: str
    digits: int

    @property
    def type(self) -> TimeType:
        return TimeType(self.kind, self.digits)


@dataclass(frozen=True)
class Definition:
    """Expressions name columns without a qualifier. The source's keep their own names."""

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
    sets: list[list[int]] = field(default_factory=list)  # positions in `groups`
    joins: list[Join] = field(default_factory=list)
    alias: str = ""  # what the joins call the source
    time: Time | None = None  # on a stream with a watermark

    @property
    def expressions(self) -> list[str]:
        """All that it evaluates on a row."""
        found = [self.where, *(group.expression for group in self.groups)]
        found += [e for m in self.measures for e in (*m.keys, m.weight, m.filter) if e]
        found += [expression for join in self.joins for expression in join.expressions]
        return [expression for expression in found if expression != ALL_ROWS]

    @property
    def is_simple(self) -> bool:
        filters = any(measure.filter for measure in self.measures)
        return not (self.sets or self.joins or filters or self.time)

    def to_json(self) -> str:
        def needed(fields: list[tuple[str, object]]) -> dict[str, object]:
            return {name: value for name, value in fields if value or name not in _LATER_FIELDS}

        return json.dumps(asdict(self, dict_factory=needed))

    @classmethod
    def from_json(cls, text: str) -> "Definition":
        fields = json.loads(text)
        parts = {"groups": Grouping, "measures": Measure, "outputs": Output, "joins": Join}
        for name, part in parts.items():
            fields[name] = [part(**item) for item in fields.get(name, ())]
        return cls(**fields | {"time": fields.get("time") and Time(**fields["time"])})


class View(Projection):
    def __init__(self, id: str, name: Name, definition: Definition) -> None:
        source = Name(name.database, definition.source_schema, definition.source_name)
        where = guarded(definition.where, definition.settings, name.name)
        groups = [group.expression for group in definition.groups]
        keys = [measure.keys for measure in definition.measures]
        weights = [measure.filtered_weight for measure in definition.measures]
        super().__init__(id, name, source, where, groups, keys, weights, definition.sets)
        self.joins, self.alias = definition.joins, definition.alias
        self.columns = definition.columns
        self.definition, self.on_table = definition, definition.stream_id is None
        self.estimates, self.state = name.beside(f"{name.name}_estimates"), self.private("state")

    @property
    def shape(self) -> Name:
        """A table with the source's columns."""
        stream_id = self.definition.stream_id
        return Stream(stream_id, self.source, "").shape if stream_id else self.source

    @cached_property
    def computed(self) -> list[str]:
        """Its expressions other than plain columns, which can fail on a row."""
        found = self.definition.expressions
        return [e for e in found if fold_case(e.strip('"`')) not in self.definition.columns]

    @cached_property
    def calls_on_reading(self) -> bool:
        """Whether its select list holds a call. What grouping() became is none."""
        outputs = (output.expression.replace("CAST(", "") for output in self.definition.outputs)
        return any("(" in expression for expression in outputs)

    @cached_property
    def miscounts(self) -> bool:
        """Format 1 can hold a tuple within a tuple as one member, whose columns were misread."""
        members = (list(scan(member, "duckdb")) for key in self.keys for member in key)
        return any(find(lexemes, ",") < len(lexemes) for lexemes in members)

    @property
    def group_types(self) -> dict[str, str]:
        """Of the `state_names`."""
        types = [group.type for group in self.definition.groups]
        return dict(zip(self.state_names, [*types, "INTEGER"], strict=False))


@dataclass(frozen=True, eq=False)
class Stream:
    id: str
    name: Name
    columns_sql: str
    time: Time | None = None  # if it has a watermark
    lateness: float = 0  # in ticks, or for floats as a value

    def to_json(self) -> str:
        watermark = {"time": asdict(self.time), "lateness": self.lateness} if self.time else {}
        return json.dumps({"columns_sql": self.columns_sql, **watermark})

    @classmethod
    def from_json(cls, id: str, name: Name, text: str) -> "Stream":
        fields = json.loads(text)
        return cls(id, name, **fields | {"time": fields.get("time") and Time(**fields["time"])})

    @property
    def clock(self) -> Name:
        return self.name.beside(f"_rs_{self.id}_clock")

    @property
    def shape(self) -> Name:
        """An empty table with the stream's columns, for the engine to bind expressions against."""
        return self.name.beside(f"_rs_{self.id}_shape")
