"""Deciding what a stream's DELETE matches, before anything changes.

Which sampled groups take a step, and which are dropped, depends on the statement and on group
values alone. An exact group holds no secret, and is rewritten only if it changes.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np

from .._engines.engine import Engine
from .._engines.model import ROW, Chunk
from .._engines.projection import ALL_ROWS, SET
from .._engines.roles import Matcher
from .._engines.settings import guarded
from .._sketch.arrays import Indices, Mask, Ticks
from .._sketch.times import END_OF_TIME, NO_TIME
from .._sql import conditions
from .._sql.conditions import Condition, Junction, Test
from .._sql.lexer import fold_case
from .._views.definition import View
from .._views.targets import Target
from .batches import ids_in, loaded, stored_sizes
from .cutoffs import Cutoff
from .questions import Questioner, Questions
from .samples import GROUP, Answers, Sample, samples_of

# A condition with more levels of AND, OR and NOT is run in parts, or SQLite could not parse it.
_HEIGHT_AT_ONCE = 4
# The SQL for a test, if the rows at hand can answer it.
_Known = Callable[[Test], str | None]


@dataclass
class Verdicts:
    """What a DELETE does to some groups of a view, by id."""

    # Those whose own columns settle that every row matches.
    cleared: list[int]
    # For others, the tick before which they settle that every row matches, if there is one.
    before: dict[int, int]
    # For each sketch, the keys that match, in every sampled group and each exact one that has any.
    matches: list[dict[int, Mask]]
    # Those groups, and any that are empty already, each with a bound on its number of tokens.
    sizes: dict[int, int]


class Judge:
    """Building one raises all that is wrong with the condition."""

    def __init__(
        self, engine: Engine, target: Target, matcher: Matcher, condition: Condition, alias: str
    ) -> None:
        self._engine, self._target, self._matcher = engine, target, matcher
        self._condition = condition
        every = dict.fromkeys(conditions.tests_in(condition))
        tests = [test for test in every if not isinstance(test, Cutoff)]
        self._by_time, questioner = (
            len(tests) < len(every),
            Questioner(engine, target, tests, alias),
        )
        self._questions = {view: questioner.questions(view) for view in target.views}
        asked = [test for each in self._questions.values() for q in each for test in q.tests]
        self._sql = self._prepared(dict.fromkeys(asked or tests)) if tests else {}

    def _prepared(self, tests: Mapping[Test, None]) -> dict[Test, str]:
        engine, read = self._engine, {column for test in tests for column in test.columns}
        for view in self._target.views:
            # Under other settings, the same words would not mean what the view kept.
            own = {column for kept in self._target.kept[view] for column in kept.columns}
            if view.definition.settings and self._target.terms_among(read & own):
                guard = guarded(ALL_ROWS, view.definition.settings, view.name.name)
                engine.session.rows(f"SELECT {guard}")
        relation = self._target.relation(read)
        described = engine.schema.describe(f"SELECT * FROM {relation}")
        self._types = {fold_case(name): sql_type for name, sql_type in described}
        listed = ", ".join(f"_rs_s.{q} AS {q}" for q in (engine.sql.quote(n) for n, _ in described))
        blank = f"(SELECT {listed} FROM (SELECT 1) LEFT JOIN {relation} AS _rs_s ON 1 = 1)"
        return {test: self._matcher.prepare(test, blank) for test in tests}

    def verdicts(self, view: View) -> Iterator[Verdicts]:
        return (self._verdicts(view, questions) for questions in self._questions[view])

    def _verdicts(self, view: View, questions: Questions) -> Verdicts:
        ids, sure, possible = self._group_cutoffs(view, questions)
        expiring, by_key = (sure > NO_TIME) & (sure < END_OF_TIME), possible > sure
        before = _by_id(ids[expiring], sure[expiring])
        known = _by_id(ids[expiring], stored_sizes(self._engine, view, ids[expiring]))
        verdicts = Verdicts(
            ids[sure == END_OF_TIME].tolist(), before, [{} for _ in view.keys], known
        )
        ids = ids[by_key]
        for groups in loaded(self._engine, view, ids, stored_sizes(self._engine, view, ids)):
            sizes = np.zeros(len(groups.ids), np.int64)
            changed = np.zeros(len(groups.ids), np.bool_)
            for sketch, bank in enumerate(groups.banks):
                for sample in samples_of(bank.held(groups.all), groups.ids):
                    sizes[sample.groups] += sample.known_sizes
                    matched = self._keys_matching(view, questions, sketch, sample)
                    for group, mask in sample.by_group(matched):
                        verdicts.matches[sketch][int(groups.ids[group])] = mask
                        changed[group] = True
            changed |= sizes == 0
            verdicts.sizes.update(_by_id(groups.ids[changed], sizes[changed]))
        return verdicts

    def _group_columns(self, questions: Questions) -> list[str]:
        """Select items that give the state table `_rs_s` the names in the tests."""
        quote = self._engine.sql.quote
        return [f"_rs_s.g{place} AS {quote(name)}" for name, place in questions.groups.items()]

    def _sql_for(self, restated: Mapping[Test, Test]) -> _Known:
        return {test: self._sql[each] for test, each in restated.items()}.get

    def _group_cutoffs(self, view: View, questions: Questions) -> tuple[Indices, Ticks, Ticks]:
        """The groups' ids, and the ticks before which every key must match, and some key could."""
        listed = ", ".join([f"_rs_s.id AS {ROW}", *self._group_columns(questions)])
        rows = f"{self._engine.sql.qualified(view.state)} AS _rs_s"
        if view.sets:
            rows += f" WHERE _rs_s.{SET} IN ({', '.join(map(str, questions.sets))})"
        ids = ids_in(self._engine, rows)
        relation, known = f"(SELECT {listed} FROM {rows})", self._sql_for(questions.of_groups)
        sure, possible = (
            self._cutoffs(relation, ids, self._condition, known, h) for h in (False, True)
        )
        return ids, sure, possible

    def _cutoffs(
        self,
        relation: str,
        rows: Indices,
        condition: Condition,
        known: _Known,
        hopeful: bool = True,
    ) -> Ticks:
        """For each row, the tick before which the condition is true.

        Each test runs on its own, so that no error can spare a key's older rows and not its newer.
        """
        if isinstance(condition, Cutoff):
            return np.full(len(rows), condition.before)
        if self._by_time and isinstance(condition, Junction) and condition.operator != "NOT":
            parts = (self._cutoffs(relation, rows, p, known, hopeful) for p in condition.parts)
            return reduce(np.minimum if condition.operator == "AND" else np.maximum, parts)
        if any(map(known, conditions.tests_in(condition))):
            matched = np.isin(rows, self._matching(relation, condition, known, hopeful))
        else:
            matched = np.full(len(rows), hopeful)
        return np.where(matched, END_OF_TIME, NO_TIME)

    def _matching(
        self,
        relation: str,
        condition: Condition,
        known: _Known,
        hopeful: bool = True,
        negated: bool = False,
    ) -> list[int]:
        """The rows for which the condition is true or, if `negated`, false."""
        if isinstance(condition, Test) or conditions.height(condition) <= _HEIGHT_AT_ONCE:
            whole = Junction("NOT", (condition,)) if negated else condition
            return self._matcher.matching(relation, conditions.render(whole, known, hopeful))
        negated ^= condition.operator == "NOT"
        found = (self._matching(relation, p, known, hopeful, negated) for p in condition.parts)
        needs_all = (condition.operator == "AND") != negated
        return list(set(next(found)).intersection(*found) if needs_all else set(chain(*found)))

    def _keys_matching(self, view: View, questions: Questions, sketch: int, sample: Sample) -> Mask:
        restated = questions.of_keys[sketch]
        known = self._sql_for(restated)
        read = {column for test in restated.values() for column in test.columns}
        members = self._target.kept[view][0].keys[sketch]
        wanted = {n: i for n, i in members.items() if n in read and n not in questions.groups}
        places = [place if len(view.keys[sketch]) > 1 else None for place in wanted.values()]

        def answers(chunks: list[Chunk], count: int, with_groups: bool) -> Answers:
            types = {ROW: "INTEGER"} | {name: self._types[name] for name in wanted}
            shown = [f"_rs_t.{name} AS {name}" for name in map(self._engine.sql.quote, types)]
            joined = ""
            if with_groups:
                types[GROUP], state = "BIGINT", self._engine.sql.qualified(view.state)
                shown += self._group_columns(questions)
                joined = f" JOIN {state} AS _rs_s ON _rs_s.id = _rs_t.{GROUP}"
            with self._engine.session.uploaded(types, chunks) as rows:
                relation = f"(SELECT {', '.join(shown)} FROM {rows} AS _rs_t{joined})"
                if self._by_time:
                    return self._cutoffs(relation, np.arange(1, count + 1), self._condition, known)
                matched = np.zeros(count + 1, np.bool_)
                matched[self._matching(relation, self._condition, known)] = True
                return matched[1:]

        if sample.sampled or not read.isdisjoint(questions.groups):
            found = sample.judged_in_groups(places, partial(answers, with_groups=True))
        else:
            # An engine that takes whole columns judges a key sooner than we could find its repeats.
            once = self._engine.session.uploads_by_row
            found = sample.judged(places, partial(answers, with_groups=False), once)
        return sample.times < found if self._by_time else found


def _by_id(ids: Indices, values: Indices) -> dict[int, int]:
    return dict(zip(ids.tolist(), values.tolist(), strict=True))
