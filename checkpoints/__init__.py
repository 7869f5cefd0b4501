"""Shipped weights and ONNX graphs, each with its model card."""
