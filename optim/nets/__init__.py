"""PyTorch models. Only `task.py` may be imported where PyTorch is absent."""
