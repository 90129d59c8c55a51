"""Each module here defines `command`, which becomes `lddmm <module name>`, and imports heavy things inside it."""
