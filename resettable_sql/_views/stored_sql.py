"""The SQL views that readers use: the view itself, and its estimates."""

from .._engines.engine import Engine
from .._engines.model import State
from .._engines.projection import SET
from .._sketch.keys import MAX_TUPLE_MEMBERS
from ..errors import InputError
from .definition import SET_ALIAS, View

_REAL = "_rs_real"
_SHOWN_FIGURES = {"estimate": "estimate", "lower": "lower_bound", "upper": "upper_bound"}


def estimate_columns(view: View) -> list[str]:
    definition = view.definition
    figures = [f"{m.label}_{figure}" for m in definition.measures for figure in _SHOWN_FIGURES]
    return [*(o.name for o in definition.outputs if not o.holds_sketch), *figures, "pending"]


def view_query(engine: Engine, view: View, gated: bool = True) -> str:
    """Unless `gated`, for a view that is known to be current. Likewise below."""
    definition = view.definition
    # With no rows yet, no sketch has seen these keys.
    if (members := max(map(len, view.keys))) > MAX_TUPLE_MEMBERS:
        raise InputError(
            f"The view {view.name.name} has a key of {members:,} members, and a tuple may have at "
            f"most {MAX_TUPLE_MEMBERS:,} members. Join some of them into one text."
        )
    stored = [f"s{i} AS _rs_s{i}" for i in range(len(definition.measures))]
    items = [f"{out.expression} AS {engine.sql.quote(out.name)}" for out in definition.outputs]
    return _never_stale(engine, view, items, stored, _sketches(engine, view) if gated else None)


def estimates_query(engine: Engine, view: View, gated: bool = True) -> str:
    """Plain SQL, for clients without the functions. While behind it gives groups and no figures."""
    stored = [f"s{i}_{figure} AS _rs_{figure}{i}" for i, figure in _figures(view)]
    items = _estimate_items(engine, view, "_rs_{figure}{i}", "_rs_pending")
    behind = ["NULL"] * len(stored) + ["1 = 1"] if gated else None
    return _never_stale(engine, view, items, [*stored, "1 = 0 AS _rs_pending"], behind)


def fresh_estimates_query(engine: Engine, view: View) -> str:
    """The same columns from a new sketch of the table."""
    sketches = [f"{sketch} AS _rs_s{i}" for i, sketch in enumerate(_sketches(engine, view))]
    rows = f"SELECT {', '.join(_groups(engine, view) + sketches)}"
    rows += f" FROM {_in_sets(view, engine.capture.source_rows(view), 'SELECT 1')} AS _rs_t"
    if names := view.state_names:
        rows += f" GROUP BY {engine.sql.grouping([f'_rs_t.{name}' for name in names])}"
    items = _estimate_items(engine, view, "robust_{function}(_rs_s{i})", "1 = 0")
    return f"SELECT {', '.join(items)} FROM ({rows})"


def _figures(view: View) -> list[tuple[int, str]]:
    return [(i, figure) for i in range(len(view.definition.measures)) for figure in _SHOWN_FIGURES]


def _estimate_items(engine: Engine, view: View, form: str, pending: str) -> list[str]:
    plain = [output.expression for output in view.definition.outputs if not output.holds_sketch]
    figures = [form.format(i=i, figure=f, function=_SHOWN_FIGURES[f]) for i, f in _figures(view)]
    pairs = zip([*plain, *figures, pending], estimate_columns(view), strict=True)
    return [f"{expression} AS {engine.sql.quote(name)}" for expression, name in pairs]


def _groups(engine: Engine, view: View) -> list[str]:
    aliases = [engine.sql.quote(group.alias) for group in view.definition.groups]
    pairs = zip(view.state_names, [*aliases, SET_ALIAS], strict=False)
    return [f"{name} AS {alias}" for name, alias in pairs]


def _sketches(engine: Engine, view: View) -> list[str]:
    calls = []
    for i, measure in enumerate(view.definition.measures):
        test = f"w{i} IS NOT NULL" if measure.filter else _REAL if view.grand_totals else ""
        rest = view.key_names(i), measure.weight and f"w{i}", test and f" FILTER (WHERE {test})"
        calls.append(engine.sql.sketch(measure.statistic, measure.options, *rest))
    return calls


def _in_sets(view: View, rows: str, gate: str) -> str:
    """Each row in each set. If the gate has a row, a blank one gives each grand total its group."""
    measured = view.measured_names
    rows = view.in_each_set(rows, measured)
    if not view.grand_totals:
        return rows
    selects = [f"SELECT {', '.join([*view.state_names, *measured])}, 1 = 1 AS {_REAL} FROM {rows}"]
    for total in view.grand_totals:
        blank = [str(total) if name == SET else "NULL" for name in (*view.state_names, *measured)]
        selects.append(f"SELECT {', '.join(blank)}, 1 = 0 FROM ({gate})")
    return f"({' UNION ALL '.join(selects)})"


def _never_stale(
    engine: Engine, view: View, items: list[str], stored: list[str], fresh: list[str] | None
) -> str:
    """The items over the state table if that is current, and otherwise over the source."""
    groups = _groups(engine, view)
    state = (engine.sql.local if fresh else engine.sql.qualified)(view.state)
    rows = f"SELECT {', '.join(groups + stored)} FROM {state}"
    if not (view.on_table and fresh):
        return f"SELECT {', '.join(items)} FROM ({rows})"
    behind = f"_rs_state <> '{State.CURRENT}'"
    gate = f"SELECT 1 FROM _rs_gate WHERE {behind}"
    select = f"SELECT {', '.join(view.state_names + fresh)}"
    rescan = f"{select} FROM {_in_sets(view, engine.capture.gated_rows(view, gate), gate)}"
    if groups:
        rescan += f" GROUP BY {engine.sql.grouping(view.state_names)}"
    elif fresh[0] == "NULL":
        rescan = f"{select} FROM ({gate})"
    else:
        rescan = engine.sql.only_if(rescan, f"(SELECT {behind} FROM _rs_gate)")
    # Decided once, since on SQLite the reader's own connection may write between the branches.
    return (
        f"WITH _rs_gate AS MATERIALIZED ({engine.capture.state_query(view)}) "
        f"SELECT {', '.join(items)} FROM ({rows}, _rs_gate WHERE NOT {behind} UNION ALL {rescan})"
    )
