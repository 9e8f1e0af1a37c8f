name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
      - run: .ci/next-numba

  release:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install -e ".[release]" && python tools/release.py
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist/

  solve:
    needs: release
    strategy:
      fail-fast: false
      matrix:
        include:
          - { system: ubuntu-latest, tag: manylinux2014_x86_64 }
          - { system: ubuntu-24.04-arm, tag: manylinux2014_aarch64 }
          - { system: macos-latest, tag: macosx_11_0_arm64 }
          - { system: windows-latest, tag: win_amd64 }
    runs-on: ${{ matrix.system }}
    timeout-minutes: 15
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - uses: actions/download-artifact@v4
        with:
          name: release
          path: dist/
      - run: python -m pip install dist/*-${{ matrix.tag }}.whl
      - run: mapinterop generate protein model.h5 --variables 60 && mapinterop solve model.h5
      - run: python tools/check_install.py --prebuilt
