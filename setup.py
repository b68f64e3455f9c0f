"""The compiled modules. Without a C compiler they are left out, and the package still works."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            name,
            [f"{name.replace('.', '/')}.c"],
            optional=True,
            # One build serves Python 3.11 and all later ones.
            py_limited_api=True,
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3"],
        )
        for name in (
            "resettable_sql._sketch.join._hash_join",
            "resettable_sql._sketch.bulk._kernels",
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
