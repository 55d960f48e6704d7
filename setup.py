"""The compiled wave. Where it cannot be built, the package installs and runs without it."""

import sysconfig

from setuptools import Extension, setup

# Free-threaded Python has no stable ABI, and setuptools refuses to build any wheel that claims it.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")
wave = Extension(
    "mmdbatch.solvers.engine._wave",
    ["mmdbatch/solvers/engine/_wave.c"],
    depends=["mmdbatch/solvers/engine/_wave.h", "mmdbatch/solvers/engine/_stripe.h"],
    extra_compile_args=["-O3", "-fno-math-errno", "-ffp-contract=fast"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if stable_abi else [],
    py_limited_api=stable_abi,
    optional=True,
)
wheel = {"py_limited_api": "cp311"} if stable_abi else {}
setup(ext_modules=[wave], options={"bdist_wheel": wheel})
