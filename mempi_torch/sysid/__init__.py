"""System identification: reading a robot's logs, and fitting a simulator to them."""
