"""What a run leaves on disk.

`resumable` maps over a run's jobs, in any number of processes, and files each result in a `journal`, so that a stopped
run can go on. `folders` writes the final files, with the record of `settings`. `early_folders` recognises those that
were written with no list.

The command line checks its folder before JAX is configured, so only `resumable` and `journal` may import JAX.
"""
