# Linux, macOS and Windows. Tests that need the reference data, Chromium or PostgreSQL skip here.
name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: astral-sh/setup-uv@v7
        with:
          python-version: ${{ matrix.python }}
          activate-environment: true
      - run: uv pip install -c constraints.txt -e ".[dev]"

      - name: Publish twice, as an office would
        run: |
          sae demo
          sae run demo/pipeline.toml
          sae verify demo/out/latest --inputs
          sae sql demo/pipeline.toml "from results.estimates where level = 'national'"
          test -s demo/out/latest/release/estimates.csv

      - name: Publish twice on a network share
        if: runner.os == 'Windows'
        shell: pwsh
        run: |
          $PSNativeCommandUseErrorActionPreference = $true
          New-SmbShare -Name office -Path "$PWD\demo" -FullAccess $env:USERNAME
          $office = '\\localhost\office'
          sae run "$office\pipeline.toml"
          sae run "$office\pipeline.toml"
          sae verify "$office\out\latest"
          Get-Item "$office\out\latest\release\estimates.csv"

      - name: Read the warehouse with the oldest DuckDB that the manual names
        if: runner.os == 'Linux' && matrix.python == '3.11'
        run: >
          uv run --isolated --no-project --with duckdb==1.0.0
          python tests/benchmarks/old_duckdb.py demo/out/latest/warehouse.duckdb

      - run: python -m pytest -n auto --dist loadfile -m "not slow"

      # They kill, signal and starve real processes, by POSIX's means.
      - if: runner.os != 'Windows'
        run: python -m pytest -n auto --dist loadfile -m slow

      - if: runner.os == 'Linux' && matrix.python == '3.11'
        run: ruff check && ruff format --check && mypy && sqlfluff lint sql && lint-imports
