"""The loads (√λ_k g_k, φ_i) of a noise's modes, by the fastest way that mesh and basis allow."""
