"""Arrays, input checks, linear solves, sparse matrices, compiling, schedules, devices, threads and processes."""
