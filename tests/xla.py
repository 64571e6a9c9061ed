"""XLA's flags for a quick compilation, and the options that undo them for one program."""

from importlib.metadata import entry_points

import jax

# Asking JAX for its devices would start XLA, which reads its flags only once.
HAS_ACCELERATOR = bool(entry_points(group="jax_plugins"))

QUICK_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
USUAL_OPTIONS = {"xla_cpu_parallel_codegen_split_count": 32, "xla_disable_hlo_passes": ""}

if HAS_ACCELERATOR:
    QUICK_FLAGS, USUAL_OPTIONS = "", {}
elif jax.__version_info__ < (0, 11):
    # These passes copy the body of each loop, to look for a count of its turns.
    QUICK_FLAGS += " --xla_disable_hlo_passes=simplify-while-loops,while-loop-invariant-code-motion"
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
    USUAL_OPTIONS |= {"xla_cpu_use_fusion_emitters": True}
else:
    # Unfused, most of a solve's kernels are copies of each other, and are compiled only once.
    QUICK_FLAGS += " --xla_cpu_opt_preset=FAST_COMPILE --xla_disable_hlo_passes=fusion"
    USUAL_OPTIONS |= {"xla_cpu_opt_preset": "CPU_OPT_PRESET_DEFAULT"}
