"""`solve`, the course of every run, the ensemble state with its time loop, and what is recorded."""
