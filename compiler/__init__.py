"""Compiling and tracing numerical code. Nothing here knows of safety or of learning."""
