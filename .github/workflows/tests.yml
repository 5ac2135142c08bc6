name: tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  linux:
    name: Everything, on Linux
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # Debian, whose packages .ci/run installs
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  manual:
    name: The manual, with its whole gallery
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make docs
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/site

  systems:
    name: Python ${{ matrix.python }} on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
        include:
          - {system: ubuntu-latest, python: "3.12"}
          - {system: macos-15-intel, python: "3.13"}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'macOS'
        run: brew install libomp
      - run: python -m pip install -c constraints.txt -e ".[test]"
      - name: The demo, with its own server and in the system's own code page
        run: |
          blipflow demo > demo.txt
          blipflow verify blipflow-demo/runs/admissions
      - run: python -m pytest -n 2 --dist loadfile -m "not system"
        env:
          PYTHONUTF8: "1" # the tests, unlike the package, read text without naming its encoding

  lowest:
    name: The lowest versions that pyproject.toml allows
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/lowest

  wheels:
    name: A wheels-only install, for every system
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/wheels
