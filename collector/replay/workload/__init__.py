"""`replay --workload`: how soon a log's jobs would have finished on a trace's hosts, and at what waste.

1. `reading` makes a `job_log` of a CSV, of an `swf` file or of `sacct`'s output.
2. `host_updates` holds what the hosts' agents would have published, and `alignment` moves the jobs onto those dates.
3. `comparison` runs a `simulation` under each of the `rules`. A model's rule is the Slurm bridge's own policy.
4. `summary` puts the figures in words, and `schedule_file` writes what ran where.
"""
