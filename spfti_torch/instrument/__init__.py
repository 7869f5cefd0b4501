"""One description of a bench, which the simulator applies and calibration fits.

With `ω_b = π (b + ½) / B`, pattern `p` at mirror position `x` and time `t` reads

    g(t) · Σ_b Σ_pixels pattern · cube[b] · (level + cos(ω_b x + phase)) / √B + dark.

Each defect in `defects/` changes one of those quantities. Nothing here imports torch.
"""
