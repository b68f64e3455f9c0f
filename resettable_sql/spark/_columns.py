"""The user's DataFrame and columns, checked and renamed before any job runs."""

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, functions, types

from ..errors import InputError

_PLAIN_KEYS = (
    types.BinaryType,
    types.BooleanType,
    types.DateType,
    types.NumericType,
    types.TimestampNTZType,
    types.TimestampType,
)
_TEXT = (types.StringType, types.CharType, types.VarcharType)


def check_arguments(**columns: object) -> None:
    """The key is required, and the other columns may be None."""
    for role, column in columns.items():
        if not isinstance(column, str | Column) and (role == "key" or column is not None):
            raise InputError(
                f"Found {column!r:.80} as the {role}. Pass a column's name or a Spark Column, "
                "such as lit(1) for a constant or struct('a', 'b') for a key of several columns."
            )


def projected(frame: DataFrame, **columns: str | Column | None) -> DataFrame:
    """Only the given columns, each named for its role: key, weight, delete or order."""
    _check_frame(frame)
    check_arguments(**columns)
    return frame.select(
        *(_resolved(frame, role, given) for role, given in columns.items() if given is not None)
    )


def counted(rows: DataFrame) -> DataFrame:
    """Without the rows that a sketch skips. Bad weights stay, to be refused."""
    has_key = functions.col("key").isNotNull()
    return rows.where(
        has_key & (functions.col("weight") != 0) if "weight" in rows.columns else has_key
    )


def _check_frame(frame: object) -> None:
    if not isinstance(frame, DataFrame):
        raise InputError(
            f"Expected a Spark DataFrame, found a {type(frame).__name__}. "
            "For data on this machine, use the methods of Sketch."
        )
    if type(frame).__module__.startswith("pyspark.sql.connect"):
        raise InputError(
            "Found a Spark Connect DataFrame, which has no access to the SparkContext. "
            "Use a classic session, as spark-submit starts."
        )
    if frame.isStreaming:
        raise InputError(
            "Found a streaming DataFrame. Pass a Sink to its writeStream.foreachBatch instead."
        )


def _resolved(frame: DataFrame, role: str, given: str | Column) -> Column:
    column = functions.col(_quoted(given)) if isinstance(given, str) else given
    try:
        # Alone, so that a mistyped name cannot bind to the alias of another role.
        fields = frame.select(column).schema.fields
        if role == "order":
            frame.select(functions.max(column))
    except AnalysisException as error:
        reason = str(error).partition(";\n")[0]
        raise InputError(
            f"Cannot use {given!r:.200} as the {role}: {reason:.500}\n"
            "A string is one column's whole name. Pass a Column for a field or an expression."
        ) from None
    if len(fields) != 1:
        raise InputError(
            f"The {role} {given!r:.200} gives {len(fields)} columns. Wrap them in struct()."
        )
    found = fields[0].dataType
    if role == "key":
        _check_key_type(found)
    elif role == "weight":
        if not isinstance(found, types.NumericType | types.BooleanType):
            raise InputError(f"Found weights of type {_name(found)}. Cast them to a number.")
        column = column.cast("double")
    elif role == "delete" and not isinstance(found, types.BooleanType):
        raise InputError(
            f"Found a delete column of type {_name(found)}. "
            "Pass a condition, such as col('op') == 'delete'."
        )
    return column.alias(role)


def _check_key_type(found: types.DataType) -> None:
    """Refuse a type whose values Spark could equate where their canonical bits differ."""
    if isinstance(found, types.StructType) and found.fields:
        if len(set(found.names)) < len(found.names):
            raise InputError(
                f"The key {_name(found)} repeats a field's name. Give each field its own alias."
            )
        for field in found.fields:
            _check_key_type(field.dataType)
    elif isinstance(found, _TEXT):
        if getattr(found, "collation", None) not in (None, "UTF8_BINARY"):
            raise InputError(
                f"Found keys of type {_name(found)}, which equates different strings. Use "
                "collate(key, 'UTF8_BINARY'), around lower(key) if case should not matter."
            )
    elif not isinstance(found, _PLAIN_KEYS):
        raise InputError(
            f"Cannot use keys of type {_name(found)}. Keys are numbers, booleans, text, binary, "
            "dates, timestamps and structs of these. Use to_json(key) for an array, and "
            "key.cast('string') for an interval or a time of day."
        )


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _name(found: types.DataType) -> str:
    return f"{found.simpleString():.200}"
