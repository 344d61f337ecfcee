"""What every layer may use: errors, devices, processes, memory, and writing files."""
