name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # New releases of the dependencies can break the package while it stands still.
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: Every check
            python: "3.11"
            command: bash .ci/run
          - name: Oldest dependencies
            python: "3.11"
            command: python -m pip install tox && tox -e oldest
          - name: Newest dependencies
            python: "3.13"
            command: python -m pip install tox && tox -e newest
    env:
      SCANCLUST_REQUIRE_DATA: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Keep the test data outside the checkout
        run: echo "SCANCLUST_DATA=$RUNNER_TEMP/data" >> "$GITHUB_ENV"
      - uses: actions/cache@v4
        with:
          path: ${{ runner.temp }}/data
          key: test-data-${{ hashFiles('tools/test_data_registry.txt') }}
      - name: Fetch the test data
        run: python -m pip install pooch && python tools/fetch_test_data.py
      - name: Install pdflatex, so that no test of LaTeX is skipped
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq -y --no-install-recommends texlive-latex-base poppler-utils
          echo SCANCLUST_REQUIRE_LATEX=1 >> "$GITHUB_ENV"
      - name: ${{ matrix.name }}
        run: ${{ matrix.command }}
