apiVersion: v2
name: offbeat
description: Classifies live sensor streams and flags, sample by sample, what it was never taught.
type: application
version: 0.1.0
appVersion: 0.1.0
