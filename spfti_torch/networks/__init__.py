"""The unrolled networks, their checkpoints and their ONNX graphs."""
