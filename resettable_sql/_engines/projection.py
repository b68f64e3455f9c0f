"""A view as an engine needs it: what it reads from each row, and that as SQL."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .dialect import Dialect
from .model import Change, Name

# The column that says which grouping set a group is in, by the set's position.
SET = "gs"
# What a log row says, carried through the joins.
CHANGE = "_rs_change"
ALL_ROWS = "1 = 1"
Naming = Callable[[Name], str]


@dataclass(frozen=True)
class Join:
    """A lookup table or a table function. The field names are part of the file format."""

    words: str  # such as LEFT JOIN, or a comma
    table: list[str] | None  # a lookup's schema and name
    call: str  # a table function as typed, with its alias
    alias: str
    condition: str  # ON or USING, as typed
    columns: dict[str, str]  # those that the view reads, each with its name in expressions
    expressions: list[str]  # what it computes, in those names. They are judged and never run.


@dataclass(eq=False)
class Projection:
    """Expressions name the columns of `joined` without a qualifier."""

    id: str
    name: Name
    source: Name
    where: str
    groups: Sequence[str]
    keys: Sequence[Sequence[str]]  # for each sketch, the members of its key
    weights: Sequence[str | None]  # for each sketch. NULL for a row that its FILTER drops.
    sets: Sequence[Sequence[int]] = ()  # positions in `groups`; none without grouping sets
    joins: Sequence[Join] = ()
    alias: str = ""  # what the joins call the source
    columns: Sequence[str] = ()  # the source's that the view reads

    def private(self, role: str) -> Name:
        return self.name.beside(f"_rs_{self.id}_{role}")

    @property
    def filter(self) -> str:
        """The WHERE clause, if there is one. Even one that always holds takes time to plan."""
        return "" if self.where == ALL_ROWS else f" WHERE ({self.where})"

    @property
    def log(self) -> Name:
        return self.private("log")

    @property
    def lookups(self) -> dict[int, Name]:
        """By their positions among the joins."""
        tables = enumerate(join.table for join in self.joins)
        return {place: Name(self.name.database, *table) for place, table in tables if table}

    @property
    def tables(self) -> list[Name]:
        return [self.source, *self.lookups.values()]

    def columns_of(self, table: Name) -> set[str]:
        """Those that the view reads, in lower case."""
        read = set(self.columns if self.source.same_as(table) else ())
        lookups = (place for place, name in self.lookups.items() if name.same_as(table))
        return read.union(*(self.joins[place].columns for place in lookups))

    @property
    def group_names(self) -> list[str]:
        return [f"g{i}" for i in range(len(self.groups))]

    @property
    def state_names(self) -> list[str]:
        """The columns that tell one stored group from another."""
        return self.group_names + [SET] * bool(self.sets)

    @property
    def grand_totals(self) -> list[int]:
        """The sets that group by nothing, and so have a row even if the source has none."""
        return [place for place, members in enumerate(self.sets) if not members]

    def key_names(self, sketch: int) -> list[str]:
        return [f"k{sketch}_{i}" for i in range(len(self.keys[sketch]))]

    @property
    def identities(self) -> dict[str, str]:
        """The group and key columns, with their expressions."""
        columns = dict(zip(self.group_names, self.groups, strict=True))
        for sketch, members in enumerate(self.keys):
            columns.update(zip(self.key_names(sketch), members, strict=True))
        return columns

    @property
    def weighings(self) -> dict[str, tuple[str, str]]:
        """The weight columns, each with its expression and the test that the row counts."""
        return {
            f"w{sketch}": (weight, f"({members[0]}) IS NOT NULL" if len(members) == 1 else "1 = 1")
            for sketch, (members, weight) in enumerate(zip(self.keys, self.weights, strict=True))
            if weight is not None
        }

    @property
    def names(self) -> list[str]:
        return [*self.identities, *self.weighings]

    @property
    def measured_names(self) -> list[str]:
        return self.names[len(self.groups) :]

    def joined(self, sql: Dialect, rows: str, named: Naming, logged: bool = False) -> str:
        """A relation of the source's `rows` with the columns of all that they join.

        Each table shows only the columns that were read at first, so that a new one can change
        no name's meaning. If `logged`, the rows are the log's, and give `CHANGE` too.
        """
        if not self.joins:
            return rows
        alias, own = sql.quote(self.alias), list(map(sql.quote, self.columns))
        stored = [f"c{i}" for i in range(len(own))] if logged else own
        listed = [f"{a} AS {b}" for a, b in zip(stored, own, strict=True)]
        listed.append(f"{'change' if logged else 0} AS {CHANGE}")
        items = [f"{alias}.{name} AS {name}" for name in (*own, CHANGE)]
        tables = f"(SELECT {', '.join(listed)} FROM {rows}) AS {alias}"
        for place, join in enumerate(self.joins):
            alias, table = sql.quote(join.alias), join.call
            read = {sql.quote(column): sql.quote(name) for column, name in join.columns.items()}
            if join.table:
                listed = [f"{column} AS {column}" for column in read] or [f"0 AS _rs_j{place}"]
                table = f"(SELECT {', '.join(listed)} FROM {named(self.lookups[place])}) AS {alias}"
            items += [f"{alias}.{column} AS {name}" for column, name in read.items()]
            tables += f" {join.words} {table} {join.condition}"
        return f"(SELECT {', '.join(items)} FROM {tables})"

    def over(self, sql: Dialect, joined: str, *leading: str) -> str:
        """A query for the view's `names`, from those of the rows that pass its filter."""
        items = [f"{expression} AS {name}" for name, expression in self.identities.items()]
        items += [f"{sql.weight(w)} AS {name}" for name, (w, _) in self.weighings.items()]
        return f"SELECT {', '.join([*leading, *items])} FROM {joined}{self.filter}"

    def changes(self, sql: Dialect, log: str, named: Naming) -> str:
        """A query for `change` and the view's `names`, from the log's rows."""
        rows = f"{log} WHERE change < {Change.REBUILD.value}"
        if not self.joins:
            # SQLite can be set to give the columns of * other names.
            return f"SELECT {', '.join(['change', *self.names])} FROM {rows}"
        return self.over(sql, self.joined(sql, rows, named, logged=True), f"{CHANGE} AS change")

    def in_each_set(self, rows: str, others: Sequence[str] = ()) -> str:
        """A relation of the `state_names` and `others`, with each row once for each set."""
        if not self.sets:
            return rows
        items = []
        for group, name in enumerate(self.group_names):
            within = ", ".join(str(i) for i, members in enumerate(self.sets) if group in members)
            items.append(f"CASE WHEN {SET} IN ({within}) THEN {name} END AS {name}")
        sets = " UNION ALL ".join(f"SELECT {place} AS {SET}" for place in range(len(self.sets)))
        return f"(SELECT {', '.join([*items, SET, *others])} FROM {rows} CROSS JOIN ({sets}))"


Views = Sequence[Projection]
