"""Which waiting job starts on which host, and what becomes of it when the owner returns.

`replay --workload` and the Slurm bridge both decide through these modules, so what is simulated is what runs.

- `run_times` remembers how long jobs took, and estimates how long the next will.
- `policy` holds the waiting jobs and starts them.
- `waits` tells a job's user why it waits, and for how long.
- `suspension` decides for a job that has started.
"""
