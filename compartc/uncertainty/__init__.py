"""What many runs say together: bands, sweeps and global sensitivity."""
