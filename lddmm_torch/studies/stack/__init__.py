"""A volume from serial sections."""
