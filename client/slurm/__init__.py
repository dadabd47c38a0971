"""The bridge that makes idle desktops a scavenger partition of Slurm.

`offers` reads the fleet, `changes` decides, `commands` talks to Slurm, and `client.slurm_bridge` repeats the three.
"""
