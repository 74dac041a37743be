name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  cpu:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", legs: lint packaging tests }
          - { python: "3.13", legs: tests }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run ${{ matrix.legs }}

  oldest:
    runs-on: ubuntu-24.04
    container: debian:12 # Python 3.11, with PETSc built against NumPy 1
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run oldest

  cupy:
    # Set the repository variable GPU_RUNNER to the label of a runner with an NVIDIA GPU.
    if: vars.GPU_RUNNER != '' && github.event_name == 'push'
    runs-on: ${{ vars.GPU_RUNNER }}
    timeout-minutes: 40
    env:
      XSKETCH_REQUIRE_GPU: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: .ci/run gpu
