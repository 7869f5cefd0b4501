"""An instrument's defects: their model, their fit from the scan itself, and their report.

With `ω_b = π (b + ½) / B`, a reading of pattern `p` at OPD sample `k` and time `t` is

    g(t) · [level_p + Σ_b z[b, p] · cos(ω_b (k − zpd + δ_k) + φ(ω_b)) / √B] + dark + noise.

`calibrate` fits these terms, and rewrites the readings as an ideal instrument would have made
them. Nothing here imports torch.
"""
