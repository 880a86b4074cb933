"""What every part needs of the machine: ranks, compiled C, the cache, locks, limits and time."""
