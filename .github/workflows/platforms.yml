# The README's two commands on real Windows, macOS and ARM. `.ci/run` covers Linux on x86-64.
name: platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest, macos-15-intel, ubuntu-24.04-arm]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install with the declared dependencies alone
        run: python -m pip install .
      - name: Run the main job
        run: gpuagg run example1 -o out.zarr
      - name: Install for development
        run: python -m pip install -e ".[dev]"
      - name: Run the tests
        run: pytest -n auto
