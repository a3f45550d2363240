name: ROMFS images

on:
  push:
    branches: [main]
    paths: ["boards/**", ".github/workflows/boards.yml"]
  pull_request:
    paths: ["boards/**", ".github/workflows/boards.yml"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container: espressif/idf:v5.4.2
    strategy:
      fail-fast: false
      matrix:
        board: [ESP32, ESP32_C3, ESP32_S3]
    steps:
      - uses: actions/checkout@v4
      - shell: bash
        run: |
          # shellcheck source=/dev/null
          source "$IDF_PATH/export.sh"
          make -C boards BOARD=${{ matrix.board }}
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.board }}
          path: boards/build/${{ matrix.board }}.bin
          if-no-files-found: error
