"""The servers that Offbeat is measured against."""
