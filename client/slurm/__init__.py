"""The bridge that makes idle desktops a scavenger partition of Slurm. All that it must not lose is kept in Slurm.

`bridge` runs two loops, so that no owner waits for a long queue to be read:

- The `guard` protects owners. It holds the `leases`, reads the fleet's `offers` for the nodes that `matching` finds,
  and makes the changes that `fences` and `evictions` plan.
- The `dispatcher` starts jobs. In `placing` it asks the policy of `fleet.scheduling`, with its `job_records` and the
  nodes that meet each job's `needs`. It carries the answer out with `passes`, and explains it in `comments`.

`commands` talks to Slurm, whose answers are read in `cluster` and `jobs`.
"""
