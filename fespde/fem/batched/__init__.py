"""The batched engine: a block of paths in the SIMD lanes of one SNES solve."""
