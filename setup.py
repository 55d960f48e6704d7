"""The compiled sweep. Where it cannot be built, the package installs and runs without it."""

from setuptools import Extension, setup

stripes = Extension(
    "mmdbatch.solvers._stripes",
    ["mmdbatch/solvers/_stripes.c"],
    depends=["mmdbatch/solvers/_stripes.h"],
    extra_compile_args=["-O3", "-fno-math-errno", "-ffp-contract=fast"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[stripes], options={"bdist_wheel": {"py_limited_api": "cp311"}})
