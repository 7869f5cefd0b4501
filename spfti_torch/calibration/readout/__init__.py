"""The first stage of calibration: the masks and the detector, from single masks' readings."""
