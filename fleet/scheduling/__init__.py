"""Which waiting job starts on which host, and what becomes of it when the owner returns.

`replay --workload` and the Slurm bridge both decide through these modules, so what is simulated is what runs.

- `policy` holds the rules. It keeps its jobs in `waiting_jobs`, and books the hosts of a round in `hosts`.
- `run_times` remembers how long jobs took, and estimates how long the next will.
- `waits` tells a job's user why it waits, and for how long.
- `suspension` decides for a job that has started.
"""
