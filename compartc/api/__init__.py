"""The objects that users hold. They join the stages, so that results can plot themselves."""
