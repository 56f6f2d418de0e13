"""The layers under a model file: the archive on disk, and labels as text."""
