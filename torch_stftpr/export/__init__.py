"""A model that is or holds one of our layers, as one ONNX file with a free batch and length."""

from .to_onnx import export_onnx

__all__ = ["export_onnx"]
