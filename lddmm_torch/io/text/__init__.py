"""Text files: their encoding, tables, numbers, units and configuration."""
