"""Many grains on few order parameters."""
