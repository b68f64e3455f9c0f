"""The stand-ins that sqlite-utils gets are the functions that `rs.register` gives."""

import sqlite3

import resettable_sql as rs
from resettable_sql.integrations._deferred import register_deferred


def test_the_stand_ins_have_the_names_arguments_and_flags_of_the_functions():
    real, deferred = sqlite3.connect(":memory:"), sqlite3.connect(":memory:")
    rs.register(real)
    register_deferred(deferred)
    listing = "SELECT name, type, narg, flags FROM pragma_function_list WHERE NOT builtin"
    assert sorted(deferred.execute(listing)) == sorted(real.execute(listing))
    query = "SELECT robust_estimate(robust_sum_sketch(key, value)) FROM json_each('[2, 3]')"
    assert deferred.execute(query).fetchall() == [(5,)]
