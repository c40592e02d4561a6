version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
  ignore_only:
    COMMENTS:
      - offbeat/v1/open_inference.proto
breaking:
  use:
    - FILE
