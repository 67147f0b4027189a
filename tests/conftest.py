import os

os.environ.setdefault("MPLBACKEND", "agg")
# Tests run in parallel on small inputs, where the numerical libraries' own threads only get in each other's way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
