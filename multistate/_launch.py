"""Whether an MPI launcher has started this process, which can be told without loading MPI."""

import os

# How launchers tell a process the number of ranks: MPICH and Slurm's PMI, Open MPI, and srun.
_LAUNCHERS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched() -> int:
    """The number of ranks that a launcher has started this process among, else 1."""
    sizes = [os.environ.get(name, "") for name in _LAUNCHERS]
    return next((int(size) for size in sizes if size.isdecimal()), 1)
