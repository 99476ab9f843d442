"""`jax.jit` with the engine's compiler options, and a static first argument.

JAX takes options only at the top level, so one such function cannot call another.
"""

from functools import partial

import jax

# Compiling is most of a first call. JAX 0.10 can still use its former code generator, which takes about
# half the time and gives code that is no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

jit = partial(jax.jit, static_argnums=0, compiler_options=_OPTIONS)

# For code that runs so seldom that optimising it would cost more than it saves.
jit_for_few_calls = partial(jit, compiler_options=_OPTIONS | {"xla_backend_optimization_level": 0})
