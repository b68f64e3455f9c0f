"""The one compiled module. Without a C compiler it is left out, and the package still works."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "resettable_sql._sketch.join._hash_join",
            ["resettable_sql/_sketch/join/_hash_join.c"],
            optional=True,
            # One build serves Python 3.11 and all later ones.
            py_limited_api=True,
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
