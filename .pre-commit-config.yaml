# The hooks run the tools of the active environment (pip install -e ".[dev]"), as CI does.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, jupyter]
      - id: floors
        name: import-linter
        entry: lint-imports
        language: system
        types: [python]
        pass_filenames: false
