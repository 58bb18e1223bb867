"""Fuzzing of Taskbell's own decoders: `python -m fuzz NAME SECONDS`. It needs atheris."""
