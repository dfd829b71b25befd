"""From a model file or a PyTorch module to a `Network`."""
