"""The built-in models, stages and recipes. They reach the core by entry point, like anyone else's."""
