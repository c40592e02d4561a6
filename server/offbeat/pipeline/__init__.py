"""The way of a sample: signal check, stages, classifier, calibration. Training and serving share it."""
