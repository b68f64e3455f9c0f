"""Views with totals, filters and joins, each beside its exact query, and writes to try on them."""

from collections import Counter
from dataclasses import dataclass

VISITS = "(user_id INTEGER, country TEXT, day INTEGER, paid BOOLEAN, cost DOUBLE, tags TEXT)"
LOOKUPS = """
    CREATE TABLE regions (country TEXT, region TEXT, rate DOUBLE);
    INSERT INTO regions
        VALUES ('DE', 'EU', 2), ('FR', 'EU', 1), ('FR', 'south', 4), ('US', NULL, 1);
    CREATE TABLE calendar (day INTEGER);
    INSERT INTO calendar VALUES (0), (3), (6), (9), (12)
"""
COUNTRIES = ["'DE'", "'FR'", "'US'", "'JP'", "NULL"]
TAGS = ["""'["a"]'""", """'["a", "b"]'""", """'["c", "c"]'""", "'[]'", "NULL"]


@dataclass
class Dashboard:
    tables: str
    groups: list
    group_by: str
    sets: list  # as positions in `groups`, written out since SQLite has no ROLLUP
    sketches: list  # each a key, a weight and a filter
    where: str = "1 = 1"

    def create(self):
        items = [f"{group} AS g{i}" for i, group in enumerate(self.groups)]
        items.append(f"grouping({', '.join(self.groups)}) AS level")
        for i, (key, weight, only) in enumerate(self.sketches):
            call = f"robust_sum_sketch({key}, {weight})" if weight else f"robust_card_sketch({key})"
            items.append(f"{call}{f' FILTER (WHERE {only})' if only else ''} AS s{i}")
        return (
            f"CREATE MATERIALIZED VIEW kpi AS SELECT {', '.join(items)} FROM {self.tables} "
            f"WHERE {self.where} GROUP BY {self.group_by}"
        )

    def exact(self, db, source):
        figures = []
        for key, weight, only in self.sketches:
            paired = "coalesce(user_id, -1) * 100 + v.day"
            counted = f"count(DISTINCT {paired if ',' in key else key})"
            test = f"{only or '1 = 1'}{'' if ',' in key else f' AND {key} IS NOT NULL'}"
            total = f"sum({weight})" if weight else counted
            figures.append(f"coalesce({total} FILTER (WHERE {test}), 0)")
        rows = []
        for members in self.sets:
            shown = [group if i in members else "NULL" for i, group in enumerate(self.groups)]
            level = int("".join("01"[i not in members] for i in range(len(self.groups))), 2)
            grouping = ", ".join(self.groups[i] for i in members)
            rows += db.raw(
                f"SELECT {', '.join([*shown, str(level), *figures])} "
                f"FROM {self.tables.replace('visits', source)} WHERE {self.where} "
                + (grouping and f"GROUP BY {grouping}")
            )
        return Counter(rows)

    def check(self, db, source="visits"):
        """Right at once, through the wrapper, and then from storage."""
        truth = self.exact(db, source)
        groups = ", ".join([*(f"g{i}" for i in range(len(self.groups))), "level"])
        sketches = range(len(self.sketches))
        view = f"SELECT {groups}, {', '.join(f'robust_estimate(s{i})' for i in sketches)} FROM kpi"
        figures = ", ".join(f"s{i}_estimate" for i in sketches)
        stored = f"SELECT {groups}, {figures} FROM kpi_estimates"
        assert Counter(db.raw(view)) == truth
        listed = Counter(row[: len(self.groups) + 1] for row in truth.elements())
        assert Counter(db.raw(f"SELECT {groups} FROM kpi_estimates")) == listed
        assert Counter(db(view)) == truth
        assert Counter(db.raw(stored)) == truth


def random_dashboard(choose, is_duck):
    tables, groups = "visits AS v", ["v.country", "v.day % 3", "paid", "v.day > 4"]
    weights, filters = [None, None, "cost"], [None, "paid", "v.day < 5", "v.country <> 'DE'"]
    if choose.random() < 0.7:
        condition = choose.choice(["USING (country)", "ON r.country = v.country AND rate < 4"])
        tables += f" {choose.choice(['LEFT JOIN', 'JOIN'])} regions AS r {condition}"
        groups += ["region", "r.country"]
        weights.append("cost * r.rate")
        filters.append("r.region = 'EU'")
    if choose.random() < 0.4:
        tables += " JOIN calendar c ON v.day BETWEEN c.day - 6 AND c.day"
        groups += ["c.day"] * 2
    if choose.random() < 0.4:
        as_list = "unnest(v.tags::JSON::TEXT[]) AS tag(value)"
        tables += f", {as_list if is_duck else 'json_each(v.tags) AS tag'}"
        groups += ["tag.value"] * 2
    groups = list(dict.fromkeys(reversed(choose.sample(groups, 3))))[:2]
    a, b = groups
    group_by, sets = choose.choice(
        [
            (f"{a}, {b}", [[0, 1]]),
            (f"ROLLUP ({a}, {b})", [[0, 1], [0], []]),
            ("CUBE (1, g1)", [[0, 1], [0], [1], []]),
            (f"{a}, ROLLUP ({b})", [[0, 1], [0]]),
            (f"GROUPING SETS ({a}, ({b}), (), ())", [[0], [1], [], []]),
            (f"GROUPING SETS (ROLLUP (({a}, {b})), {b})", [[0, 1], [], [1]]),
        ]
    )
    keys = ["user_id", "v.user_id", "(user_id, v.day)"]
    sketches = [tuple(map(choose.choice, (keys, weights, filters))) for _ in range(2)]
    where = choose.choice(["1 = 1", "v.day <> 2"])
    return Dashboard(tables, groups, group_by, sets, sketches, where)


def random_row(choose):
    user, paid = choose.choice([*range(9), "NULL"]), choose.choice(["true", "false", "NULL"])
    country, day, cost = choose.choice(COUNTRIES), choose.randrange(10), choose.randrange(4)
    return f"({user}, {country}, {day}, {paid}, {cost}, {choose.choice(TAGS)})"


def load(db, table, choose, count):
    rows = ", ".join(random_row(choose) for _ in range(count))
    return db.con.execute(f"INSERT INTO {table} VALUES {rows}").rowcount


def random_write(choose):
    country, number = choose.choice(COUNTRIES[:-1]), choose.randrange(9)
    return choose.choice(
        [
            *[f"INSERT INTO visits VALUES {random_row(choose)}, {random_row(choose)}"] * 3,
            f"DELETE FROM visits WHERE user_id = {number}",
            f"DELETE FROM visits WHERE day = {number}",
            f"UPDATE visits SET country = {country}, paid = NOT paid WHERE day = {number}",
            f"UPDATE visits SET cost = cost + 1, day = 9 - day WHERE user_id = {number}",
            f"INSERT INTO regions VALUES ({country}, 'new', 1)",
            f"UPDATE regions SET region = 'moved' WHERE country = {country}",
            f"DELETE FROM calendar WHERE day <= {number}",
        ]
    )
