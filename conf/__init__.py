"""Packaged configs, installed as `mempi_torch.conf`."""
