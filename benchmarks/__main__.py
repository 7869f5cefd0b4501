"""`python -m benchmarks NAME...` prints the tables of the docs. Run it on an idle machine."""

import sys
from importlib import import_module

NAMES = (
    "speed",
    "sweep",
    "scaling",
    "quality",
    "contest",
    "realism",
    "adaptation",
    "ablation",
    "dim_dye",
    "dyes",
    "error_map",
    "bpdn_options",
    "instruments",
    "defects",
    "readout",
    "motion",
    "recordings",
    "projector",
    "random_benches",
    "plans",
    "dose",
    "cut_short",
    "movies",
    "tune_design",
    "table_import",
    "trace_import",
    "load",
    "soak",
    "screenshot",
    "overview",
)

if not sys.argv[1:] or not set(sys.argv[1:]) <= set(NAMES):
    sys.exit(f"usage: python -m benchmarks {' | '.join(NAMES)}")
for name in sys.argv[1:]:
    import_module(f".{name}", __package__).main()
